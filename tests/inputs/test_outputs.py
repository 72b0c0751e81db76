import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK
from PIL import Image

import cbct_mbir
from cbct_mbir.projector import Plan
from tests.builders import relative_error
from tests.scans import AIR, EXACT, SPHERES, small_frames, small_job, volume_in

VERSION_1 = Path(__file__).parents[1] / "formats" / "1"
GRID = [
    "--set=volume.shape=[12, 30, 36]",
    "--set=volume.voxel_mm=[0.6, 0.5, 0.4]",
    "--set=volume.center_mm=[0.3, 1, -1]",
]


@pytest.fixture(scope="module")
def written(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    for name in ("a.h5", "b.tif", "c.nii", "d.nii.gz"):
        cli.summary(*small_job(folder, name, method="fdk"), *GRID)
    return folder


def test_hdf5_records_what_made_it(cli, drawing_cli, tmp_path):
    summary = drawing_cli.summary(*small_job(tmp_path), *GRID)
    assert summary.keys() >= {"method", "backend", "beta", "iterations", "converged", "seconds"}
    with h5py.File(tmp_path / "volume.h5") as file:
        assert (file["volume"].dtype, file["volume"].shape, file.attrs["format_version"]) == (
            "f4",
            (12, 30, 36),
            1,
        )
        np.testing.assert_allclose(file["volume"].attrs["origin_mm"], [-3.0, -6.25, -8.0])
        assert len(file["history/cost"]) == summary["iterations"]
        (tmp_path / "resolved.yaml").write_text(file.attrs["config"])
    cli.summary(
        "reconstruct", tmp_path / "scan.h5", "-c", tmp_path / "resolved.yaml", "-o", tmp_path / "again.h5"
    )
    np.testing.assert_array_equal(volume_in(tmp_path / "again.h5"), volume_in(tmp_path / "volume.h5"))
    assert Image.open(tmp_path / "volume.png").width > 500


def test_tiff_has_its_scale_where_fiji_looks(written):
    with Image.open(written / "b.tif") as image:
        assert {"spacing=0.6", "unit=mm", "slices=12"} <= set(image.tag_v2[270].split())
        assert [1 / float(image.tag_v2[tag]) for tag in (282, 283)] == pytest.approx([0.4, 0.5])
        image.seek(7)
        np.testing.assert_array_equal(image, volume_in(written / "a.h5")[7])


@pytest.mark.parametrize("name", ["c.nii", "d.nii.gz"])
def test_nifti_puts_each_sphere_in_its_place(written, name):
    image = SimpleITK.ReadImage(written / name)
    assert image.GetSpacing() == pytest.approx((0.4, 0.5, 0.6))
    for x, y, z, _, mu in SPHERES:  # ITK, as in 3D Slicer, counts x and y the other way
        assert image[image.TransformPhysicalPointToIndex((-x, -y, z))] == pytest.approx(mu, rel=0.15)


@pytest.mark.parametrize("name", ["b.tif", "c.nii", "d.nii.gz"])
def test_every_format_reads_back(written, name):
    volume, truth = cbct_mbir.read_volume(written / name), cbct_mbir.read_volume(written / "a.h5")
    np.testing.assert_array_equal(volume.values, truth.values)
    assert (volume.config, volume.summary["method"]) == (truth.config, "fdk")
    np.testing.assert_allclose(
        volume.voxel_mm + volume.origin_mm, truth.voxel_mm + truth.origin_mm, atol=1e-5
    )


def test_nothing_is_replaced_by_accident(cli, tmp_path):
    job = small_job(tmp_path, method="fdk")
    (tmp_path / "volume.png").write_text("mine")
    assert "--force" in cli.refusal(*job)
    assert "also an input" in cli.refusal(*job[:-1], tmp_path / "scan.h5", "--force")
    assert "no folder" in cli.refusal(*job[:-1], tmp_path / "absent/volume.h5")
    assert "must end in" in cli.refusal(*job[:-1], tmp_path / "volume.raw")
    assert "does not exist" in cli.refusal("reconstruct", tmp_path / "absent.h5", *job[2:])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.yaml", "scan.h5", "volume.png"]
    cli.summary(*job, "--force")


def test_a_name_like_a_formula_stays_text(drawing_cli, tmp_path):
    job = small_job(tmp_path, method="fdk")
    job[1] = job[1].rename(tmp_path / r"$\frac{ 5% _^$.h5")
    assert drawing_cli.summary(*job)["converged"]


@pytest.mark.parametrize(("method", "shape"), [("correlated", [1, 30, 30]), ("fdk", [1, 1, 1])])
def test_a_single_row_is_drawn(drawing_cli, tmp_path, method, shape):
    row = ["--set=scan.rows=[8, 9]", "--set=geometry.central_row=8", f"--set=volume.shape={shape}"]
    drawing_cli.summary(*small_job(tmp_path, method=method), *row)
    assert Image.open(tmp_path / "volume.png").width > 500


@pytest.mark.parametrize("method", ["deblurred-fdk", "correlated"])
@pytest.mark.parametrize("changes", [[], ["--set=scan.binning=[1, 2]", "--set=geometry.tilt_deg=0.3"]])
def test_deblurring_first_gives_the_same_volume(cli, tmp_path, method, changes):
    job = [*small_job(tmp_path, method=method), *changes]
    cli.summary(*job)
    cli.summary("deblur", *job[1:4], *changes, "-o", tmp_path / "sharp.h5")
    for config in ([], [*job[2:4], *changes]):
        cli.summary("reconstruct", tmp_path / "sharp.h5", *config, "-o", tmp_path / "staged.h5", "--force")
        assert relative_error(volume_in(tmp_path / "staged.h5"), volume_in(tmp_path / "volume.h5")) < 1e-4
    again = ["reconstruct", tmp_path / "sharp.h5", "-o", tmp_path / "x.h5"]
    assert "deblurred with other" in cli.refusal(*again, "--set=system.detector_blur_fwhm_mm=1")
    assert "before `deblur`" in cli.refusal(*again, "--set=reconstruction.method=one-stage")


@pytest.mark.parametrize("command", ["deblur", "reconstruct"])
def test_fdk_and_deblur_never_hold_the_whole_scan(bench, monkeypatch, command):
    monkeypatch.setattr("cbct_mbir.runtime.chunks.CHUNK_PIXELS", 1 << 14)
    monkeypatch.setattr("cbct_mbir.estimate.frames.survey.KEPT_BYTES", 0)
    monkeypatch.setattr("cbct_mbir.estimate.blur.detector.NOISE_VIEWS", 8)

    def peak(repeats):
        scan = bench.write(np.repeat(small_frames(), repeats, axis=0), np.repeat(EXACT.degrees, repeats))
        job = bench.job(scan, system={"detector_blur_fwhm_mm": 0.7})
        tracemalloc.start()
        bench.cli.summary(command, *job[1:])
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(1)  # imports
    assert peak(20) - peak(2) < 0.25 * 18 * small_frames().astype("f4").nbytes


def test_no_blur_is_said_and_goes_on(bench):
    outcome = bench.run(small_frames(), reconstruction={"method": "correlated"})
    assert "No blur is configured" in outcome.log
    assert outcome.summary["converged"]


def test_the_starting_config_works_once_filled_in(cli, tmp_path):
    small_job(tmp_path)
    summary = cli.summary("inspect", tmp_path / "scan.h5", "-o", tmp_path / "start.yaml")
    assert summary["missing"] == [
        "geometry.source_to_axis_mm",
        "geometry.source_to_detector_mm",
        "geometry.pixel_mm",
    ]
    text = (tmp_path / "start.yaml").read_text()
    for key, value in (("axis_mm:", 100), ("detector_mm:", 200), ("  pixel_mm:", 1)):
        text = text.replace(key, f"{key} {value}")
    (tmp_path / "start.yaml").write_text(text)
    assert cli.summary(
        "reconstruct", tmp_path / "scan.h5", "-c", tmp_path / "start.yaml", "-o", tmp_path / "v.h5"
    )["converged"]
    assert cli.summary("inspect", tmp_path / "v.h5")["layout"] == "volume"


def test_files_of_format_1_still_open(cli, tmp_path):
    for name in ("volume.h5", "volume.tif", "volume.nii.gz"):
        assert cli.summary("evaluate", "compare", VERSION_1 / name, VERSION_1 / "volume.h5")["rmse"] < 1e-7
    for name in ("scan.h5", "deblurred.h5"):
        cli.summary("reconstruct", VERSION_1 / name, "-o", tmp_path / name)
        assert relative_error(volume_in(tmp_path / name), volume_in(VERSION_1 / "volume.h5")) < 5e-3
    assert cli.summary("inspect", VERSION_1 / "noise.h5")["variance"] > 0
    (tmp_path / "resumed.h5.checkpoint").write_bytes((VERSION_1 / "volume.h5.checkpoint").read_bytes())
    assert (
        cli.summary("reconstruct", VERSION_1 / "scan.h5", "-o", tmp_path / "resumed.h5", "--resume")[
            "resumed_from"
        ]
        == 2
    )


def test_a_later_format_is_refused(cli, tmp_path):
    (tmp_path / "scan.h5").write_bytes((VERSION_1 / "scan.h5").read_bytes())
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in cli.refusal("inspect", tmp_path / "scan.h5")


def test_the_api_does_what_the_commands_do(expected):
    geometry = {**EXACT.config(), "angles_deg": EXACT.degrees}
    config = {"geometry": geometry, "reconstruction": {"method": "fdk"}}
    awkward = np.asfortranarray(small_frames()[:, ::-1].astype(">f8"))[:, ::-1]
    volume = cbct_mbir.reconstruct(awkward, config, flat=np.full((16, 48), AIR))
    assert relative_error(volume.values, expected) < 1e-5
    sharp = cbct_mbir.deblur(small_frames(), {**config, "scan": {"air_level": AIR}})
    assert relative_error(cbct_mbir.reconstruct(sharp.frames, sharp.config).values, expected) < 1e-5
    json.dumps(volume.summary)
    with pytest.raises(cbct_mbir.InputError, match="view, row, column"):
        cbct_mbir.reconstruct(np.ones(3), config)


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cbct_mbir", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "h5py", "matplotlib", "pydantic"}


def test_doctor_passes_a_sound_back_end_and_fails_a_wrong_one(cli, monkeypatch):
    assert cli.summary("doctor")["backends"]["cpu"]["passed"]
    views = Plan.views
    monkeypatch.setattr(Plan, "views", lambda plan: views(plan)[:1].repeat(48, axis=0))
    assert cli.invoke("doctor").exit_code == 1
