"""The scripts of configs/slurm, unchanged, under the Slurm that tests/slurm/run starts."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import pytest
import yaml

from tests.builders import relative_error
from tests.scans import volume_in

pytestmark = pytest.mark.slurm

SCRIPTS = Path(__file__).parents[2] / "configs" / "slurm"
DISC = ["--center-mm", 0, 0, 0, "--radius-mm", 8]
OPEN_MPI = {
    "LAUNCHER": "mpiexec.openmpi --allow-run-as-root --bind-to none --oversubscribe",
    "MPI4PY_LIBMPI": "libmpi.so.40",  # Debian's, in place of the environment's MPICH
    "OMPI_MCA_btl": "self,vader",
}
SLOW_RANKS = """
import time
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients as Solver
iterate = Solver.iterate
Solver.iterate = lambda *arguments: (time.sleep(2.5), iterate(*arguments))[1]
"""


def call(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout.strip()


def job_field(job, name):
    return re.search(rf"\b{name}=(\S+)", call("scontrol", "show", "job", job))[1]


def log_of(job):
    return "".join(path.read_text() for path in Path().glob(f"slurm-{job}*.out"))


def wait_until(condition, job, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, call("scontrol", "show", "job", job) + log_of(job)
        time.sleep(0.2)


def final_state(job):
    wait_until(lambda: not call("squeue", "--noheader", "--jobs", job), job)
    return job_field(job, "JobState")


def allow_iterations(count):
    Path("job.yaml").write_text(yaml.safe_dump({"reconstruction": {"tolerance": 0, "max_iterations": count}}))


def simulate(cli, rows):
    settings = {
        "geometry": {"source_to_axis_mm": 200, "source_to_detector_mm": 400, "pixel_mm": 0.4},
        "system": {"detector_blur_fwhm_mm": 0.5, "source_blur_fwhm_mm": 0.8},
        "simulation": {
            "detector_shape": [rows, 128],
            "views": 120,
            "phantom": [{"shape": "cylinder", "size_mm": [6, 16, 16], "attenuation_per_mm": 0.02}],
        },
    }
    Path("simulation.yaml").write_text(yaml.safe_dump(settings))
    cli.summary("simulate", "-c", "simulation.yaml", "-o", "a scan.h5")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    call("scancel", "--user", os.getuid())


def submit_solve(cli, *options):
    """A job of two ranks that has begun to iterate, and would never end."""
    simulate(cli, rows=48)
    allow_iterations(1000000)
    arguments = ["a scan.h5", "-c", "job.yaml", "-o", "volume.h5", "--json", *options]
    job = call("sbatch", "--parsable", SCRIPTS / "solve.sbatch", *arguments)
    wait_until(lambda: "Iterations:" in log_of(job), job)
    return job


def use_open_mpi(monkeypatch):
    """With ranks that are as slow to meet as a large solve's, so that a second is too short to save."""
    Path("sitecustomize.py").write_text(SLOW_RANKS)
    for name, value in {**OPEN_MPI, "PYTHONPATH": str(Path.cwd())}.items():
        monkeypatch.setenv(name, value)


def ranks_of(job):
    """The processes of the command, but not their launcher."""
    listed = (line.split()[0] for line in call("scontrol", "listpids", job).splitlines()[1:])
    return [int(pid) for pid in listed if Path(f"/proc/{pid}/comm").read_text().strip() == "cbct-mbir"]


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_a_solve_outlives_its_time_limit(cli, monkeypatch, library):
    if library == "Open MPI":
        use_open_mpi(monkeypatch)
    solving = submit_solve(cli)
    call("scontrol", "update", f"JobId={solving}", "TimeLimit=4")  # which brings the script's warning due
    wait_until(lambda: job_field(solving, "Restarts") == "1", solving)
    call("scontrol", "hold", solving)
    done = int(re.search(r"Saved iteration (\d+)", log_of(solving))[1])
    allow_iterations(done + 3)
    call("scontrol", "update", f"JobId={solving}", "TimeLimit=60")
    call("scontrol", "release", solving)

    assert final_state(solving) == "COMPLETED", log_of(solving)
    summary = json.loads(re.search(r"(?m)^\{.*\}$", log_of(solving))[0])
    assert (summary["ranks"], summary["resumed_from"], summary["iterations"]) == (2, done, done + 3)
    assert not re.search("Abort|Traceback|code 137", log_of(solving))
    cli.summary("reconstruct", "a scan.h5", "-c", "job.yaml", "-o", "alone.h5")
    assert relative_error(volume_in("volume.h5"), volume_in("alone.h5")) < 1e-4


def test_open_mpi_that_kills_its_ranks_loses_only_the_time_since_a_checkpoint(cli, monkeypatch):
    use_open_mpi(monkeypatch)
    solving = submit_solve(cli, "--checkpoint-every", 3)
    wait_until(Path("volume.h5.checkpoint").exists, solving)
    call("scancel", solving)  # SIGTERM for all, as in pre-emption
    assert final_state(solving) == "CANCELLED"
    with h5py.File("volume.h5.checkpoint") as file:
        done = len(json.loads(file["numbers"][()])["steps"])
    allow_iterations(done + 2)
    job = ["reconstruct", "a scan.h5", "-c", "job.yaml", "-o"]
    assert cli.summary(*job, "volume.h5", "--resume")["resumed_from"] == done
    cli.summary(*job, "alone.h5")
    assert relative_error(volume_in("volume.h5"), volume_in("alone.h5")) < 1e-4
    assert not [*Path().glob(".*"), *Path().glob("volume.h5.*")]


def test_a_dead_rank_ends_the_job(cli):
    solving = submit_solve(cli)
    os.kill(max(ranks_of(solving)), signal.SIGKILL)
    assert final_state(solving) == "FAILED"
    assert job_field(solving, "Restarts") == "0"


def test_an_array_gives_the_single_runs_sweep(cli):
    simulate(cli, rows=1)
    sweep = ["a scan.h5", *DISC, "--beta", 3e4, "--beta", 3e5]
    script = [SCRIPTS / "sweep.sbatch", *sweep, "-o", "sweep.h5", "--json"]
    array = call("sbatch", "--parsable", "--array=1-2", *script)
    gather = call("sbatch", "--parsable", "--array=0", f"--dependency=afterany:{array}", *script)
    assert final_state(gather) == "COMPLETED", log_of(gather)
    with h5py.File("sweep.h5") as file:
        summary = json.loads(file.attrs["summary"])
    alone = cli.summary("evaluate", "tradeoff", *sweep, "-o", "alone.h5")
    assert summary["solved"] == 0
    assert [p["fwhm_mm"] for p in summary["points"]] == pytest.approx(
        [p["fwhm_mm"] for p in alone["points"]], rel=1e-2
    )


def test_an_array_shares_a_batch_and_its_report(cli):
    simulate(cli, rows=1)
    scans = ["a scan.h5", shutil.copy("a scan.h5", "b.h5"), shutil.copy("a scan.h5", "c.h5")]
    script = [SCRIPTS / "batch.sbatch", *scans, "--set", "reconstruction.method=fdk", "-o", "out"]
    assert final_state(call("sbatch", "--parsable", "--array=2-4:2", *script)) == "COMPLETED"
    rows = csv.DictReader(Path("out/results.csv").read_text("utf-8-sig").splitlines())
    assert [(row["name"], row["verdict"]) for row in rows] == [
        (name, "sound") for name in ("a scan", "b", "c")
    ]
    assert all(path.read_text().count("== ") == 1 for path in Path("out").glob("*.log"))
