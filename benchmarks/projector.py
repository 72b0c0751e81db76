"""Measures the projector's speed: against other packages (the peers), and at several sizes."""

import json
import subprocess
import time
from argparse import Namespace
from dataclasses import replace

import numpy as np

import cbct_mbir
from benchmarks.ours import FIXED, Rows, Stopwatch, ball_scan, contender, plan_of
from benchmarks.workloads import (
    AIR_PHOTONS,
    BENCH,
    CONE,
    FAN,
    WHOLE,
    Workload,
    measure,
    measure_tuned,
    measure_whole,
    timed,
)
from cbct_mbir.projector.backends import cuda_backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.runtime.compiled import KERNELS
from cbct_mbir.runtime.cuda.errors import CudaUnavailable


def _pair(seconds: dict[str, float]) -> float:
    return seconds["forward"] + seconds["back"]


def _pair_rate(work: Workload, repeats: int, images: int = 1) -> float:
    """Billions of voxel-views per CPU-second, over one projection and one backprojection, counting both."""
    plan = plan_of(work)
    projector, volume = CpuBackend().projector(plan), np.ones(plan.volume_shape(images), np.float32)
    return 2e-9 * images * work.updates / timed(lambda: projector.adjoint(projector.forward(volume)), repeats)


def _peer(options: Namespace, name: str) -> dict:
    line = [options.peer_python, "-m", "benchmarks.peers", name, str(options.repeats)]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def _ours_whole(repeats: int) -> dict[str, dict[str, float]]:
    """Time our methods, and Huber's at other strengths. A step of smoothing doubles its beta."""
    geometry = {
        "source_to_axis_mm": WHOLE.source_to_axis,
        "source_to_detector_mm": WHOLE.source_to_detector,
        "pixel_mm": WHOLE.pixel,
        "angles_deg": WHOLE.degrees.tolist(),
    }
    config = {
        "geometry": geometry,
        "scan": {"air_level": AIR_PHOTONS},
        "volume": {"shape": [WHOLE.slices, WHOLE.width, WHOLE.width], "voxel_mm": WHOLE.voxel},
    }
    chosen = {}

    def volume(counts: np.ndarray, **settings: object) -> cbct_mbir.Volume:
        return cbct_mbir.reconstruct(counts, config | {"reconstruction": settings}, backend="cpu")

    def huber(counts: np.ndarray, steps: int, iterations: int = 100) -> np.ndarray:
        strength = chosen | {"beta": chosen["beta"] * 2**steps} if steps else {}
        result = volume(counts, penalty="huber", max_iterations=iterations, **strength)
        if not steps:
            chosen.update(
                {key: result.config["reconstruction"][key] for key in ("beta", "huber_threshold_per_mm")}
            )
        return result.values

    return {
        method: measure_whole(lambda counts, method=method: volume(counts, method=method).values, repeats)
        for method in ("fdk", "wiener-fdk", "auto")
    } | {f"huber at {setting}": result for setting, result in measure_tuned(huber, repeats).items()}


def whole(options: Namespace) -> Rows:
    """Time our reconstruction and mbirtorch's, from frames to a volume in memory, and compare at equal error.

    That error is the lowest that both reach.
    """
    contenders = {"Ours": _ours_whole(options.repeats), "mbirtorch": _peer(options, "mbirtorch-whole")}
    error = max(min(result["error"] for result in results.values()) for results in contenders.values())
    for name, results in contenders.items():
        for setting, result in results.items():
            yield f"{name}, {setting}: seconds, RMS error", f"{result['seconds']:.2f}, {result['error']:.1%}"
        seconds = min(result["seconds"] for result in results.values() if result["error"] <= error)
        yield f"{name}: the least seconds to an error of {error:.1%}", f"{seconds:.2f}"


def instruction_sets(options: Namespace) -> Rows:
    """Time each instruction set's kernels. They take turns, so that a change in load affects all alike."""
    plan, seconds = plan_of(replace(CONE, views=32)), dict.fromkeys(KERNELS, np.inf)
    volume = np.ones(plan.volume_shape(1), np.float32)
    for name in KERNELS * 3 * options.repeats:
        pair = CpuBackend(name).projector(plan)
        seconds[name] = min(seconds[name], timed(lambda pair=pair: pair.adjoint(pair.forward(volume)), 1))
    usual = "AVX2" if "AVX2" in KERNELS else KERNELS[0]
    for name in KERNELS:
        yield (
            f"3D pair with the {name} kernels, over the {usual} ones' time",
            f"{seconds[name] / seconds[usual]:.2f}",
        )


def peers(options: Namespace) -> Rows:
    rtk = _peer(options, "itk-rtk")
    cone, fan = (measure(contender(work, CpuBackend()), work, options.repeats) for work in (CONE, FAN))
    if "AVX2" in KERNELS[1:]:
        seconds = measure(contender(CONE, CpuBackend("AVX2")), CONE, options.repeats)
        yield "3D pair with the AVX2 kernels, against RTK's", f"{_pair(rtk) / _pair(seconds):.1f} times"
    astra, torch = _peer(options, "astra-toolbox"), _peer(options, "mbirtorch")
    yield "Peers", f"RTK {rtk['version']}, mbirtorch {torch['version']}, ASTRA {astra['version']}"
    yield "3D pair, seconds: ours, RTK, mbirtorch", f"{_pair(cone):.2f}, {_pair(rtk):.1f}, {_pair(torch):.1f}"
    yield "3D pair against the fastest peer", f"{min(_pair(rtk), _pair(torch)) / _pair(cone):.1f} times"
    yield "FDK against RTK's", f"{rtk['fdk'] / cone['fdk']:.1f} times"
    yield "Fan-beam pair against ASTRA, one image", f"{_pair(astra) / _pair(fan):.1f} times"
    batched = _pair_rate(FAN, options.repeats, images=8) / (2e-9 * FAN.updates / _pair(astra))
    yield "Fan-beam pair against ASTRA, an image of eight", f"{batched:.1f} times"
    watch = Stopwatch(time.process_time)
    reconstruct(ball_scan(replace(CONE, views=360), **FIXED), watch, checkpointer=watch)
    yield (
        "A correlated iteration at 360 views against 4 of RTK's 90-view pairs",
        f"{4 * _pair(rtk) / watch.iteration():.1f} times",
    )
    try:
        gpu = cuda_backend()
    except CudaUnavailable as error:
        yield "CUDA", f"not timed: {error.cause}"
    else:
        seconds = measure(contender(CONE, gpu), CONE, options.repeats, time.perf_counter)
        yield f"3D pair on {gpu.describe()}, against one core", f"{_pair(cone) / _pair(seconds):.1f} times"


def _multiply_adds(ratio: float) -> float:
    """The multiply-adds per voxel and view, for voxels `ratio` times the pixel at the axis.

    It counts the detector rows that a voxel overlaps, and then the columns for each row of its height.
    """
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
