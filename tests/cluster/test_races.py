"""However two jobs for one output are stopped and resumed, each ends with its own volume or a refusal."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from tests import oracle
from tests.scans import EXACT, small_frames, small_job

OUTPUTS = ["v.h5", "v.tif", "v.nii", "v.nii.gz", "v.nrrd", "v.mha", "v.ome.zarr", "tiff-slices", "dicom"]
STOPPED = (-signal.SIGKILL, 128 + signal.SIGTERM, 128 + signal.SIGINT)
SEED, ROUNDS = (int(os.environ.get(name, 1)) for name in ("RACE_SEED", "RACE_ROUNDS"))


def test_pairs_of_jobs_in_every_format(tmp_path):
    small_job(tmp_path, tolerance=0, max_iterations=2, beta=2e4)
    for name, frames in (("a", small_frames()), ("b", small_frames()[:, ::-1])):
        oracle.write_scan(tmp_path / f"{name}.h5", frames[::3], EXACT.degrees[::3])
    line = [sys.executable, "-P", Path(__file__).with_name("races.py"), tmp_path, SEED, *OUTPUTS * ROUNDS]
    done = subprocess.run(
        list(map(str, line)), capture_output=True, text=True, timeout=300 * ROUNDS, check=False
    )
    assert done.returncode == 0, done.stderr
    races = json.loads(done.stdout)
    for race in races:
        story = json.dumps(race, indent=1)
        for run in race["runs"]:
            assert run["status"] in (0, 2, *STOPPED), story
            assert run["status"] or run["error"] < 1e-3, story
        assert sorted(run["status"] for run in race["runs"][-2:]) == [0, 2], story
        assert len({run["job"] for run in race["runs"] if run["status"] == 0}) == 1, story
        assert set(race["left"]) == {race["output"], race["output"].partition(".")[0] + ".png"}, story
    assert any("another job" in run["log"] for race in races for run in race["runs"])
    assert any(run["status"] in STOPPED for race in races for run in race["runs"])
