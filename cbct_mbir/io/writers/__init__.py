"""One file for each format of volume, behind one table. Each reads back what it writes."""

from pathlib import Path
from typing import Protocol

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading
from cbct_mbir.io.writers import hdf5, nifti, tiff
from cbct_mbir.io.writers.volume import StoredVolume


class VolumeFormat(Protocol):
    """What the module of a format offers."""

    def write(self, path: Path, volume: StoredVolume) -> None:
        """Write the file whole, or not at all."""

    def read(self, path: Path) -> StoredVolume:
        """Read a file of this format, whichever program wrote it."""


VOLUME_FORMATS: dict[str, VolumeFormat] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), hdf5),
    **dict.fromkeys((".tif", ".tiff"), tiff),
    **dict.fromkeys((".nii", ".nii.gz"), nifti),
}


def volume_format(path: Path) -> VolumeFormat:
    """The format that the name's ending stands for."""
    for suffix, module in VOLUME_FORMATS.items():
        if path.name.lower().endswith(suffix):
            return module
    raise InputError(f"{path}: a volume's name must end in one of {', '.join(VOLUME_FORMATS)}.")


def read_volume(path: Path) -> StoredVolume:
    """A volume in any format. A simulated scan gives its truth."""
    with reading(path):
        return volume_format(path).read(path)
