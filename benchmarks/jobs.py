"""Times whole commands, from input file to output file, as a user would run them."""

import json
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from benchmarks.ours import Rows
from cbct_mbir.estimate import Request, calibrate
from cbct_mbir.io.configs.layers import user_layers
from cbct_mbir.io.scans.opening import open_scan

CONFIGS = Path(__file__).parents[1] / "configs"
PEPPER = [
    "geometry.source_to_axis_mm=410.66",
    "geometry.source_to_detector_mm=553.74",
    "geometry.pixel_mm=0.4",
    "geometry.angles_deg={start: 0, step: 1}",
]
HUBER = "reconstruction.penalty=huber"
NO_PEPPER = ("The measured pepper", "not run: give --pepper FOLDER")
# Runs a command, then prints its processes' CPU seconds and the largest one's peak memory. A child's peak
# includes its parent's size, so the parent is this tiny script.
WATCHER = """import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print([usage.ru_utime + usage.ru_stime, usage.ru_maxrss])
sys.exit(status != 0)"""


@dataclass(frozen=True)
class Run:
    summary: dict
    cpu_seconds: float
    seconds: float
    peak_gib: float
    output: Path

    @property
    def iterations(self) -> str:
        return f"{self.summary['iterations']}{'' if self.summary['converged'] else ' (not converged)'}"

    def volume(self) -> np.ndarray:
        with h5py.File(self.output) as file:
            return file["volume"][()]


def run(
    arguments: list, settings: list[str], output: Path, python: str = sys.executable, launcher: Sequence = ()
) -> Run:
    line = [*launcher, Path(python).absolute(), "-m", "cbct_mbir", *arguments]
    line += ["-o", output.name, "--force", "--json", *(f"--set={each}" for each in settings)]
    start = time.monotonic()
    printed = subprocess.check_output(
        [sys.executable, "-c", WATCHER, *line],
        cwd=output.parent,  # not the checkout, whose package would hide another release's
    )
    summary, (cpu_seconds, peak_kib) = map(json.loads, printed.splitlines())
    return Run(summary, cpu_seconds, time.monotonic() - start, peak_kib / 2**20, output)


def reconstruction(scan: Path, *flags: str, threads: int = 1) -> list:
    return ["reconstruct", scan.absolute(), "--backend=cpu", f"--threads={threads}", *flags]


def _estimation_seconds(scan: Path) -> float:
    def seconds(auto: bool) -> float:
        with open_scan(scan, user_layers((), PEPPER)) as source:
            start = time.process_time()
            calibrate(Request.of(source.raw, source.config, auto=auto))
            return time.process_time() - start

    return seconds(auto=True) - seconds(auto=False)


def _huber_rows(name: str, plain: Run, huber: Run) -> Rows:
    yield (
        f"Huber on {name}: iterations, times the quadratic job, GiB beside its",
        f"{huber.iterations}, {huber.cpu_seconds / plain.cpu_seconds:.1f}, "
        f"{huber.peak_gib:.2f} and {plain.peak_gib:.2f}",
    )


def pepper(options: Namespace) -> Rows:
    if not options.pepper:
        yield NO_PEPPER
        return
    scan = options.pepper / "low-dose-tiff"
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "v.h5")
        plain = run(reconstruction(scan), PEPPER, output)
        yield "The low-dose pepper: iterations, CPU seconds", f"{plain.iterations}, {plain.cpu_seconds:.0f}"
        auto = run(reconstruction(scan, "--auto"), [*PEPPER, "reconstruction.penalty=quadratic"], output)
        yield (
            "With --auto: iterations; what the estimates add; and that with the cost of modelling their blur",
            f"{auto.iterations}; {_estimation_seconds(scan) / plain.cpu_seconds:.0%}, "
            f"{auto.cpu_seconds / plain.cpu_seconds - 1:.0%}",
        )
        yield from _huber_rows("the pepper", plain, run(reconstruction(scan), [*PEPPER, HUBER], output))


