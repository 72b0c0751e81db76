"""Volumes as NIfTI-1. nibabel is slow to load, so it is imported when it is needed."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.reading import MM_PER_UNIT
from cbct_mbir.io.writers.volume import StoredVolume, read_notes


def write(path: Path, volume: StoredVolume) -> None:
    """Compressed if the name ends in .gz, with the record in a comment extension."""
    import nibabel

    # x, y and z are right-handed, as NIfTI's R, A and S are.
    affine = np.diag([*volume.grid.voxel_mm[::-1], 1.0])
    affine[:3, 3] = volume.grid.origin_mm[::-1]
    image = nibabel.Nifti1Image(volume.values.T, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", volume.notes().encode()))
    compress = path.suffix.lower() == ".gz"
    with (
        atomic_path(path) as temporary,
        gzip.open(temporary, "wb", compresslevel=1) if compress else temporary.open("wb") as file,
    ):
        image.to_stream(file)


def read(path: Path) -> StoredVolume:
    """Any NIfTI volume whose axes lie along R, A and S, in any order. Without units it is in mm."""
    import nibabel

    stored: Any = nibabel.load(path)
    texts = [extension.get_content() for extension in stored.header.extensions]
    comments = [text.decode(errors="replace") for text in texts if isinstance(text, bytes)]
    notes = next(filter(None, (read_notes(comment, path) for comment in comments)), {})
    image: Any = nibabel.as_closest_canonical(nibabel.squeeze_image(stored))
    affine = image.affine * MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
    voxel = np.diagonal(affine)[:3]
    if not np.allclose(affine[:3, :3], np.diag(voxel), atol=1e-4 * voxel.max()):
        raise InputError(f"{path} has oblique axes. Resample it first.")
    return StoredVolume.checked(
        path, image.get_fdata(dtype=np.float32).T, voxel[::-1], affine[2::-1, 3], notes
    )
