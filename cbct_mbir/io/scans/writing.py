"""Writing scans as HDF5, in the Data Exchange layout."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.config.dump import dump_config
from cbct_mbir.geometry import Grid
from cbct_mbir.io.results import open_output
from cbct_mbir.io.volumes.hdf5 import store_volume
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.settings import Config


def write_scan(
    path: Path,
    shape: tuple[int, int, int],
    chunks: Iterable[Array],
    angles_deg: Sequence[float] | None,
    config: Config,
    truth: tuple[Floats, Grid] | None = None,
    applied: Config | None = None,
    flat: Floats | None = None,
    dark: Floats | None = None,
    dtype: DTypeLike = np.float32,
) -> None:
    """Write a scan from `chunks` of consecutive views.

    `config` describes the frames as written, and `applied` the input that they were made from. `truth` is a
    simulation's true volume.
    """
    with open_output(path, config) as file:
        file["implements"] = "exchange"
        data = file.create_dataset("exchange/data", shape, dtype)
        data.attrs["axes"] = "theta:y:x"
        done = 0
        for chunk in chunks:
            data[done : done + len(chunk)] = chunk
            done += len(chunk)
        if angles_deg is not None:
            file["exchange/theta"] = angles_deg
            file["exchange/theta"].attrs["units"] = "degrees"
        for name, frame in (("data_white", flat), ("data_dark", dark)):
            if frame is not None:
                file[f"exchange/{name}"] = frame[None]
        if truth:
            store_volume(file.create_group("truth"), *truth)
        if applied:
            file.attrs["applied_config"] = dump_config(applied)
