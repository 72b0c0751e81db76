"""Times FDK and its kin on scans that are larger than any cache."""

import math
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.commands import JOB
from benchmarks.jobs import NO_PEPPER, PEPPER, reconstruction, run
from benchmarks.ours import Rows
from benchmarks.scans import write_job

SHAPE = (1440, 352, 1024)  # 1 GB as 16-bit counts
ONE_THREAD = [*JOB, "--threads=1"]


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean([np.mean(np.square(part), dtype=float) for part in values]))


def bundles(_: Namespace) -> Rows:
    """Compare FDK from bundles of views with exact FDK, with and without noise, from file to file."""
    exact_settings = ["reconstruction.bundle_views=false"]
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for has_noise in (False, True):
            write_job(folder, *SHAPE, has_noise=has_noise, method="fdk")
            jobs[has_noise] = [
                run(ONE_THREAD, settings, Path(folder, f"{name}-{has_noise}.h5"))
                for name, settings in (("bundled", []), ("exact", exact_settings))
            ]
        quick, slow = jobs[True]
        yield (
            f"FDK of {SHAPE}: CPU seconds in bundles and exact, their ratio, peak GiB of each",
            f"{quick.cpu_seconds:.0f}, {slow.cpu_seconds:.0f}, {quick.cpu_seconds / slow.cpu_seconds:.2f}, "
            f"{quick.peak_gib:.1f}, {slow.peak_gib:.1f}",
        )
        bundled, exact, noisy_bundled, noisy_exact = (job.volume() for pair in jobs.values() for job in pair)
    yield "Without noise: RMS difference over the image's RMS", f"{_rms(bundled - exact) / _rms(exact):.2%}"
    noise, difference = _rms(noisy_exact - exact), _rms(noisy_bundled - noisy_exact)
    yield (
        "With noise: the noise and the difference, over the image's RMS",
        f"{noise / _rms(exact):.1%}, {difference / _rms(exact):.2%}",
    )
    yield "The noise in bundles, over the exact image's", f"{_rms(noisy_bundled - bundled) / noise:.3f}"


def earlier(options: Namespace) -> Rows:
    """Time whole jobs against an earlier commit. They take turns, so that a change in load affects both."""

    def compared(job: list, settings: list[str], output: Path) -> str:
        now, before, again = (
            run(job, settings, output, *python).cpu_seconds for python in ((), (options.earlier_python,), ())
        )
        return f"{(now + again) / 2:.0f}, {before:.0f}, {(now + again) / 2 / before:.2f}"

    with tempfile.TemporaryDirectory() as folder:
        output, figures = Path(folder, "v.h5"), "CPU seconds now and earlier, and their ratio"
        write_job(folder, *SHAPE, method="fdk")
        yield f"FDK of {SHAPE}: {figures}", compared(ONE_THREAD, [], output)
        if not options.pepper:
            yield NO_PEPPER
            return
        job = reconstruction(options.pepper / "low-dose-tiff")
        yield f"The low-dose pepper: {figures}", compared(job, PEPPER, output)


def largest(options: Namespace) -> Rows:
    """Reconstruct all of 1,800 square frames, on every core.

    The files are written under `out`, since the temporary folder may itself be in memory.
    """
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as folder:
        write_job(folder, 1800, options.side, options.side, method=options.method)
        job = run(JOB, [], Path(folder, "v.h5"))
        summary, size = job.summary, 4 * math.prod(job.summary["shape"]) / 2**30
        Path(folder, "v.png").replace(f"out/largest-{options.method}.png")
    yield (
        f"{options.method} of {summary['shape']} from 1800 views: GiB, slabs, minutes, peak GiB",
        f"{size:.1f}, {summary['slabs']}, {job.seconds / 60:.1f}, {job.peak_gib:.1f}",
    )
