"""Jobs that meet at one output: one holds it, a dead one lets go, and nothing is replaced by accident."""

import errno
import fcntl
import json
import os
import threading
import time

import numpy as np
import pytest

import cbct_mbir
from cbct_mbir.errors import InputError
from cbct_mbir.io import claim
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.volumes.growing import GrowingVolume
from cbct_mbir.recon.memory import Workload
from tests import oracle
from tests.kills import three_slabs
from tests.scans import EXACT, MPIEXEC, run_process, small_frames, small_job, volume_in

FORMATS = ["v.h5", "v.nii.gz", "dicom"]  # renamed into place, copied, and a folder


def fdk_job(folder, output="v.h5"):
    return [*small_job(folder, output, method="fdk"), *["--format", output] * ("." not in output)]


def hidden(folder):
    return [path.name for path in folder.glob(".*")]


class Holder(threading.Thread):
    """Another job, which holds an output until the block ends."""

    def __init__(self, output):
        super().__init__()
        self.output, self.holds, self.ends = output, threading.Event(), threading.Event()

    def run(self):
        with claim.claimed(self.output, force=False):
            self.holds.set()
            self.ends.wait()

    def __enter__(self):
        self.start()
        assert self.holds.wait(30)

    def __exit__(self, *_):
        self.ends.set()
        self.join()


@pytest.fixture(params=["none", "within a node"])
def cluster_locks(request, monkeypatch):
    """A shared file system whose locks tell nothing, with every job on a node of its own."""

    def flock(*_):
        if request.param == "none":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(claim, "_machine", lambda: threading.current_thread().name)
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.02)


def test_every_writer_refuses_an_output_that_is_held_and_names_the_holder(cli, tmp_path):
    job, output = fdk_job(tmp_path), tmp_path / "v.h5"
    (tmp_path / "link.h5").symlink_to(output)
    scan = cbct_mbir.read_scan(job[1])
    volume = cbct_mbir.Volume(values=np.ones((2, 2, 2)), voxel_mm=(1, 1, 1), origin_mm=(0, 0, 0))
    disc = ["--center-mm", 0, 0, 0, "--radius-mm", 2]
    others = [["deblur"], ["convert"], ["inspect"], ["characterize", "scan"], ["evaluate", "tradeoff", *disc]]
    with Holder(output):
        for words in (job, [*job[:-1], tmp_path / "link.h5"], ["simulate", "-o", output]):
            assert f"another job: process {os.getpid()} of " in cli.refusal(*words, "--force")
        for words in others:
            assert "another job" in cli.refusal(*words, job[1], "-o", output)
        for write, value in ((cbct_mbir.write_volume, volume), (cbct_mbir.write_scan, scan)):
            with pytest.raises(InputError, match="another job"):
                write(output, value, force=True)
        cli.summary(*fdk_job(tmp_path, "w.h5"))
    cli.summary(*job)
    assert not hidden(tmp_path)


def test_long_names_that_begin_alike_have_a_claim_each(tmp_path):
    first, second = (tmp_path / ("\u00b5" * 120 + end + ".h5") for end in "ab")
    with Holder(first), claim.claimed(second, force=False), atomic_path(second) as temporary:
        temporary.write_text("whole")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_a_living_job_on_another_node_keeps_its_claim(cli, tmp_path, cluster_locks):
    with Holder(tmp_path / "v.h5"):
        assert "another job" in cli.refusal(*fdk_job(tmp_path))


def test_a_dead_job_on_another_node_loses_its_claim_in_time(tmp_path, cluster_locks, monkeypatch):
    monkeypatch.setattr(claim, "LAPSE_SECONDS", 0.3)
    (tmp_path / ".v.h5.claim").write_text(json.dumps({"holder": "a dead job", "machine": "elsewhere"}))
    (tmp_path / ".v.h5.0123abcd.partial").write_text("half a volume")
    started = time.monotonic()
    with claim.claimed(tmp_path / "v.h5", force=False):
        assert time.monotonic() - started > 0.3
    assert not hidden(tmp_path)


def test_a_stalled_job_that_lost_its_claim_spoils_nothing(cli, tmp_path, monkeypatch):
    write, theirs = GrowingVolume.write, {".v.h5.claim": b"{}", "v.h5.unfinished": b"their slabs"}

    def after_a_stall(volume, *arguments):
        for name, content in theirs.items():
            (tmp_path / name).write_bytes(content)
        write(volume, *arguments)

    monkeypatch.setattr(Workload, "slabs", three_slabs)
    monkeypatch.setattr(GrowingVolume, "write", after_a_stall)
    assert "lost its claim" in cli.refusal(*fdk_job(tmp_path))
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*v.h5*")} == theirs


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("output", FORMATS)
def test_an_output_that_appears_meanwhile_is_kept_and_so_is_the_result(
    cli, tmp_path, monkeypatch, output, has_links
):
    finish, mine = (
        GrowingVolume.finish,
        tmp_path / output / "slice_0000.dcm" if output == "dicom" else tmp_path / output,
    )

    def after_another_program(*arguments):
        mine.parent.mkdir(exist_ok=True)
        mine.write_text("mine")
        finish(*arguments)

    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr(os, "link", unsupported)
    cli.summary(*fdk_job(tmp_path, "alone.h5"))
    monkeypatch.setattr(GrowingVolume, "finish", after_another_program)
    message = cli.refusal(*fdk_job(tmp_path, output))
    (kept,) = tmp_path.glob("kept-*")
    assert mine.read_text() == "mine" and kept.name in message and not hidden(tmp_path)
    np.testing.assert_allclose(
        cbct_mbir.read_volume(kept).values, volume_in(tmp_path / "alone.h5"), atol=2e-5
    )


