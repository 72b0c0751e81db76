"""Times the estimates on a scan that is too large to keep in memory, and what a stored calibration saves."""

import tempfile
from argparse import Namespace
from pathlib import Path

import h5py
import tifffile

from benchmarks.commands import JOB
from benchmarks.jobs import run
from benchmarks.ours import Rows
from benchmarks.scans import write_job

VIEWS, ROWS, COLUMNS = 720, 704, 1024  # 1 GB as 16-bit counts


def calibration(_: Namespace) -> Rows:
    """Give each job's CPU time over that of the whole volume by FDK, with no estimate asked for."""
    fdk, one_slice = [*JOB, "--threads=1"], [f"volume.shape=[1, {COLUMNS}, {COLUMNS}]"]
    jobs = {
        "One slice with --auto": ([*fdk, "--auto"], one_slice, "v.h5"),
        "characterize scan": (["characterize", "scan", "scan.h5", "-c", "job.yaml"], [], "scanner.h5"),
        "One slice with --calibration": ([*fdk, "--calibration=scanner.h5"], one_slice, "v.h5"),
        "The same from TIFFs": (
            ["reconstruct", "frames", *fdk[2:], "--calibration=scanner.h5"],
            one_slice,
            "v.h5",
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        write_job(folder, VIEWS, ROWS, COLUMNS, gain_error=0.01, method="fdk")
        Path(folder, "frames").mkdir()
        with h5py.File(Path(folder, "scan.h5")) as file:
            for view, frame in enumerate(file["exchange/data"]):
                tifffile.imwrite(Path(folder, "frames", f"view{view}.tif"), frame)
        unit = run(fdk, [], Path(folder, "v.h5")).cpu_seconds
        yield f"FDK of all of {VIEWS} views of {ROWS} x {COLUMNS}: CPU seconds", f"{unit:.0f}"
        for name, (arguments, settings, output) in jobs.items():
            job = run(arguments, settings, Path(folder, output))
            yield (
                f"{name}: CPU seconds, over that FDK's, peak GiB",
                f"{job.cpu_seconds:.1f}, {job.cpu_seconds / unit:.2f}, {job.peak_gib:.2f}",
            )
