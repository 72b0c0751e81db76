"""`convert` crops and bins in place, and ignores no setting in silence."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import cbct_mbir

SHAPE, VOXEL, ORIGIN = (12, 21, 30), np.array([0.5, 0.2, 0.2]), np.array([-1.0, 3.0, -4.0])
SLOPES = np.array([0.004, -0.003, 0.002])


def ramp(shape, voxel_mm, origin_mm):
    """Values that tell each voxel's place, and whose mean over a block is that at its centre."""
    return (origin_mm + np.moveaxis(np.indices(shape), 0, -1) * voxel_mm) @ SLOPES


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = {"shape": list(SHAPE), "fingerprint": {}, "provenance": {"command": "the first"}}
    values = ramp(SHAPE, VOXEL, ORIGIN)
    cbct_mbir.write_volume(
        "v.h5", cbct_mbir.Volume(values=values, voxel_mm=VOXEL, origin_mm=ORIGIN, summary=summary)
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_crop_and_a_binning_keep_every_value_in_its_place(cli, seed):
    rng = np.random.default_rng(seed)
    factors = rng.integers(1, 4, 3)
    shape = rng.integers(1, np.array(SHAPE) // factors)
    first = rng.integers(0, SHAPE - shape * factors + 1)
    centre = ORIGIN + (first + (shape * factors - 1) / 2 + rng.uniform(-0.4, 0.4, 3)) * VOXEL
    settings = {"shape": shape, "voxel_mm": VOXEL * factors, "center_mm": centre}
    name = ("part.tif", "part.nrrd", "part.ome.zarr", "part.nii.gz")[seed % 4]
    summary = cli.summary(
        "convert", "v.h5", "-o", name, *(f"--set=volume.{k}={v.tolist()}" for k, v in settings.items())
    )
    part = cbct_mbir.read_volume(name)
    assert part.origin_mm == pytest.approx(ORIGIN + (first + (factors - 1) / 2) * VOXEL, abs=1e-5)
    np.testing.assert_allclose(part.values, ramp(shape, VOXEL * factors, part.origin_mm), atol=1e-7)
    assert part.summary["shape"] == summary["shape"] == shape.tolist() and "fingerprint" not in part.summary
    record = part.summary["provenance"]
    assert record["command"] == "the first" and "volume.shape" in record["conversions"][0]["command"]


def test_binning_alone_takes_all_whole_blocks_and_a_centre_alone_what_lies_about_it(cli):
    assert cli.summary("convert", "v.h5", "-o", "a.h5", "--set=volume.voxel_mm=[1,0.4,0.8]")["shape"] == [
        6,
        10,
        7,
    ]
    summary = cli.summary("convert", "v.h5", "-o", "b.h5", "--set=volume.center_mm=[0,4,-3]")
    assert summary["shape"] == [5, 11, 11] and summary["center_mm"] == pytest.approx([0, 4, -3])


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("reconstruction.method=fdk", "would ignore"),
        ("scan.binning=2", "volume.voxel_mm"),
        ("output.window_per_mm=[0,1]", "output.bits"),
        ("volume.voxel_mm=0.4", "multiple of [0.5, 0.2, 0.2]"),
        ("volume.voxel_mm=0.1", "reconstruct again"),
        ("volume.voxel_mm=100", "not within"),
        ("volume.shape=[13,4,4]", "not within"),
        ("volume.center_mm=[0,0,0]", "from [-1.25, 2.9, -4.1]"),
    ],
)
def test_a_setting_that_cannot_be_followed_is_refused(cli, setting, named):
    assert named in cli.refusal("convert", "v.h5", "-o", "w.nrrd", "--set", setting)
    assert not Path("w.nrrd").exists()


def test_a_whole_jobs_config_serves_and_a_volumes_settings_go_with_it(cli):
    Path("job.yaml").write_text("scan: {binning: 2}\noutput: {window_per_mm: [-0.02, 0.03], bits: 8}")
    assert "no use for scan" in cli.invoke("convert", "v.h5", "-c", "job.yaml", "-o", "a.nrrd").stderr
    assert "is also an input" in cli.refusal("convert", "v.h5", "-c", "a.nrrd", "-o", "a.nrrd", "--force")
    cli.summary("convert", "a.nrrd", "-o", "b.mha")
    assert sitk.GetArrayFromImage(sitk.ReadImage("b.mha")).dtype == "uint8"
    np.testing.assert_array_equal(*(cbct_mbir.read_volume(name).values for name in ("a.nrrd", "b.mha")))
    assert "water" in cli.summary("convert", "a.nrrd", "-o", "c", "--format=dicom")["warnings"][0]
    assert cli.summary("convert", "c", "-o", "d", "--format=dicom")["warnings"]
