"""Volumes as OME-Zarr: a pyramid of compressed chunks, for napari and Fiji.

It is written in version 0.4, on Zarr's format 2, which more viewers read than any later one. zarr writes the
arrays. The few lines of OME's metadata are ours, since the libraries for those bring Dask and much else.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.reading import MM_PER_UNIT, reading
from cbct_mbir.io.results import check_format
from cbct_mbir.io.volumes.encoding import Capacity, Encoding, Window
from cbct_mbir.io.volumes.folders import atomic_folder
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array
from cbct_mbir.runtime.lazy_volume import Box, LazyVolume, Voxels, binned
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.threads import split_range

CAPACITY = Capacity(shows_window=True)
RECORD_KEY = "cbct_mbir"
CHUNK = (64, 128, 128)
SLAB_SHARE = 1 / 16  # of the memory, for the slices that one layer of chunks is made from
COARSEST = 128  # the pyramid ends at a level with no longer side
COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}


def _halving(grid: Grid) -> tuple[int, int, int]:
    """The binning to the next level. An axis with long voxels waits until the others have caught up."""
    finest = min((size for size, n in zip(grid.voxel_mm, grid.shape, strict=True) if n > 1), default=0)
    z, y, x = (1 + (n > 1 and size < 1.5 * finest) for size, n in zip(grid.voxel_mm, grid.shape, strict=True))
    return z, y, x


def _pyramid(grid: Grid) -> list[Grid]:
    """The levels' grids, finest first. There are at least two, unless the volume is one voxel."""
    grids = [grid]
    while max(grids[-1].shape) > (COARSEST if len(grids) > 1 else 1):
        grids.append(grids[-1].binned(_halving(grids[-1])))
    return grids


def _write_level(group: Any, name: str, values: Voxels, encoding: Encoding) -> tuple[LazyVolume, Window]:
    """Write one level from values in 1/mm, a layer of chunks at a time.

    Returns the level as it was stored, and the range of its finite numbers.
    """
    room = SLAB_SHARE * available_bytes() / (FLOAT_BYTES * math.prod(values.shape[1:]))
    depth = min(CHUNK[0], 2 ** int(math.log2(max(room, 1))))
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=encoding.dtype,
        chunks=tuple(map(min, (depth, *CHUNK[1:]), values.shape)),
        chunk_key_encoding={"name": "v2", "separator": "/"},
        compressors=COMPRESSOR,
        fill_value=0,
        config={"write_empty_chunks": True},  # so that a chunk which is missing was lost
    )
    limits: list[float] = []
    for slices in split_range(values.shape[0], depth):
        array[slices] = planes = np.stack([encoding.stored(plane) for plane in values[slices]])
        for finite in (plane[np.isfinite(plane)] for plane in planes):
            limits += [float(finite.min()), float(finite.max())] if finite.size else []
    written = LazyVolume(values.shape, lambda box: encoding.per_mm(array[box]))
    return written, (min(limits, default=0), max(limits, default=0))


def _metadata(name: str, grids: list[Grid], volume: StoredVolume, ranges: list[Window]) -> dict[str, Any]:
    levels = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": list(grid.voxel_mm)},
                {"type": "translation", "translation": list(grid.origin_mm)},
            ],
        }
        for index, grid in enumerate(grids)
    ]
    axes = [{"name": axis, "type": "space", "unit": "millimeter"} for axis in "zyx"]
    (least, greatest), (start, end) = ranges[0], ranges[-1]  # the coarsest level has no outliers
    end = end if end > start else start + 1
    if volume.encoding.window_per_mm:
        start, end = map(volume.encoding.level, volume.encoding.window_per_mm)
    window = {"start": start, "end": end, "min": min(least, start), "max": max(greatest, end)}
    return {
        "multiscales": [{"version": "0.4", "name": name, "axes": axes, "datasets": levels, "type": "mean"}],
        "omero": {"channels": [{"label": name, "color": "FFFFFF", "active": True, "window": window}]},
        RECORD_KEY: json.loads(volume.notes()),
    }


def write(path: Path, volume: StoredVolume) -> None:
    """Write the volume, and then each coarser level as the block means of the one before."""
    import zarr

    grids, values, ranges = _pyramid(volume.grid), volume.values, []
    with atomic_folder(path) as folder:
        group = zarr.open_group(zarr.storage.LocalStore(folder), mode="w", zarr_format=2)
        for index, grid in enumerate(grids):
            written, limits = _write_level(group, str(index), values, volume.encoding)
            values = binned(written, _halving(grid))
            ranges.append(limits)
        group.attrs.update(_metadata(path.name.partition(".")[0], grids, volume, ranges))


def is_in(folder: Path) -> bool:
    """Whether the folder is a Zarr group."""
    return (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()


def _placement(image: dict[str, Any], path: Path) -> tuple[Array, Array]:
    """The finest level's voxel size and origin in mm, along its last three axes."""
    axes = image.get("axes", [])[-3:]
    if [axis["name"].lower() for axis in axes if isinstance(axis, dict)] != list("zyx"):
        raise InputError(f"{path} is not a volume of OME-Zarr 0.4 or 0.5 whose last axes are z, y and x.")
    if unknown := [axis.get("unit") for axis in axes if axis.get("unit") not in MM_PER_UNIT]:
        raise InputError(f"{path} has axes in the unit {unknown[0]}, so its voxel size is not known.")
    voxel, origin = np.ones(3), np.zeros(3)
    steps = [*image["datasets"][0]["coordinateTransformations"], *image.get("coordinateTransformations", ())]
    for step in steps:
        scale = step.get("scale", [1, 1, 1])[-3:]
        voxel, origin = voxel * scale, origin * scale + step.get("translation", [0, 0, 0])[-3:]
    to_mm = np.array([MM_PER_UNIT[axis["unit"]] for axis in axes])
    return voxel * to_mm, origin * to_mm


def read(path: Path) -> StoredVolume:
    """Open the finest level of any OME-Zarr image that has one channel and one time point."""
    import zarr

    group = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    attributes: Any = dict(group.attrs)
    if not (images := attributes.get("ome", attributes).get("multiscales")):
        raise InputError(f"{path} is a Zarr group, but no OME-Zarr image: it lists no multiscales.")
    record = attributes.get(RECORD_KEY, {})
    is_ours = check_format(record, path)
    array: Any = group[images[0]["datasets"][0]["path"]]
    voxel, origin = _placement(images[0], path)
    if math.prod(array.shape[:-3]) != 1:
        raise InputError(f"{path} has several channels or time points, and a volume has one of each.")
    if is_ours and array.nchunks_initialized < array.nchunks:
        raise InputError(f"{path} was written with {array.nchunks} chunks, and some are missing.")

    def read_box(box: Box) -> Any:
        with reading(path):
            return array[(0,) * (array.ndim - 3) + box]

    return StoredVolume.checked(path, LazyVolume(array.shape[-3:], read_box), voxel, origin, record)
