"""Volumes as HDF5, ImageJ TIFF or NIfTI, by suffix."""

import gzip
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import ArrayLike

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.hdf5 import open_hdf5, reading
from cbct_mbir.io.results import check_format, open_output, provenance, store_summary
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.settings import Config

FORMATS = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".nii": "nifti",
    ".nii.gz": "nifti",
}
MM_PER_UNIT = {
    "mm": 1.0,
    "cm": 10.0,
    "meter": 1e3,
    "um": 1e-3,
    "micron": 1e-3,
    "\\u00B5m": 1e-3,
    "unknown": 1.0,
}


def volume_format(path: Path) -> str:
    for suffix, name in FORMATS.items():
        if path.name.lower().endswith(suffix):
            return name
    raise InputError(f"{path}: a volume's name must end in one of {', '.join(FORMATS)}.")


def store_volume(group: h5py.Group, volume: Floats, grid: Grid) -> None:
    group["volume"] = volume
    group["volume"].attrs.update(voxel_mm=grid.voxel_mm, origin_mm=grid.origin_mm, units="1/mm")


def write_volume(
    path: Path,
    volume: Floats,
    grid: Grid,
    config: Config,
    summary: Mapping[str, Any],
    history: Mapping[str, ArrayLike],
) -> None:
    kind = volume_format(path)
    if kind == "hdf5":
        with open_output(path, config) as file:
            store_volume(file, volume, grid)
            store_summary(file, summary)
            for name, values in history.items():
                file[f"history/{name}"] = values
        return
    curves = {name: np.asarray(values).tolist() for name, values in history.items()}
    notes = json.dumps(
        {**provenance(config), "origin_mm": grid.origin_mm, "summary": summary, "history": curves}
    )
    with atomic_path(path) as temporary:
        if kind == "tiff":
            _write_tiff(temporary, volume, grid, notes)
        else:
            _write_nifti(temporary, volume, grid, notes, compress=path.suffix.lower() == ".gz")


def _write_tiff(path: Path, volume: Floats, grid: Grid, notes: str) -> None:
    dz, dy, dx = grid.voxel_mm
    metadata = {"axes": "ZYX", "spacing": dz, "unit": "mm", "Info": notes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # past 4 GiB it indexes one page only, as ImageJ itself does
        tifffile.imwrite(path, volume, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata)


def _write_nifti(path: Path, volume: Floats, grid: Grid, notes: str, *, compress: bool) -> None:
    import nibabel

    # x, y and z are right-handed, as NIfTI's R, A and S are.
    affine = np.diag([*grid.voxel_mm[::-1], 1.0])
    affine[:3, 3] = grid.origin_mm[::-1]
    image = nibabel.Nifti1Image(volume.T, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", notes.encode()))
    with gzip.open(path, "wb", compresslevel=1) if compress else path.open("wb") as file:
        image.to_stream(file)


def read_volume(path: Path) -> tuple[Floats, Grid]:
    """As [z, y, x]. A simulated scan gives its truth."""
    read = {"hdf5": _read_hdf5, "tiff": _read_tiff, "nifti": _read_nifti}[volume_format(path)]
    with reading(path):
        values, voxel, origin = read(path)
        volume = as_floats(values[None] if values.ndim == 2 else values)
        voxel = np.broadcast_to(np.asarray(voxel, float), 3)
        if volume.ndim != 3 or not volume.size or not np.all(voxel > 0):
            raise InputError(
                f"{path} is not a volume: its shape is {volume.shape} and its voxel size {voxel}."
            )
        center = np.zeros(3) if origin is None else origin + (np.array(volume.shape) - 1) / 2 * voxel
    return volume, Grid(shape=volume.shape, voxel_mm=tuple(voxel.tolist()), center_mm=tuple(center.tolist()))


def _read_hdf5(path: Path) -> tuple[Any, Any, Any]:
    with open_hdf5(path) as file:
        check_format(file.attrs, path)
        dataset = file.get("volume", file.get("truth/volume"))
        if dataset is None or "voxel_mm" not in dataset.attrs:
            raise InputError(f"{path} has no /volume with a voxel_mm attribute. Is it a scan?")
        return dataset[()], dataset.attrs["voxel_mm"], dataset.attrs.get("origin_mm")


def _read_tiff(path: Path) -> tuple[Any, Any, Any]:
    with tifffile.TiffFile(path) as file:
        metadata = file.imagej_metadata or {}
        if metadata.get("unit") not in MM_PER_UNIT:
            raise InputError(
                f"{path} has no scale. Set one in Fiji (Image > Properties), in mm, and save it again."
            )
        across, down = file.pages.first.resolution
        voxel = np.array([metadata.get("spacing", 1.0), 1 / down, 1 / across]) * MM_PER_UNIT[metadata["unit"]]
        notes = (
            json.loads(info) if (info := str(metadata.get("Info"))).startswith('{"format_version"') else {}
        )
        check_format(notes, path)
        return file.asarray(), voxel, notes.get("origin_mm")


def _read_nifti(path: Path) -> tuple[Any, Any, Any]:
    import nibabel

    image: Any = nibabel.as_closest_canonical(nibabel.squeeze_image(nibabel.load(path)))
    affine = image.affine * MM_PER_UNIT[image.header.get_xyzt_units()[0]]
    voxel = np.diagonal(affine)[:3]
    if not np.allclose(affine[:3, :3], np.diag(voxel), atol=1e-4 * voxel.max()):
        raise InputError(f"{path} has oblique axes. Resample it first.")
    return image.get_fdata(dtype=np.float32).T, voxel[::-1], affine[2::-1, 3]
