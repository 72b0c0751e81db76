"""The projector: beside the peers, and over sizes."""

import json
import subprocess
import time
from argparse import Namespace
from dataclasses import replace

import numpy as np

from benchmarks.ours import FIXED, Rows, Stopwatch, ball_scan, contender, plan_of
from benchmarks.workloads import BENCH, CONE, FAN, Workload, measure, timed
from cbct_mbir.projector.backends import cuda_backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.runtime.cuda.driver import CudaUnavailable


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
    reconstruct(ball_scan(replace(CONE, views=360), **FIXED), watch, checkpointer=watch)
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


def _multiply_adds(ratio: float) -> float:
    """For a voxel and view: the rows that it overlaps, and then the columns for each row of its height."""
    return (1 + ratio) + ratio * (1 + 4 / np.pi * ratio)


def rates(options: Namespace) -> Rows:
    matrix = np.ones((1536, 1536), np.float32)
    peak = 1e-9 * len(matrix) ** 3 / timed(lambda: matrix @ matrix, options.repeats)
    small = _pair_rate(CONE, options.repeats)
    pixel = CONE.pixel * CONE.source_to_axis / CONE.source_to_detector

    def row(work: Workload) -> str:
        rate = small if work is CONE else _pair_rate(work, options.repeats)
        return f"{rate:.2f}, {rate / small:.2f}, {rate * _multiply_adds(work.voxel / pixel) / peak:.0%}"

    yield "Giga multiply-adds a second in a BLAS matrix product", f"{peak:.0f}"
    yield "Small workload: giga voxel-views a second, over the small one's, share of BLAS", row(CONE)
    yield "Bench size", row(replace(BENCH, views=16))
    for ratio in (0.25, 0.5, 1, 2):
        work = replace(CONE, voxel=ratio * pixel, columns=int(380 * ratio) + 4, rows=int(110 * ratio) + 2)
        yield f"Voxels {ratio:g} times the pixel at the axis", row(replace(work, views=32))
