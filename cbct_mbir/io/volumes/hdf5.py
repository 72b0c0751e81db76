"""Volumes as HDF5."""

import json
from pathlib import Path
from typing import IO, Any

import h5py

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.formats.hdf5 import open_hdf5, text
from cbct_mbir.io.reading import reading
from cbct_mbir.io.results import check_format, store_summary
from cbct_mbir.io.volumes.encoding import Capacity
from cbct_mbir.io.volumes.raw import write_raw
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.lazy_volume import Box, LazyVolume

CAPACITY = Capacity()


def _describe(dataset: h5py.Dataset, grid: Grid) -> None:
    dataset.attrs.update(voxel_mm=grid.voxel_mm, origin_mm=grid.origin_mm, units="1/mm")


def store_volume(group: h5py.Group, volume: Floats, grid: Grid) -> None:
    """Store a volume as the dataset `volume` of an HDF5 group, with its voxel size and origin."""
    _describe(group.create_dataset("volume", data=volume), grid)


def link_as_volume(group: h5py.Group, name: str, grid: Grid) -> None:
    """Make one of a group's datasets its `volume` too, so that the file opens as a volume."""
    group["volume"] = group[name]
    _describe(group["volume"], grid)


def lay_out(target: IO[bytes], volume: StoredVolume, padding: int) -> int:
    """Write all of the HDF5 file but the voxel values, and return their offset.

    The record goes into the root's attributes and /history. It follows the values, so needs no padding.
    """
    placed_at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    placed_at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    placed_at_once.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(target, "w") as file:
        dataset = file.create_dataset("volume", volume.grid.shape, volume.encoding.dtype, dcpl=placed_at_once)
        _describe(dataset, volume.grid)
        if volume.encoding.is_scaled:
            dataset.attrs.update(volume.encoding.record())
        file.attrs.update(volume.marks())
        store_summary(file, volume.summary)
        for name, values in volume.history.items():
            file[f"history/{name}"] = values
        return int(dataset.id.get_offset())


def write(path: Path, volume: StoredVolume) -> None:
    """Write a volume as HDF5."""
    write_raw(path, volume, lay_out)


def read(path: Path) -> StoredVolume:
    """Open an HDF5 volume. A simulated scan gives its true volume."""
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
        name, record["encoding"] = dataset.name, dict(dataset.attrs) if record else {}

        def read_box(box: Box) -> Any:
            with reading(path), open_hdf5(path) as again:
                return again[name][box]

        values = LazyVolume(dataset.shape, read_box) if dataset.ndim == 3 else dataset[()]
        return StoredVolume.checked(
            path, values, dataset.attrs["voxel_mm"], dataset.attrs.get("origin_mm"), record
        )
