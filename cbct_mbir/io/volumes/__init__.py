"""Volume formats: one module for each, and the tables that choose among them.

Each module reads back what it writes.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import check_output
from cbct_mbir.io.formats.dicom import is_dicom, is_slice, read_header
from cbct_mbir.io.reading import reading
from cbct_mbir.io.scans.series import lossless_images_in
from cbct_mbir.io.volumes import dicom, hdf5, metaimage, nifti, nrrd, ome_zarr, tiff, tiff_slices
from cbct_mbir.io.volumes.encoding import Capacity, check_capacity
from cbct_mbir.io.volumes.folders import RECORD_NAME, check_output_folder
from cbct_mbir.io.volumes.raw import LayOut
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings.output import WATER_PER_MM, OutputSettings

log = logging.getLogger(__name__)


class VolumeFormat(Protocol):
    """What each format's module provides. One that stores its numbers in one plain run adds `lay_out`."""

    CAPACITY: Capacity

    def write(self, path: Path, volume: StoredVolume) -> None:
        """Write the file in the volume's encoding, whole or not at all."""

    def read(self, path: Path) -> StoredVolume:
        """Read a file of this format, whichever program wrote it."""


VOLUME_FORMATS: dict[str, VolumeFormat] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5),
    **dict.fromkeys((".tif", ".tiff"), tiff),
    **dict.fromkeys((".nii", ".nii.gz"), nifti),
    ".nrrd": nrrd,
    ".mha": metaimage,
    **dict.fromkeys((".ome.zarr", ".zarr"), ome_zarr),
}
FOLDER_FORMATS: dict[str, VolumeFormat] = {"tiff-slices": tiff_slices, "dicom": dicom}
DETACHED_HEADERS: dict[str, VolumeFormat] = {".nhdr": nrrd, ".mhd": metaimage}  # are read, but not written


def volume_format(path: Path, folder_format: str | None = None) -> VolumeFormat:
    """The module for `folder_format` if that is given, or else for the path's suffix."""
    if folder_format:
        if folder_format not in FOLDER_FORMATS:
            raise InputError(f"The format {folder_format!r} is not one of {', '.join(FOLDER_FORMATS)}.")
        return FOLDER_FORMATS[folder_format]
    for suffix, module in VOLUME_FORMATS.items():
        if path.name.lower().endswith(suffix):
            return module
    raise InputError(
        f"{path}: a volume's name must end in one of {', '.join(VOLUME_FORMATS)}. For a folder of slices, "
        f"give --format {' or '.join(FOLDER_FORMATS)}."
    )


def lay_out_of(path: Path, folder_format: str | None, settings: OutputSettings) -> LayOut | None:
    """The `lay_out` function of an output's format, or None if it does not store plain float32 in 1/mm.

    The other outputs compress or convert the values, and may have to see them all before they write any.
    """
    module = volume_format(path, folder_format)
    is_plain = path.suffix.lower() != ".gz" and module.CAPACITY.stores_as_computed(settings)
    return getattr(module, "lay_out", None) if is_plain else None


def stored_bytes(grid: Grid, path: Path, folder_format: str | None, settings: OutputSettings) -> int:
    """An upper bound on the bytes that an output's voxel values take."""
    module = volume_format(path, folder_format)
    size = math.prod(grid.shape) * (module.CAPACITY.settled(settings).bits or 32) // 8
    return size * 4 // 3 if module is ome_zarr else size  # with its pyramid


def check_volume_path(path: Path, folder_format: str | None, *, force: bool, inputs: Sequence[Path]) -> None:
    """Refuse an unknown format, or a path that cannot be written or would replace something by accident."""
    is_folder = volume_format(path, folder_format) is ome_zarr or folder_format
    (check_output_folder if is_folder else check_output)(path, force=force, inputs=inputs)


def check_output_settings(path: Path, folder_format: str | None, settings: OutputSettings) -> None:
    """Refuse settings that an output's format cannot follow, and warn of units from an assumed water."""
    capacity = volume_format(path, folder_format).CAPACITY
    check_capacity(settings, capacity, path)
    if capacity.settled(settings).units != "hu":
        return
    if settings.water_per_mm:
        log.info("Hounsfield units take water as %g /mm.", settings.water_per_mm)
    else:
        warn(
            "The Hounsfield units are only approximate, since water is assumed to be %g /mm, as at 60 keV. "
            "Measure water on this scanner, and give it as output.water_per_mm.",
            WATER_PER_MM,
        )


def write_volume(path: Path, folder_format: str | None, volume: StoredVolume) -> None:
    """Write a volume in any format, with the window, bits and units that its config asks for."""
    module = volume_format(path, folder_format)
    module.write(path, volume.encoded_for(module.CAPACITY))


def _stored_format(path: Path) -> VolumeFormat:
    if not path.is_dir():
        path.stat()  # so that a missing folder is not refused for its name
        return DETACHED_HEADERS.get(path.suffix.lower()) or volume_format(path)
    if ome_zarr.is_in(path):
        return ome_zarr
    if tiff_slices.is_in(path):
        return tiff_slices
    if any(map(is_dicom, path.iterdir())):
        return dicom
    raise InputError(
        f"{path} holds no DICOM series, no OME-Zarr, and no TIFF slices with their {RECORD_NAME}."
    )


def open_volume(path: Path) -> StoredVolume:
    """Open a volume in any format.

    Its values stay in the file where the format allows. A simulated scan gives its true volume.
    """
    with reading(path):
        return _stored_format(path).read(path)


def read_volume(path: Path) -> StoredVolume:
    """Read a volume in any format, with all its values in memory."""
    volume = open_volume(path)
    return replace(volume, values=volume.loaded())


def is_own_volume(path: Path) -> bool:
    """Whether a file or folder holds a volume, in a format that could also hold a scan."""
    with reading(path):
        if path.is_dir():
            if ome_zarr.is_in(path):
                return True
            first = None if lossless_images_in(path) else next(filter(is_dicom, sorted(path.iterdir())), None)
            return tiff_slices.is_in(path) if first is None else is_slice(read_header(first))
        if path.suffix.lower() in (".nrrd", ".mha"):
            with path.open("rb") as file:
                return nrrd.RECORD_KEY.encode() in file.read(4096)
        return tiff.has_record(path)
