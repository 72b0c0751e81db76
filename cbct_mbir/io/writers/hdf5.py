"""Volumes as HDF5."""

import json
from pathlib import Path
from typing import Any

import h5py

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.hdf5 import open_hdf5, text
from cbct_mbir.io.results import check_format, open_output, store_summary
from cbct_mbir.io.writers.volume import StoredVolume
from cbct_mbir.runtime.arrays import Floats


def store_volume(group: h5py.Group, volume: Floats, grid: Grid) -> None:
    """As the dataset `volume` of any group, with its voxel size and origin."""
    group["volume"] = volume
    group["volume"].attrs.update(voxel_mm=grid.voxel_mm, origin_mm=grid.origin_mm, units="1/mm")


def write(path: Path, volume: StoredVolume) -> None:
    """The record goes into the root's attributes and /history."""
    with open_output(path, volume.config) as file:
        store_volume(file, volume.values, volume.grid)
        store_summary(file, volume.summary)
        for name, values in volume.history.items():
            file[f"history/{name}"] = values


def read(path: Path) -> StoredVolume:
    """A simulated scan gives its truth."""
    with open_hdf5(path) as file:
        record: dict[str, Any] = {}
        if check_format(file.attrs, path):
            record = {
                "config": text(file.attrs["config"]),
                "summary": json.loads(file.attrs.get("summary", "{}")),
                "history": {name: values[()] for name, values in file.get("history", {}).items()},
            }
        dataset = file.get("volume", file.get("truth/volume"))
        if dataset is None or "voxel_mm" not in dataset.attrs:
            raise InputError(f"{path} has no /volume with a voxel_mm attribute. Is it a scan?")
        return StoredVolume.checked(
            path, dataset[()], dataset.attrs["voxel_mm"], dataset.attrs.get("origin_mm"), record
        )
