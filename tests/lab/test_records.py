"""A volume says what made it, and that repeats the run."""

import shlex
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import cbct_mbir
from cbct_mbir import version
from tests.builders import relative_error
from tests.lab.scenes import write_scene
from tests.released.releases import RELEASES
from tests.scans import small_job, volume_in

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name", ["v.h5", "v.tif", "v.nii.gz", "v.nrrd", "v.mha", "v.ome.zarr", "dicom", "tiff-slices"]
)
def test_every_format_shows_its_provenance_and_repeats_its_run(cli, name):
    job = [
        *map(str, small_job(Path(), name, method="fdk", window="hann")),
        *["--format", name] * ("." not in name),
    ]
    printed = cli.summary(*job, "--set", "volume.shape=[3, 30, 20]")["provenance"]
    Path("config.yaml").unlink()
    shown = cli.summary("inspect", name)
    assert shown["provenance"] == printed
    assert shlex.split(printed["command"])[1 : len(job) + 3] == [*job, "--set", "volume.shape=[3, 30, 20]"]
    assert (
        printed["input"] == str(Path("scan.h5").absolute())
        and printed["version"] in cli.invoke("--version").stdout
    )
    assert abs(datetime.now(UTC) - datetime.fromisoformat(printed["date"])) < timedelta(hours=1)
    again = cli.invoke(*shlex.split(shown["repeat"])[1:])
    assert "These are the data" in again.stderr and "Warning" not in again.stderr
    np.testing.assert_allclose(volume_in("again.h5"), cbct_mbir.read_volume(name).values, atol=1.1e-5)


def test_estimates_are_repeated_and_other_data_are_warned_of(cli):
    config = write_scene("scan.h5", 1, axis_shift=2, tilt_deg=1.5, gain_error=0.01)
    config["geometry"] |= {"axis_column": "auto", "tilt_deg": "auto"}
    config["scan"] = {"rows": [14, 26], "suppress_rings": "auto"}  # the search for a tilt reads more rows
    Path("job.yaml").write_text(yaml.safe_dump(config))
    first = cli.summary("reconstruct", "scan.h5", "-c", "job.yaml", "-o", "v.h5")
    repeat = ["reconstruct", "scan.h5", "-c", "v.h5", "--force", "-o"]
    again = cli.summary(*repeat, "w.h5")
    assert again["provenance"]["checksum"] == first["provenance"]["checksum"] and not again["warnings"]
    assert relative_error(volume_in("w.h5"), volume_in("v.h5")) < 2e-3
    assert "is also an input" in cli.refusal(*repeat, "v.h5")
    assert "Cannot tell whether" in cli.invoke(*repeat, "w.h5", "--set=scan.view_step=2").stderr
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data"][61, 20, 30] += 1
    assert "not the data that made v.h5" in cli.summary(*repeat, "w.h5")["warnings"][0]


def test_the_api_records_its_provenance_too():
    scan, config = small_job(Path(), method="fdk")[1:4:2]
    settings = cbct_mbir.read_config(config)
    from_file, from_array = (
        cbct_mbir.reconstruct(each, settings) for each in (scan, cbct_mbir.read_scan(scan))
    )
    assert from_array.summary["provenance"]["input"] is None
    assert from_array.summary["provenance"]["checksum"] == from_file.summary["provenance"]["checksum"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_releases_volume_repeats_its_run(cli, release):
    cli.summary("reconstruct", release / "fan.h5", "-c", release / "fdk.h5", "-o", "v.h5")
    assert relative_error(volume_in("v.h5"), volume_in(release / "fdk.h5")) < 1e-3


def test_a_file_with_no_settings_is_refused(cli):
    job = small_job(Path())
    cbct_mbir.write_volume(
        "plain.nii", cbct_mbir.Volume(values=np.ones((2, 2, 2)), voxel_mm=(1, 1, 1), origin_mm=(0, 0, 0))
    )
    assert "no record" in cli.refusal(*job, "-c", "plain.nii")
    assert "--calibration" in cli.refusal(*job, "-c", "scan.h5")


def test_each_commit_of_an_editable_install_has_its_own_version(monkeypatch, tmp_path):
    def git(*words):
        who = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", *who, *words], text=True)

    monkeypatch.setattr(version, "CHECKOUT", tmp_path)
    monkeypatch.setattr(version.metadata, "version", lambda _: "0.1.0.post3+g012345678")
    assert version.product_version.__wrapped__() == "0.1.0.post3+g012345678"
    git("init", "--quiet")
    for message in ("one", "two"):
        git("commit", "--quiet", "--allow-empty", "-m", message)
        assert version.product_version.__wrapped__() == f"0.1.0+g{git('rev-parse', 'HEAD')[:9]}"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_the_installed_version_names_a_commit():
    commit = version.metadata.version("cbct-mbir").partition("+g")[2].partition(".")[0]
    assert subprocess.check_output(["git", "-C", ROOT, "cat-file", "-t", commit], text=True) == "commit\n"
