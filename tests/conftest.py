import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from cbct_mbir.cli import main

MEASURED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def measured_data():
    """The folder of real scans, which the project may not redistribute."""
    if not MEASURED_DATA.is_dir():
        pytest.skip("the measured scans in ../shared/data are absent")
    return MEASURED_DATA


class Commands:
    """Runs the command line in this process."""

    def invoke(self, *arguments):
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
def cli():
    return Commands()
