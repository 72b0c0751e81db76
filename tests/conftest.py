import json
import os
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner

from cbct_mbir.cli import main
from cbct_mbir.errors import InputError
from tests.without_picture import leave_empty

MEASURED_DATA = Path(__file__).parents[2] / "shared" / "data"

# MPICH's ranks then sleep while they wait, and leave the few cores to those that have work.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "10")
os.environ.setdefault("MPIR_CVAR_POSIX_POLL_FREQUENCY", "10")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "measured_data" in item.fixturenames:
            item.add_marker("measured")
    absent = {"cuda", "stand_in"} if config.getoption("backend") == "cpu" else set()
    absent |= {"browser", "slurm", "toolchains", "torch"} - {config.getoption("markexpr")}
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
    parser.addoption("--kernels", help="the CPU kernels to use, here and in every process that a test starts")


def pytest_configure(config):
    """The product reads the variable as it is imported, so this file imports none of its numerical parts."""
    if config.getoption("backend") == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # so that `auto` neither takes a GPU nor warns of one
    if not (name := config.getoption("kernels")):
        return
    os.environ["CBCT_MBIR_KERNELS"] = name
    try:
        from cbct_mbir.runtime.compiled import KERNELS
    except InputError as error:
        raise pytest.UsageError(error) from None
    assert KERNELS[0] == name, "the kernels were chosen before --kernels was read"


@pytest.fixture(scope="session")
def backend(pytestconfig):
    from cbct_mbir.projector.backends import select_backend

    return select_backend(pytestconfig.getoption("backend"))


@pytest.fixture(scope="session")
def measured_data():
    """The folder of real scans, which the project may not redistribute."""
    if not MEASURED_DATA.is_dir():
        pytest.skip("the measured scans in ../shared/data are absent")
    return MEASURED_DATA


@contextmanager
def without_pictures():
    """Drawing is most of a tiny job's time, so each picture is an empty file."""
    with (
        mock.patch("cbct_mbir.plots.slices.plot_slices", leave_empty),
        mock.patch("matplotlib.figure.Figure.savefig", lambda _, path, **__: leave_empty(path)),
    ):
        yield


class Commands:
    """Runs the command line in this process."""

    def __init__(self, backend, surroundings):
        self.backend, self.surroundings = backend, surroundings

    def invoke(self, *arguments):
        if arguments[:1] in (("reconstruct",), ("preview",), ("batch",)) and "--backend" not in arguments:
            arguments = (*arguments, "--backend", self.backend)
        with self.surroundings():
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
    return Commands(pytestconfig.getoption("backend"), without_pictures)


@pytest.fixture(scope="session")
def drawing_cli(pytestconfig):
    """As `cli`, but the pictures are drawn."""
    return Commands(pytestconfig.getoption("backend"), nullcontext)