def learned(options: Namespace) -> Rows:
    """Time learned-fdk on the pepper, whole and with its stored network.

    Their difference is the training. What the second takes beyond wiener-fdk counts as applying the network.
    """
    if not options.pepper:
        yield NO_PEPPER
        return
    job, method = reconstruction(options.pepper / "low-dose-tiff"), "reconstruction.method=learned-fdk"
    with tempfile.TemporaryDirectory() as folder:
        whole, output = run(job, [*PEPPER, method], Path(folder, "trained.h5")), Path(folder, "v.h5")
        stored = run(job, [*PEPPER, method, f"reconstruction.network.file={whole.output}"], output)
        linear = run(job, [*PEPPER, "reconstruction.method=wiener-fdk"], output)
        plain = run(job, PEPPER, output)
    millions = np.prod(linear.summary["shape"]) / 1e6
    yield (
        "learned-fdk: times the default; CPU seconds to train, and to apply to a million voxels; GiB",
        f"{whole.cpu_seconds / plain.cpu_seconds:.2f}; {whole.cpu_seconds - stored.cpu_seconds:.0f}, "
        f"{(stored.cpu_seconds - linear.cpu_seconds) / millions:.2f}; {whole.peak_gib:.2f}",
    )


def threads(options: Namespace) -> Rows:
    """Time the pepper on two threads against one.

    Two separate jobs at once share nothing but the machine, so their gain is the most that threads can give.
    """
    if not options.pepper:
        yield NO_PEPPER
        return
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:

        def seconds(name: str, count: int = 1) -> float:
            job = reconstruction(options.pepper / "low-dose-tiff", threads=count)
            return run(job, PEPPER, Path(folder, f"{name}.h5")).seconds

        one, two = seconds("one"), seconds("two", 2)
        together = np.mean(list(pool.map(seconds, ["left", "right"])))
    yield (
        "The pepper's whole job: seconds on two threads, against one, and the gain of two jobs at once",
        f"{two:.0f}, {one / two:.2f} times, {2 * one / together:.2f} times",
    )


def demo(_: Namespace) -> Rows:
    """Measure how far the demo's default solve stops from convergence, relative to its noise.

    The noise is measured from a second scan, for each penalty, since Huber's is higher at edges.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, runs = Path(name), {}
        scan, again = (
            run(
                ["simulate", "-c", CONFIGS / "demo.yaml"], [f"simulation.seed={n}"], folder / f"{n}.h5"
            ).output
            for n in (1, 2)
        )
        for penalty, settings in (("quadratic", []), ("huber", [HUBER])):
            runs[penalty] = first = run(reconstruction(scan), settings, folder / "first.h5")
            longer = [
                "reconstruction.tolerance=0",
                f"reconstruction.max_iterations={2 * first.summary['iterations']}",
            ]
            limit = run(reconstruction(scan), settings + longer, folder / "limit.h5").volume()
            other = run(reconstruction(again), settings, folder / "again.h5").volume()
            noise = np.linalg.norm(other - first.volume()) / 2**0.5
            yield (
                f"The demo, {penalty}: iterations, and what twice as many change, over the noise",
                f"{first.iterations}, {np.linalg.norm(first.volume() - limit) / noise:.2f}",
            )
    yield from _huber_rows("the demo", runs["quadratic"], runs["huber"])


def bench_size(_: Namespace) -> Rows:
    """Time the simulated wrist at full size, with default settings in place of those that its config pins.

    The scan is kept in out/bench for later runs.
    """
    scan = Path("out/bench/wrist.h5").absolute()
    if not scan.exists():
        scan.parent.mkdir(parents=True, exist_ok=True)
        run(["simulate", "-c", CONFIGS / "paper/wrist.yaml"], ["simulation.oversampling=1"], scan)
    defaults = ["deblur.threshold=auto", "reconstruction.method=auto", "reconstruction.tolerance=auto"]
    job = run(reconstruction(scan, threads=2), defaults, scan.with_name("volume.h5"))
    yield (
        f"{job.summary['shape']} from 720 views, on two threads: method, iterations, minutes, peak GiB",
        f"{job.summary['method']}, {job.iterations}, {job.seconds / 60:.1f}, {job.peak_gib:.1f}",
    )
