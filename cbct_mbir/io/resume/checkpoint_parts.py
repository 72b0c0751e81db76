"""Stores a checkpoint's volumes: in the checkpoint for one process, or in a part file for each rank.

Parts get new names at each save, and the checkpoint that lists them is replaced last, so a save is atomic.
"""

import glob
import json
from collections.abc import Collection
from pathlib import Path

import h5py
import numpy as np

from cbct_mbir.recon.solve.state import VOLUMES, SolverState
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.threads import within


def part_path(checkpoint: Path, token: str, rank: int) -> Path:
    """The file of one rank's planes. `token` is eight characters, new for each set of parts."""
    return checkpoint.with_name(f"{checkpoint.name}.{token}.part{rank}")


def remove_parts(checkpoint: Path, kept: Collection[str] = ()) -> None:
    """Delete a checkpoint's parts but those `kept`, and any that a rank was writing when it was killed."""
    name = glob.escape(checkpoint.name)
    for pattern in (
        f"{name}.????????.part[0-9]*",
        f".{name}.????????.part[0-9]*",
        f".{name}.????????.partial",
    ):
        for path in checkpoint.parent.glob(pattern):
            if path.name not in kept:
                path.unlink(missing_ok=True)


def store_volumes(file: h5py.File, state: SolverState) -> None:
    """Write this process's planes of the state's volumes."""
    for name in VOLUMES:
        file[name] = on_host(getattr(state, name))


def _parts(file: h5py.File) -> list[tuple[str, int]]:
    """The file name and the number of planes of each part. An empty name is the checkpoint itself."""
    return json.loads(file["parts"][()]) if "parts" in file else [("", len(file["volume"]))]


def stored_shape(file: h5py.File) -> tuple[int, ...]:
    """The shape of the whole volumes in a checkpoint."""
    return tuple(file["shape"][()].tolist() if "parts" in file else file["volume"].shape)


def read_planes(checkpoint: Path, file: h5py.File, name: str, planes: slice) -> Floats:
    """Read some planes of one volume, from however many parts hold them."""
    volume, first = np.empty((planes.stop - planes.start, *stored_shape(file)[1:]), np.float32), 0
    for part, count in _parts(file):
        held = slice(first, first := first + count)
        if (wanted := within(planes, held)).stop > wanted.start:
            with h5py.File(checkpoint.with_name(part) if part else checkpoint, "r") as source:
                source[name].read_direct(volume, wanted, within(held, planes))
    return volume
