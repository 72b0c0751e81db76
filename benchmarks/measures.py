"""Each measure yields rows of (what, figure)."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.ours import Stopwatch, ball_scan, contender, plan_of
from benchmarks.workloads import WORKLOADS, Workload, measure, timed
from cbct_mbir import parallel
from cbct_mbir.projector.backends import cuda_backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.cuda.device import CudaUnavailable
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.batch import run_batched
from tests import oracle
from tests.builders import relative_error, scan_of

Rows = Iterator[tuple[str, str]]

CONE, FAN = WORKLOADS["cone"], WORKLOADS["fan"]
BENCH = Workload(600, 210, 0.15, 512, 176, 0.388, 600, 1180, ball_radius=40, views=720)
FIXED = {"tolerance": 0, "max_iterations": 2}


def _pair(seconds: dict[str, float]) -> float:
    return seconds["forward"] + seconds["back"]


def _pair_rate(work: Workload, repeats: int, images: int = 1) -> float:
    """Giga voxel-views a CPU-second through the forward and back pair, counting both."""
    plan = plan_of(work)
    projector, volume = CpuBackend().projector(plan), np.ones(plan.volume_shape(images), np.float32)
    return 2e-9 * images * work.updates / timed(lambda: projector.adjoint(projector.forward(volume)), repeats)


def peers(options: Namespace) -> Rows:
    def peer(name: str) -> dict:
        line = [options.peer_python, "-m", "benchmarks.peers", name, str(options.peer_repeats)]
        return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])

    rtk, jax, astra = map(peer, ("itk-rtk", "mbirjax", "astra-toolbox"))
    cone, fan = (measure(contender(work, CpuBackend()), work, options.repeats) for work in (CONE, FAN))
    yield "Peers", f"RTK {rtk['version']}, mbirjax {jax['version']}, ASTRA {astra['version']}"
    yield "3D pair, seconds: ours, RTK, mbirjax", f"{_pair(cone):.2f}, {_pair(rtk):.1f}, {_pair(jax):.1f}"
    yield "3D pair against the fastest peer", f"{min(_pair(rtk), _pair(jax)) / _pair(cone):.1f} times"
    yield "FDK against RTK's", f"{rtk['fdk'] / cone['fdk']:.1f} times"
    yield "Fan-beam pair against ASTRA, one image", f"{_pair(astra) / _pair(fan):.1f} times"
    batched = _pair_rate(FAN, options.repeats, images=8) / (2e-9 * FAN.updates / _pair(astra))
    yield "Fan-beam pair against ASTRA, an image of eight", f"{batched:.1f} times"
    watch = Stopwatch(time.process_time)
    reconstruct(ball_scan(replace(CONE, views=360), **FIXED), watch, keeper=watch)
    yield (
        "A correlated iteration at 360 views against 4 of RTK's 90-view pairs",
        f"{4 * _pair(rtk) / watch.iteration()[0]:.1f} times",
    )
    try:
        gpu = cuda_backend()
    except CudaUnavailable as error:
        yield "CUDA", f"not timed: {error.cause}"
    else:
        seconds = measure(contender(CONE, gpu), CONE, options.repeats, time.perf_counter)
        yield f"3D pair on {gpu.describe()}, against one core", f"{_pair(cone) / _pair(seconds):.1f} times"


def rates(options: Namespace) -> Rows:
    small = _pair_rate(CONE, options.repeats)
    yield "Pair rate on the small workload, giga voxel-views a second", f"{small:.2f}"
    yield (
        "At the bench size, relative to that",
        f"{_pair_rate(replace(BENCH, views=16), options.repeats) / small:.2f}",
    )
    for ratio in (0.25, 0.5, 1, 2):
        voxel = ratio * CONE.pixel * CONE.source_to_axis / CONE.source_to_detector
        work = replace(CONE, voxel=voxel, columns=int(380 * ratio) + 4, rows=int(110 * ratio) + 2, views=32)
        yield (
            f"With voxels {ratio:g} times the pixel at the axis",
            f"{_pair_rate(work, options.repeats) / small:.2f}",
        )


def _disc_scan(**settings: object) -> object:
    exact = oracle.Scanner(600.0, 1200.0, (1, 900), (0.14, 0.14), np.arange(360.0))
    photons = oracle.detect(oracle.line_integrals(exact, oracle.DISCS), exact.pixel, 0.34, 0.7)[1]
    system = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "readout_noise_photons": 1.9}
    return scan_of(
        exact,
        photons,
        system=system,
        volume={"shape": (1, 500, 500), "voxel_mm": 0.1},
        reconstruction=settings,
    )


class _Arrived(Exception):
    pass


def _to_within_a_thousandth(limit: np.ndarray, **settings: object) -> tuple[int, float]:
    def look(state: object) -> None:
        margin = (len(state.volume) - 500) // 2
        if (
            relative_error(
                state.volume[margin : margin + 500, margin : margin + 500, 0][limit != 0], limit[limit != 0]
            )
            < 1e-3
        ):
            raise _Arrived

    scan = _disc_scan(**{"tolerance": 1e-12, "max_iterations": 300, **settings})
    watch = Stopwatch(time.process_time, look)
    try:
        reconstruct(scan, watch, keeper=watch)
    except _Arrived:
        return len(watch.marks) - 1, watch.marks[-1][0]
    raise AssertionError(f"{settings} did not come within 0.1%")


def convergence(_: Namespace) -> Rows:
    for beta, iterations in ((3e4, 70), (3e5, 25)):
        limit = reconstruct(
            _disc_scan(beta=beta, tolerance=0, max_iterations=iterations), CpuBackend()
        ).volume[0]
        count, seconds = _to_within_a_thousandth(limit, beta=beta, tolerance=2e-4)
        yield f"Iterations to 0.1% of converged, disc case d at beta {beta:g}", str(count)
    plain_count, plain_seconds = _to_within_a_thousandth(limit, beta=beta, solver="nested-cg")
    yield (
        f"Time to that image against plain nested CG ({plain_count} iterations)",
        f"{plain_seconds / seconds:.1f} times",
    )


def batching(_: Namespace) -> Rows:
    jobs = [
        partial(reconstruct, _disc_scan(beta=3e5 * 1.5**k, tolerance=0, max_iterations=10)) for k in range(8)
    ]
    alone, together = (
        timed(lambda: jobs[0](CpuBackend()), 1),
        timed(lambda: list(run_batched(jobs, CpuBackend())), 1),
    )
    yield "A solve in a batch of eight, over its cost alone", f"{together / 8 / alone:.2f}"


def scaling(_: Namespace) -> Rows:
    """Whole commands, with start-up, reading and writing taken out as the time of a run of one iteration."""
    work = replace(CONE, views=240)
    with tempfile.TemporaryDirectory() as folder:
        scan = ball_scan(work)
        oracle.write_scan(Path(folder, "scan.h5"), 1e6 * scan.transmission(slice(None)), work.degrees)
        geometry = {"source_to_axis_mm": 600, "source_to_detector_mm": 1180, "pixel_mm": work.pixel}
        config = {**scan.config.model_dump(mode="json"), "geometry": geometry}
        Path(folder, "job.yaml").write_text(json.dumps(config))

        def iterating(launcher: list[object], threads: int) -> float:
            def seconds(count: int) -> float:
                line = [
                    *launcher,
                    sys.executable,
                    "-m",
                    "cbct_mbir",
                    "reconstruct",
                    "scan.h5",
                    "-c",
                    "job.yaml",
                ]
                line += ["--set=reconstruction.tolerance=0", f"--set=reconstruction.max_iterations={count}"]
                line += ["--backend=cpu", f"--threads={threads}", "-o", "v.h5", "--force", "--json"]
                return json.loads(subprocess.run(line, cwd=folder, capture_output=True, check=True).stdout)[
                    "seconds"
                ]

            return seconds(7) - seconds(1)

        one = iterating([], 1)
        yield "Iterations on two threads against one", f"{one / iterating([], 2):.2f} times"
        ranks = [os.environ.get("MPIEXEC", Path(sys.executable).with_name("mpiexec")), "-n", "2"]
        yield "Iterations on two MPI ranks against one", f"{one / iterating(ranks, 1):.2f} times"


def growth(_: Namespace) -> Rows:
    """Whole FDK commands, from the file to the volume."""

    def cost(folder: str, views: int) -> tuple[float, float]:
        work = replace(CONE, views=views, rows=256, columns=256)
        frame = 3e4 * np.exp(-0.02 * replace(work, views=1).chords())
        oracle.write_scan(
            Path(folder, "scan.h5"),
            np.broadcast_to(frame.astype("u2"), (views, 256, 256)),
            work.degrees,
            "u2",
        )
        settings = ["source_to_axis_mm=600", "source_to_detector_mm=1180", "pixel_mm=0.388"]
        line = [
            sys.executable,
            "-m",
            "cbct_mbir",
            "reconstruct",
            "scan.h5",
            "-o",
            "v.h5",
            "--force",
            "--threads=1",
        ]
        line += ["--set=reconstruction.method=fdk", *(f"--set=geometry.{value}" for value in settings)]
        process = subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_utime + usage.ru_stime, usage.ru_maxrss

    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = np.divide(cost(folder, 3600), cost(folder, 360))
    yield "FDK of 3600 views of 256 x 256 over 360: time, memory", f"{seconds:.1f}, {memory:.2f} times"


def bench_size(_: Namespace) -> Rows:
    parallel.set_threads(None)
    watch = Stopwatch()
    reconstruct(ball_scan(BENCH, **FIXED), watch, keeper=watch)
    seconds, outside = watch.iteration()
    yield (
        f"600 x 600 x 210, 720 views, {parallel.threads()} threads: set-up, iteration",
        f"{watch.marks[0][0]:.0f} s, {seconds:.0f} s",
    )
    yield "Share of that iteration outside the projector", f"{outside:.0%}"
    yield (
        "Peak memory, with the scan held in memory",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB",
    )


MEASURES = {
    measure.__name__: measure
    for measure in (peers, rates, convergence, batching, scaling, growth, bench_size)
}
