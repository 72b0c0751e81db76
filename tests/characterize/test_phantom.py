"""`characterize phantom`: its config must give another object its true values."""

from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK
import yaml

import cbct_mbir
from cbct_mbir import InputError
from cbct_mbir.geometry import Grid
from tests import oracle
from tests.builders import voxelised

EXACT = oracle.Scanner(400.0, 600.0, (1, 130), (1.0, 1.0), np.arange(0, 360, 2.0))
# Water's attenuation at three energies, and each one's share.
BEAM = [(0.0376, 0.3), (0.0227, 0.4), (0.0184, 0.3)]
GRID = Grid(shape=(9, 90, 96), voxel_mm=(0.5,) * 3, center_mm=(2.0, -1.0, 3.0))


def write_scan(path, spheres):
    paths = oracle.line_integrals(EXACT, spheres, 2)
    arriving = sum(share * np.exp(-mu * paths) for mu, share in BEAM)
    oracle.write_scan(path, oracle.detect(-np.log(arriving), EXACT.pixel, 0.8, 0)[1], EXACT.degrees)
    return path


def test_a_scan_of_water_gives_a_smaller_object_its_hounsfield_units(cli, drawing_cli, tmp_path):
    (job := tmp_path / "job.yaml").write_text(yaml.safe_dump({"geometry": EXACT.config()}))
    water = write_scan(tmp_path / "water.h5", [(1, -2, 0, 36, 1)])
    summary = drawing_cli.summary("characterize", "phantom", water, "-c", job, "-o", tmp_path / "scale.h5")
    assert (summary["warnings"], abs(summary["cupping"]) < 0.005) == ([], True)
    other = write_scan(tmp_path / "other.h5", [(0, 0, 0, 22, 1), (10, 0, 0, 7, 0.3)])
    settings = ["-c", job, "-c", tmp_path / "scale.yaml", "--set=reconstruction.method=fdk"]
    assert cli.summary("reconstruct", other, *settings, "-o", tmp_path / "v.h5")["warnings"] == []
    with h5py.File(tmp_path / "v.h5") as file:
        found = file["volume"][0, 60:70, 50:60].mean(), file["volume"][0, 61:69, 76:84].mean()
    assert found == pytest.approx((0, 300), abs=12)

    left_alone = ["--set=scan.beam_hardening=[1]", "-o", tmp_path / "cupped.h5"]
    assert (
        "at its rim" in cli.summary("characterize", "phantom", water, "-c", job, *left_alone)["warnings"][0]
    )


def phantom(seed, response=lambda density: density):
    """A volume with inserts of mineral in water, the inserts, and the true line."""
    rng = np.random.default_rng(seed)
    water, rise, turns = (
        rng.uniform(0.018, 0.03),
        rng.uniform(2e-5, 5e-5),
        rng.uniform(0, 6) + 1.57 * np.arange(4),
    )
    inserts = [
        (2.0, -1 + 12 * np.sin(t), 3 + 12 * np.cos(t), 2.0, d)
        for t, d in zip(turns, (0, 100, 400, 800), strict=True)
    ]
    spheres = [(3, -1, 2, 21, water), *((x, y, z, 4, rise * response(d)) for z, y, x, _, d in inserts)]
    values = voxelised(GRID, spheres, 1) + rng.normal(0, 5e-4, GRID.shape).astype("f4")
    return (
        cbct_mbir.Volume(values=values, voxel_mm=GRID.voxel_mm, origin_mm=GRID.origin_mm),
        inserts,
        (water, rise),
    )


