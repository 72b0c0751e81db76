import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from cbct_mbir.cli import main
from cbct_mbir.projector.backends import select_backend

MEASURED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "measured_data" in item.fixturenames:
            item.add_marker("measured")
    absent = {"cuda", "stand_in"} if config.getoption("backend") == "cpu" else set()
    absent |= {"slurm", "toolchains"} - {config.getoption("markexpr")}
    items[:] = [item for item in items if not any(mark.name in absent for mark in item.iter_markers())]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("no_skips"):
        report.outcome = "failed"
    return report


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption(
        "--backend", choices=["cpu", "cuda"], default="cpu", help="what every_backend tests run on"
    )


@pytest.fixture(scope="session")
def backend(pytestconfig):
    return select_backend(pytestconfig.getoption("backend"))


@pytest.fixture(scope="session")
def measured_data():
    """The folder of real scans, which the project may not redistribute."""
    if not MEASURED_DATA.is_dir():
        pytest.skip("the measured scans in ../shared/data are absent")
    return MEASURED_DATA


class Commands:
    """Runs the command line in this process."""

    def __init__(self, backend):
        self.backend = backend

    def invoke(self, *arguments):
        if arguments[:1] == ("reconstruct",) and "--backend" not in arguments:
            arguments = (*arguments, "--backend", self.backend)
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    def summary(self, *arguments):
        result = self.invoke(*arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    def refusal(self, *arguments):
        result = self.invoke(*arguments)
        assert result.exit_code == 2, result.output
        return result.stderr


@pytest.fixture(scope="session")
def cli(pytestconfig):
    return Commands(pytestconfig.getoption("backend"))