def test_a_picture_that_appears_meanwhile_is_kept(cli, tmp_path, monkeypatch):
    finish = GrowingVolume.finish
    monkeypatch.setattr(
        GrowingVolume, "finish", lambda *a: ((tmp_path / "v.png").write_text("mine"), finish(*a))
    )
    cli.summary(*fdk_job(tmp_path))
    assert (tmp_path / "v.png").read_text() == "mine" and (tmp_path / "v.h5.png").exists()


@pytest.mark.parametrize("output", FORMATS)
def test_resuming_a_finished_job_ends_well_and_any_other_is_refused(cli, tmp_path, output):
    job = [*fdk_job(tmp_path, output), "--resume"]
    summary, written = cli.summary(*job), (tmp_path / output).stat()
    (picture := tmp_path / f"{output.partition('.')[0]}.png").unlink()
    assert cli.summary(*job) == summary
    assert picture.exists() and (tmp_path / output).stat().st_mtime_ns == written.st_mtime_ns
    assert "--force" in cli.refusal(*job[:-1])
    for other in ("--auto", "--set=reconstruction.window=hann", "--set=output.water_per_mm=0.03"):
        assert "other settings" in cli.refusal(*job, other)
    frames = small_frames()
    frames[tuple(np.random.default_rng(len(output)).integers(1, 15, 3))] += 1
    oracle.write_scan(tmp_path / "scan.h5", frames, EXACT.degrees)
    assert "other data" in cli.refusal(*job)


def test_a_finished_job_is_known_from_deblurred_frames_a_calibration_and_other_ranks(cli, tmp_path):
    _, scan, *config = fdk_job(tmp_path)[:4]
    cli.summary("deblur", scan, *config, "-o", tmp_path / "sharp.h5")
    crop = [
        "--set=scan.rows=[6, 10]",
        "--set=geometry.tilt_deg=1",
    ]  # so that more rows are read than are used
    cli.summary("characterize", "scan", scan, *config, *crop, "-o", tmp_path / "scanner.h5")
    for source in (
        [tmp_path / "sharp.h5"],
        [scan, *config, crop[0], "--calibration", tmp_path / "scanner.h5"],
    ):
        job = ["reconstruct", *source, "-o", tmp_path / "v.h5", "--resume"]
        assert cli.summary(*job, "--force") == cli.summary(*job)
    done = run_process(*job, launcher=(MPIEXEC, "-n", 2))
    assert done.returncode == 0 and done.stderr.count("finished already") == 1, done.stderr


def test_a_folder_of_the_other_format_is_not_the_finished_job(cli, tmp_path):
    job = [*fdk_job(tmp_path, "dicom"), "--resume"]
    cli.summary(*job)
    assert "--force" in cli.refusal(*job, "--format", "tiff-slices")


def test_a_finished_job_keeps_its_verdict_its_checkpoint_and_a_later_jobs_work(drawing_cli, cli, tmp_path):
    job = [*small_job(tmp_path, "v.h5", tolerance=1e-7, max_iterations=2), "--resume", "--strict"]
    assert cli.invoke(*job).exit_code == 3
    (tmp_path / "v.png").unlink()
    (later := tmp_path / "v.h5.unfinished").write_text("of a job with --force")
    os.utime(later, (time.time() + 5,) * 2)
    assert drawing_cli.invoke(*job).exit_code == 3
    assert (tmp_path / "v.h5.checkpoint").exists() and later.exists() and (tmp_path / "v.png").stat().st_size


@pytest.mark.parametrize("changed_view", [0, 7])  # only the first is among the three that are looked at first
def test_a_checkpoint_of_other_slices_is_identified_too(cli, tmp_path, monkeypatch, changed_view):
    job = [*small_job(tmp_path, "v.h5", tolerance=1e-7, max_iterations=2), "--resume", "--force"]
    cli.summary(*job)
    monkeypatch.setattr(Workload, "slabs", three_slabs)
    monkeypatch.setattr("cbct_mbir.jobs.plan.Planner.slabs", lambda planner, *_: three_slabs(planner.work, 0))
    assert "reconstruction.beta" in cli.refusal(*job, "--set=reconstruction.beta=5")
    frames = small_frames()
    frames[changed_view, 8, 20] += 1
    oracle.write_scan(tmp_path / "other.h5", frames, EXACT.degrees)
    assert "other data" in cli.refusal(job[0], tmp_path / "other.h5", *job[2:])
    assert "starts afresh" in cli.summary(*job)["warnings"][0]


@pytest.mark.parametrize("setting", ["voxel_mm=0.0001", "voxel_mm=1e-6", "shape=[99999, 99999, 99999]"])
def test_an_impossible_grid_is_refused_after_a_few_sums(cli, tmp_path, monkeypatch, setting):
    sums, needed = [], Workload.bytes_needed
    monkeypatch.setattr(Workload, "bytes_needed", lambda *a: sums.append(1) or needed(*a))
    assert "GiB" in cli.refusal(*small_job(tmp_path), f"--set=volume.{setting}", "--memory", 4)
    assert len(sums) < 200
