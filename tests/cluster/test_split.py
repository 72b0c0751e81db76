"""The volume divided over ranks, and its checkpoints in parts."""

import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from tests.builders import relative_error
from tests.scans import MPIEXEC, run_process, small_job, volume_in

# The command, with rank 1 killed outright in the middle of its part of the third checkpoint.
KILLED = """
import os, sys
from cbct_mbir.cli import main
from cbct_mbir.io.resume import checkpoint_parts
store = checkpoint_parts.store_volumes
def dying(file, state):
    store(file, state)
    if state.iterations == 3 and os.environ["PMI_RANK"] == "1":
        os.kill(os.getpid(), 9)
checkpoint_parts.store_volumes = dying
main(sys.argv[1:])
"""


def under_mpi(count, *arguments):
    line = list(map(str, [MPIEXEC, "-n", count, sys.executable, *arguments]))
    root = Path(__file__).parents[2]
    return subprocess.run(
        line, cwd=root, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300, check=False
    )


def test_four_ranks_give_one_process_s_results_in_under_half_its_memory():
    done = under_mpi(4, "-m", "tests.cluster.split_checks")
    assert done.returncode == 0, done.stderr


def test_a_kill_within_a_checkpoint_leaves_the_last_set_for_any_number_of_ranks(cli, tmp_path):
    def job(iterations, output="volume.h5"):
        return [
            *small_job(tmp_path, output, tolerance=1e-6, max_iterations=iterations),
            "--resume",
            "--force",
        ]

    assert under_mpi(2, "-c", KILLED, *job(6), "--checkpoint-every", 0).returncode
    assert "Resuming from iteration 2" in run_process(*job(4), launcher=[MPIEXEC, "-n", 3]).stderr
    parts = sorted(tmp_path.glob("*.part*"))
    assert [path.suffix for path in parts] == [".part0", ".part1", ".part2"]
    with h5py.File(parts[0]) as part, h5py.File(tmp_path / "volume.h5.checkpoint") as checkpoint:
        assert len(part["volume"]) == pytest.approx(checkpoint["shape"][0] / 3, abs=1)

    away = parts[1].rename(tmp_path / "away")
    assert "cannot be read" in cli.refusal(*job(6))
    away.rename(parts[1])
    assert cli.summary(*job(6))["resumed_from"] == 4
    cli.summary(*job(6, "alone.h5"))
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4
    assert not list(tmp_path.glob("*.part*"))
