"""The Python API does what the commands do, with the same checks."""

import json
import shlex
import shutil

import h5py
import numpy as np
import pytest
import tifffile
import yaml

import cbct_mbir
from cbct_mbir import InputError, characterize, evaluate
from tests.builders import relative_error
from tests.released.releases import NEWEST, recorded
from tests.scans import AIR, EXACT, small_frames, volume_in

DISC = ((0, 0, 1), 2.5)


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """Small inputs of every kind, and the commands that use them."""
    monkeypatch.chdir(shutil.copytree(NEWEST, tmp_path / "samples"))
    return {name: shlex.split(run["command"]) for name, run in recorded(NEWEST, "runs")["runs"].items()}


def job():
    return cbct_mbir.read_config("job.yaml")


scan, volume = cbct_mbir.read_scan, cbct_mbir.read_volume
REPORTS = {
    "detector.h5": lambda: characterize.edge(scan("face.h5")),
    "spot.h5": lambda: characterize.spot_edges(
        ["across.h5", scan("along.h5")], detector=characterize.edge("face.h5")
    ),
    "pinhole.h5": lambda: characterize.pinhole(
        scan("hole.h5").frames, {"geometry": {"pixel_mm": 0.3}}, magnification=3
    ),
    "noise.h5": lambda: characterize.noise(scan("air.h5")),
    "geometry.h5": lambda: characterize.geometry(scan("fan.h5"), job()),
    "edge.h5": lambda: evaluate.edge(volume("defaults.h5"), *DISC),
    "variance.h5": lambda: evaluate.noise(volume("defaults.h5"), DISC[0], 1.5),
    "comparison.h5": lambda: evaluate.compare("defaults.h5", volume("huber.h5")),
    "sweep.h5": lambda: evaluate.tradeoff(
        scan("fan.h5"),
        job(),
        center_mm=DISC[0],
        radius_mm=DISC[1],
        methods=["correlated"],
        betas=[2e3],
        resolutions_mm=[0.9],
    ),
}


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_is_what_the_command_prints_and_writes(cli, samples, tmp_path, name):
    if name == "spot.h5":  # the command and the API must divide by the same measurement
        cli.summary(*samples["detector.h5"], "-o", "detector.h5", "--force")
    summary, report = cli.summary(*samples[name], "-o", tmp_path / "command.h5"), REPORTS[name]()
    assert json.loads(json.dumps(report.summary)) == summary
    report.write(tmp_path / "api.h5")
    with h5py.File(tmp_path / "command.h5") as file:
        for key, values in report.curves.items():
            np.testing.assert_array_equal(file[key], values)
    assert (tmp_path / "api.png").exists()
    assert (tmp_path / "api.yaml").exists() == (tmp_path / "command.yaml").exists()
    if report.config:
        assert yaml.safe_load((tmp_path / "command.yaml").read_text()) == report.config
    with pytest.raises(InputError, match="exists"):
        report.write(tmp_path / "api.h5")


def test_a_path_a_scan_and_an_array_give_the_commands_volume(cli, samples):
    cli.summary("reconstruct", "fan.h5", "-c", "job.yaml", "-o", "v.h5")
    read = scan("fan.h5", job())
    cbct_mbir.write_scan("copy.h5", read)
    for arguments in [("fan.h5", job()), (read,), (read.frames, read.config), ("copy.h5",)]:
        assert (
            relative_error(cbct_mbir.reconstruct(*arguments, backend="cpu").values, volume_in("v.h5")) < 1e-6
        )


def test_a_folders_flat_dark_gaps_and_orientation_survive_reading_and_writing(tmp_path):
    flat = AIR * np.linspace(0.7, 1.1, 48) * np.ones((16, 1))
    frames = {f"p_{view}": frame * flat / AIR + 50 for view, frame in enumerate(small_frames()) if view != 7}
    for name, frame in {**frames, "flat": flat + 50, "dark": flat * 0 + 50}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", frame.T.astype("u2"))
    config = {
        "geometry": {**EXACT.config(), "angles_deg": {"step": -7.5}, "direction": "reversed"},
        "scan": {"rotation_axis": "horizontal", "pattern": "p_*", "binning": 2},
        "reconstruction": {"method": "fdk"},
    }
    expected, read = cbct_mbir.reconstruct(tmp_path, config).values, scan(tmp_path, config)
    cbct_mbir.write_scan(tmp_path / "scan.h5", read)
    assert (read.frames.shape, scan(tmp_path / "scan.h5").frames.dtype) == ((47, 16, 48), "u2")
    for again in (read, tmp_path / "scan.h5"):
        np.testing.assert_array_equal(cbct_mbir.reconstruct(again).values, expected)


@pytest.mark.parametrize("name", ["v.h5", "v.tif", "v.nii.gz"])
def test_a_volume_keeps_its_record_in_every_format(samples, name):
    stored = volume("huber.h5")
    cbct_mbir.write_volume(name, stored)
    again = volume(name)
    np.testing.assert_equal(
        [again.values, again.history, again.config], [stored.values, stored.history, stored.config]
    )
    assert (again.summary, again.origin_mm) == (stored.summary, pytest.approx(stored.origin_mm))
    own = cbct_mbir.Volume(values=np.ones((2, 3, 4)), voxel_mm=(1, 2, 3), origin_mm=(4, 5, 6))
    with pytest.raises(InputError, match="exists"):
        cbct_mbir.write_volume(name, own)
    cbct_mbir.write_volume(name, own, force=True)
    assert (volume(name).origin_mm, volume(name).config) == (pytest.approx((4, 5, 6)), {})


def test_the_api_has_the_commands_checks(samples):
    read = scan("fan.h5", job())
    with pytest.raises(InputError, match="GiB"):
        cbct_mbir.reconstruct(
            small_frames(),
            read.config
            | {
                "geometry": {**EXACT.config(), "angles_deg": EXACT.degrees},
                "volume": {"shape": [9000, 2000, 2000], "voxel_mm": 0.001},
            },
        )
    with pytest.raises(InputError, match="deblurred with other"):
        cbct_mbir.reconstruct(cbct_mbir.deblur(read), {"system": {"source_blur_fwhm_mm": 2}})
    with pytest.raises(InputError, match="also an input"):
        characterize.noise("air.h5").write("air.h5", force=True)
    with pytest.raises(InputError, match="radius_mm"):
        evaluate.edge("defaults.h5", (0, 0, 1), -1)
    with pytest.raises(InputError, match="magnification"):
        characterize.pinhole("hole.h5", magnification=0)
    with pytest.raises(InputError, match="detector"):
        characterize.spot_edges(["across.h5", "along.h5"], detector=characterize.noise("air.h5"))
    with pytest.raises(InputError, match="mapping"):
        cbct_mbir.reconstruct(read, "job.yaml")
