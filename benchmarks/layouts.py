"""Measures a job's time and memory from one scan, stored in several orders and chunks."""

import tempfile
from argparse import Namespace
from pathlib import Path

import h5py
import numpy as np
import tifffile

from benchmarks.jobs import run
from benchmarks.ours import Rows
from benchmarks.scans import write_job

SHAPE = (720, 512, 1024)  # 0.7 GiB of 16 bits
JOB = [
    *("-c", "job.yaml", "--backend=cpu", "--threads=1", "--memory=0.5"),
    *("--set=volume.shape=[4, 256, 256]", "--set=geometry.angles_deg={step: 0.5}"),
]


def compressed(chunks: tuple[int, ...] | bool):
    def write(path: Path, frames: np.ndarray) -> None:
        with h5py.File(path, "w") as file:
            file.create_dataset(
                "exchange/data", data=frames, chunks=chunks, compression="gzip", compression_opts=1
            )

    return write


# Each kind of file by views, and then in its other layouts: (name, axes, writer).
KINDS = {
    "a.h5": [
        ("HDF5 with gzip, a chunk for each view", None, compressed((1, *SHAPE[1:]))),
        ("HDF5 with gzip, chunks of two sinograms", None, compressed((SHAPE[0], 2, SHAPE[2]))),
        ("HDF5 with gzip, h5py's own chunks", None, compressed(True)),
    ],
    "a.npy": [
        ("NumPy, [view, row, column]", None, np.save),
        ("NumPy, [row, view, column]", (1, 0, 2), np.save),
        ("NumPy, [row, column, view]", (1, 2, 0), np.save),
    ],
    "a.tif": [
        ("TIFF, a page for each view", None, tifffile.imwrite),
        ("TIFF, a page for each sinogram", (1, 0, 2), tifffile.imwrite),
    ],
}


def layouts(_: Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        write_job(folder, *SHAPE, method="fdk")
        for name, ways in KINDS.items():
            usual = None
            for title, order, write in ways:
                with h5py.File(Path(folder, "scan.h5")) as file:
                    write(
                        Path(folder, name),
                        np.ascontiguousarray(file["exchange/data"][()].transpose(order or (0, 1, 2))),
                    )
                axes = [("view", "row", "column")[axis] for axis in order or range(3)]
                job = run(["reconstruct", name, *JOB, f"--set=scan.axes={axes}"], [], Path(folder, "v.h5"))
                usual = usual or job.cpu_seconds
                yield (
                    title,
                    f"{job.cpu_seconds / usual:.2f} times ({job.cpu_seconds:.0f} s), {job.peak_gib:.2f} GiB",
                )
