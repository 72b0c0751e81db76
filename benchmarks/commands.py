"""Measures how whole processes scale with threads, MPI ranks and the number of views."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.jobs import run
from benchmarks.ours import Rows
from benchmarks.workloads import CONE
from tests import oracle

GEOMETRY = {"source_to_axis_mm": 600, "source_to_detector_mm": 1180, "pixel_mm": CONE.pixel}
JOB = ["reconstruct", "scan.h5", "-c", "job.yaml", "--backend=cpu"]


def mpiexec(count: int) -> list:
    return [os.environ.get("MPIEXEC", Path(sys.executable).with_name("mpiexec")), "-n", str(count)]


def scaling(_: Namespace) -> Rows:
    def seconds(launcher: list, threads: int) -> float:
        return float(
            subprocess.check_output([*launcher, sys.executable, "-m", "benchmarks.iteration", str(threads)])
        )

    one, threads, ranks = (seconds(*how) for how in (([], 1), ([], 2), (mpiexec(2), 1)))
    yield "Iterations on two threads against one", f"{one / threads:.2f} times"
    yield "Iterations on two MPI ranks against one", f"{one / ranks:.2f} times"


def growth(_: Namespace) -> Rows:
    frame = (3e4 * np.exp(-0.02 * replace(CONE, views=1, rows=256, columns=256).chords())).astype("u2")

    def cost(folder: str, views: int) -> tuple[float, float]:
        frames = np.broadcast_to(frame, (views, 256, 256))
        oracle.write_scan(Path(folder, "scan.h5"), frames, replace(CONE, views=views).degrees, "u2")
        job = run([*JOB, "--threads=1"], [], Path(folder, "v.h5"))
        return job.cpu_seconds, job.peak_gib

    with tempfile.TemporaryDirectory() as folder:
        config = {"geometry": GEOMETRY, "reconstruction": {"method": "fdk"}}
        Path(folder, "job.yaml").write_text(json.dumps(config))
        seconds, memory = np.divide(cost(folder, 3600), cost(folder, 360))
    yield "FDK of 3600 views of 256 x 256 over 360: time, memory", f"{seconds:.1f}, {memory:.2f} times"
