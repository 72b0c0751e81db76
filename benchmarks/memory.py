"""Measures peak memory on several ranks, against the planned figure."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.commands import JOB, mpiexec
from benchmarks.jobs import run
from benchmarks.ours import Rows
from benchmarks.scans import write_job
from cbct_mbir.io.configs.layers import user_layers
from cbct_mbir.io.scans.opening import open_scan
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.runtime.communicator import Communicator

GIB = 2**30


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
