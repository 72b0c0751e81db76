import itertools
import json
from dataclasses import dataclass

import numpy as np
import pytest

from tests import oracle
from tests.scans import EXACT, small_frames, volume_in, write_config


@dataclass
class Outcome:
    volume: np.ndarray
    log: str
    summary: dict


class Bench:
    """Reconstructs by FDK, unless told otherwise."""

    def __init__(self, cli, folder):
        self.cli, self.folder, self.numbers = cli, folder, itertools.count()

    def write(self, frames, degrees=EXACT.degrees, dtype="f4"):
        path = self.folder / f"scan-{next(self.numbers)}.h5"
        oracle.write_scan(path, frames, degrees, dtype)
        return path

    def job(self, source, exact=EXACT, **sections):
        number = next(self.numbers)
        sections["reconstruction"] = {"method": "fdk", **sections.get("reconstruction", {})}
        config = write_config(self.folder / f"{number}.yaml", exact, **sections)
        source = self.write(source, exact.degrees) if isinstance(source, np.ndarray) else source
        return ["reconstruct", source, "-c", config, "-o", self.folder / f"volume-{number}.h5"]

    def run(self, source, exact=EXACT, **sections):

        job = self.job(source, exact, **sections)
        result = self.cli.invoke(*job, "--json")
        assert result.exit_code == 0, result.stderr
        return Outcome(volume_in(job[-1]), result.stderr, json.loads(result.stdout))

    def refusal(self, source, exact=EXACT, **sections):
        return self.cli.refusal(*self.job(source, exact, **sections))


@pytest.fixture
def bench(cli, tmp_path):
    return Bench(cli, tmp_path)


@pytest.fixture(scope="session")
def expected(cli, tmp_path_factory):
    """FDK of the small scan, stored plainly."""
    outcome = Bench(cli, tmp_path_factory.mktemp("plain")).run(small_frames())
    assert "Warning" not in outcome.log
    return outcome.volume