@pytest.mark.parametrize(
    ("name", "bits"), [("v.h5", 32), ("v.nii.gz", 16), ("v.tif", 32), ("v.nrrd", 8), ("v.zarr", 32)]
)
def test_inserts_give_a_density_that_files_hold_and_read_back(drawing_cli, cli, tmp_path, name, bits):
    volume, inserts, (water, rise) = phantom(bits + len(name))
    cbct_mbir.write_volume(plain := tmp_path / f"plain-{name}", volume)
    options = [word for insert in inserts for word in ("--insert", *insert)]
    run = drawing_cli if bits == 8 else cli
    summary = run.summary(
        "characterize", "phantom", plain, *options, "--units=density", "-o", tmp_path / "s.h5"
    )
    assert summary["density_scale"] == pytest.approx(
        {"slope": 1 / rise, "intercept": -water / rise}, rel=0.01
    )
    assert summary["warnings"] == []
    cli.summary(
        "convert", plain, "-c", tmp_path / "s.yaml", f"--set=output.bits={bits}", "-o", tmp_path / name
    )
    np.testing.assert_allclose(
        cbct_mbir.read_volume(tmp_path / name).values, volume.values, atol=0.07 / 2 ** min(bits, 20)
    )
    if name == "v.nii.gz":
        assert nibabel.load(tmp_path / name).get_fdata().max() == pytest.approx(
            (volume.values.max() - water) / rise, rel=0.01
        )


def test_water_is_found_among_inserts_in_another_programs_file(tmp_path):
    volume, _, (water, _) = phantom(0)
    image = SimpleITK.GetImageFromArray(volume.values)
    SimpleITK.WriteImage(image, tmp_path / "other.mha")
    for source in (volume, tmp_path / "other.mha"):
        config = cbct_mbir.characterize.phantom(source).config
        assert config == {"output": {"water_per_mm": pytest.approx(water, rel=0.003), "units": "hu"}}
    scale = cbct_mbir.characterize.phantom(volume, units="density").summary["density_scale"]
    assert scale == pytest.approx({"slope": 1000 / water, "intercept": 0}, rel=0.003, abs=1e-6)


def test_inserts_in_hounsfield_units_give_water_without_any():
    volume, inserts, (water, rise) = phantom(1)
    known = [(*insert[:4], 1000 * rise * insert[4] / water) for insert in inserts[1:]]
    assert cbct_mbir.characterize.phantom(volume, inserts=known).summary["water_per_mm"] == pytest.approx(
        water, rel=0.003
    )


def test_inserts_off_one_line_are_a_warning():
    volume, inserts, _ = phantom(2, lambda density: density - density**2 / 2000)
    summary = cbct_mbir.characterize.phantom(volume, inserts=inserts, units="density").summary
    assert "from the scale" in summary["warnings"][0]


def test_a_ball_that_is_larger_than_its_insert_is_a_warning():
    volume, inserts, _ = phantom(2)
    summary = cbct_mbir.characterize.phantom(volume, inserts=[(*inserts[3][:3], 7, 900)]).summary
    assert "radius too large" in summary["warnings"][0]


def test_the_config_carries_the_corrections_that_the_scale_rests_on():
    scan = {"spectrum": {"kvp": 90, "aluminium_mm": 3}, "materials": ["water", "bone"]}
    record = {"reconstruction": {"method": "fdk"}, "scan": {**scan, "scatter": 0.4, "air_level": 9}}
    config = cbct_mbir.characterize.phantom(replace(phantom(0)[0], config=record)).config
    assert config["scan"] == {**scan, "scatter": "auto"}


def test_what_gives_no_scale_is_refused(cli, tmp_path):
    volume, inserts, _ = phantom(3)
    backwards = [(*insert[:4], -insert[4]) for insert in inserts]
    for source, arguments, cause in [
        (volume, {"inserts": backwards, "units": "density"}, "does not rise"),
        (volume, {"inserts": inserts[:1], "units": "density"}, "is not 0"),
        (volume, {"inserts": [(2, 90, 0, 2, 0)]}, "--insert has y = 90"),
        (volume, {"inserts": [(2, 0, 0, 0, 0)]}, "radius above zero"),
        (volume, {"inserts": [(2, 0, 0)]}, "five numbers"),
        (volume, {"units": "kg"}, "hu or density"),
        (
            cbct_mbir.Volume(values=np.zeros((3, 40, 40)), voxel_mm=(1, 1, 1), origin_mm=(0, 0, 0)),
            {},
            "no uniform water",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            cbct_mbir.characterize.phantom(source, **arguments)
    cbct_mbir.write_volume(path := tmp_path / "v.h5", volume)
    assert "density_scale" in cli.refusal(
        "convert", path, "--set=output.units=density", "-o", tmp_path / "d.h5"
    )
    assert "is a volume" in cli.refusal("characterize", "phantom", path, "--auto", "-o", tmp_path / "s.h5")
