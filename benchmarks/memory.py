"""Measures peak memory: against the planned figure on several ranks, and for a volume larger than memory."""

import json
import math
import tempfile
from argparse import Namespace
from pathlib import Path

import h5py
import numpy as np

from benchmarks.commands import JOB, mpiexec
from benchmarks.jobs import run
from benchmarks.ours import Rows
from cbct_mbir.io.configs.layers import user_layers
from cbct_mbir.io.scans.opening import open_scan
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.memory import machine_bytes

GIB, PITCH_MM, AIR = 2**30, 0.1, 20000


def write_job(
    folder: str, views: int, rows: int, columns: int, gain_error: float = 0.0, **settings: object
) -> None:
    """Write a config and a noisy scan of a ball in a long cylinder.

    The cone is 14 degrees if the detector is square. `gain_error` is the spread of the pixels' gains.
    """
    orbit, radius = 2 * columns * PITCH_MM, 0.2 * columns * PITCH_MM
    up, across = np.ix_(*((np.arange(count) - (count - 1) / 2) * PITCH_MM for count in (rows, columns)))

    def chords(offset: np.ndarray, size: float) -> np.ndarray:
        return 2 * np.sqrt(np.maximum(size**2 - (orbit * offset / np.hypot(offset, 2 * orbit)) ** 2, 0))

    paths = chords(across, radius) * np.hypot(1, up / np.hypot(across, 2 * orbit))
    mean = (AIR * np.exp(-(paths + chords(np.hypot(up, across), radius / 2)) * 0.6 / radius)).astype("f4")
    rng = np.random.default_rng(0)
    mean *= 1 + gain_error * np.random.default_rng(1).standard_normal(mean.shape, "f4")
    with h5py.File(Path(folder, "scan.h5"), "w") as file:
        file["exchange/theta"] = np.arange(views) * 360 / views
        frames = file.create_dataset("exchange/data", (views, rows, columns), "u2")
        for view in range(views):
            frames[view] = mean + np.sqrt(mean) * rng.standard_normal(mean.shape, "f4")
    config = {
        "geometry": {"source_to_axis_mm": orbit, "source_to_detector_mm": 2 * orbit, "pixel_mm": PITCH_MM},
        "scan": {"air_level": AIR},
        "system": {"photons_per_count": 1, "detector_blur_fwhm_mm": PITCH_MM},
        "reconstruction": settings,
    }
    Path(folder, "job.yaml").write_text(json.dumps(config))


def planned_gib(folder: str, count: int) -> float:
    ranks = Communicator()
    ranks.size = count
    with open_scan(Path(folder, "scan.h5"), user_layers([Path(folder, "job.yaml")])) as source:
        return Planner.of(source.raw, source.config, ranks).bytes_needed() / GIB


def ranks(_: Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        write_job(folder, 48, 256, 448, method="correlated", tolerance=0, max_iterations=2)
        for count in (1, 2, 4):
            job = run(JOB, [], Path(folder, "v.h5"), launcher=mpiexec(count))
            volume = job.volume()
            if count == 1:
                alone = volume
            difference = np.linalg.norm(volume - alone) / np.linalg.norm(alone)
            yield (
                f"{job.summary['shape']} on {count} ranks: peak GiB, planned GiB, difference",
                f"{job.peak_gib:.2f}, {planned_gib(folder, count):.2f}, {difference:.1g}",
            )


def larger_than_memory(options: Namespace) -> Rows:
    """Measure FDK of a volume larger than the machine's memory.

    It is written under `out`, since the temporary folder may itself be in memory.
    """
    side = math.ceil((1.25 * machine_bytes() / 4) ** (1 / 3) / 100) * 100
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as folder:
        write_job(folder, options.views, side, side, method="fdk")
        job = run(JOB, [], Path(folder, "v.h5"))
        summary, size = job.summary, 4 * math.prod(job.summary["shape"]) / GIB
        Path(folder, "v.png").replace("out/larger-than-memory.png")
    yield (
        f"FDK of {summary['shape']} from {options.views} views: GiB, slabs, minutes, peak GiB",
        f"{size:.1f}, {summary['slabs']}, {job.seconds / 60:.1f}, {job.peak_gib:.1f}",
    )
