"""Volumes as NIfTI-1. nibabel is slow to load, so it is imported when it is needed."""

import gzip
from pathlib import Path
from typing import IO, Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.reading import MM_PER_UNIT, reading
from cbct_mbir.io.volumes.encoding import Capacity
from cbct_mbir.io.volumes.raw import Envelope
from cbct_mbir.io.volumes.volume import StoredVolume, read_notes, rescaled
from cbct_mbir.runtime.lazy_volume import Box, LazyVolume

CAPACITY = Capacity(shows_window=True)


def lay_out(file: IO[bytes], volume: StoredVolume, padding: int) -> int:
    """Write the NIfTI header, and return the offset of the values. The record is a comment extension."""
    import nibabel

    # x, y and z are right-handed, as NIfTI's R, A and S are.
    affine = np.diag([*volume.grid.voxel_mm[::-1], 1.0])
    affine[:3, 3] = volume.grid.origin_mm[::-1]
    encoding = volume.encoding
    blank = np.broadcast_to(np.zeros((), encoding.dtype), volume.grid.shape[::-1])
    image = nibabel.Nifti1Image(blank, affine, nibabel.Nifti1Header(endianness="<"), dtype=blank.dtype)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(encoding.slope, encoding.intercept)
    if encoding.window_per_mm:
        image.header["cal_min"], image.header["cal_max"] = map(encoding.in_units, encoding.window_per_mm)
    image.header.extensions.append(
        nibabel.nifti1.Nifti1Extension("comment", volume.notes().encode() + b" " * padding)
    )
    image.header.write_to(file)
    return int(image.header.get_data_offset())


def write(path: Path, volume: StoredVolume) -> None:
    """Write a volume as NIfTI, compressed if the name ends in .gz."""
    compress = path.suffix.lower() == ".gz"
    with (
        atomic_path(path) as temporary,
        gzip.open(temporary, "wb", compresslevel=1) if compress else temporary.open("wb") as file,
    ):
        Envelope.of(lay_out, volume).write_with(volume, file)


def read(path: Path) -> StoredVolume:
    """Read any NIfTI volume whose axes lie along R, A and S, in any order. The default unit is mm."""
    import nibabel

    stored: Any = nibabel.load(
        path, mmap=False, keep_file_open=True
    )  # so that a compressed one is unpacked once
    texts = [extension.get_content() for extension in stored.header.extensions]
    comments = [text.decode(errors="replace") for text in texts if isinstance(text, bytes)]
    notes = next(filter(None, (read_notes(comment, path) for comment in comments)), {})
    image: Any = nibabel.as_closest_canonical(nibabel.squeeze_image(stored))
    affine = image.affine * MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
    voxel = np.diagonal(affine)[:3]
    if not np.allclose(affine[:3, :3], np.diag(voxel), atol=1e-4 * voxel.max()):
        raise InputError(f"{path} has oblique axes. Resample it first.")

    def read_box(box: Box) -> Any:
        with reading(path):
            return image.dataobj[box[::-1]].T

    values = (
        LazyVolume(image.shape[::-1], read_box) if image.ndim == 3 else image.get_fdata(dtype=np.float32).T
    )
    notes = rescaled(notes, 1, 0)  # nibabel has applied the scale
    return StoredVolume.checked(path, values, voxel[::-1], affine[2::-1, 3], notes)
