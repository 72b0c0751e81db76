"""What a release wrote still opens, repeats and resumes, whatever keys and defaults came later."""

import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

from tests.builders import relative_error
from tests.released.releases import OLDER, RELEASES, recorded, runs_of
from tests.released.surface import layout_of
from tests.scans import volume_in

pytestmark = pytest.mark.usefixtures("in_copy")


def for_runs(runs):
    def case(release, name, *rest):
        marks = [pytest.mark.older_release] * (release.name in OLDER)
        return pytest.param(release, name, *rest, id=f"{release.name}-{name}", marks=marks)

    return pytest.mark.parametrize(("release", "name", "line", "summary"), [case(*run) for run in runs])


def assert_has_fields(now, then):
    """Null stands for "does not apply", so it says nothing of a field's type."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_has_fields(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now[:1], then[:1], strict=True):
            assert_has_fields(*pair)
    elif then is not None and now is not None:
        assert isinstance(now, int | float if type(then) is float else type(then)), (now, then)


def allowed_error(summary):
    """Each of two solves may lie its estimated error from the minimum."""
    if summary.get("estimated_error") == 0:
        return 1e-3  # 9bac8d0 says so of a solve that stalled; its Huber volume is 6e-4 from the minimum
    return max(2 * (summary.get("estimated_error") or 0), 2e-4)


@for_runs(runs_of())
def test_a_command_gives_the_fields_and_datasets_that_it_gave(cli, release, name, line, summary):
    assert_has_fields(cli.summary(*shlex.split(line), "-o", f"again-{name}"), summary)
    if layout := recorded(release, "runs")["runs"][name].get("layout"):
        assert set(layout_of(f"again-{name}")) >= set(layout)
        assert not Path(name).exists() or cli.summary("inspect", name)["layout"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_doctor_gives_the_fields_that_it_gave(cli, release):
    then = recorded(release, "runs")["doctor"]
    assert_has_fields(cli.summary("doctor"), {**then, "devices": None})


@for_runs(runs_of("reconstruct"))
def test_a_volumes_stored_config_repeats_it(cli, release, name, line, summary):
    with h5py.File(name) as file:
        Path("stored.yaml").write_text(file.attrs["config"])
    cli.summary("reconstruct", line.split()[1], "-c", "stored.yaml", "-o", "again.h5")
    assert relative_error(volume_in("again.h5"), volume_in(name)) < allowed_error(summary)


@for_runs([run for run in runs_of("reconstruct") if "-c " not in run[2]])
def test_a_scan_that_carries_its_config_gives_the_volume_that_it_gave(cli, release, name, line, summary):
    cli.summary(*shlex.split(line), "-o", "again.h5")
    assert relative_error(volume_in("again.h5"), volume_in(name)) < allowed_error(summary)


@for_runs([run for run in runs_of("reconstruct") if (run[0] / f"stopped-{run[1]}.checkpoint").exists()])
def test_a_checkpoint_resumes_under_the_command_that_made_it(cli, release, name, line, summary):
    assert cli.summary(*shlex.split(line), "-o", f"stopped-{name}", "--resume")["resumed_from"] == 2
    assert relative_error(volume_in(f"stopped-{name}"), volume_in(name)) < allowed_error(summary)


@for_runs([run for run in runs_of("reconstruct") if (run[0] / f"killed-{run[1]}.slabs").exists()])
def test_finished_slabs_and_a_checkpoint_in_parts_resume(cli, release, name, line, summary):
    resumed = cli.summary(*shlex.split(line), "-o", f"killed-{name}", "--resume")
    assert (resumed["slabs"], resumed["resumed_from"]) == (3, 2)
    assert relative_error(volume_in(f"killed-{name}"), volume_in(name)) < allowed_error(summary)


@for_runs(runs_of("evaluate tradeoff"))
def test_a_sweep_finds_its_finished_points(cli, release, name, line, summary):
    again = cli.summary(*shlex.split(line), "-o", name, "--force")
    assert (again["solved"], again["points"]) == (0, summary["points"])


@for_runs(runs_of("characterize"))
def test_a_calibration_is_taken_as_it_is(cli, release, name, line, summary):
    settings = Path(name).with_suffix(".yaml")
    job = [
        "reconstruct",
        "fan.h5",
        "-c",
        "start.yaml",
        "-c",
        settings,
        "--set=reconstruction.max_iterations=1",
    ]
    cli.summary(*job, "-o", "again.h5")
    with h5py.File("again.h5") as file:
        used = yaml.safe_load(file.attrs["config"])
    for section, values in yaml.safe_load(settings.read_text()).items():
        np.testing.assert_equal({key: used[section][key] for key in values}, values)


@for_runs([run for run in runs_of("reconstruct") if run[1] == "defaults.h5"])
def test_a_checkpoint_of_frames_that_were_corrected_otherwise_is_a_start(cli, release, name, line, summary):
    with h5py.File(f"stopped-{name}.checkpoint", "r+") as file:
        identity = json.loads(file.pop("identity")[()])
        if "corrections" in identity:  # the first release's are known to differ
            identity["corrections"] = 2  # the last version that corrects this scan differently
        file["identity"] = json.dumps(identity | {"data": {"checksum": 1}})
    assert cli.summary(*shlex.split(line), "-o", f"stopped-{name}", "--resume")["resumed_from"] == 0
    assert relative_error(volume_in(f"stopped-{name}"), volume_in(name)) < allowed_error(summary)
