"""Conversion from LPS (left, posterior, superior), in which NRRD, MetaImage and DICOM place a volume.

Our x, y and z are right, anterior and superior, so x and y change sign.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.placed import PlacedImage
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.lazy_volume import LazyVolume

SIGNS = np.array([-1.0, -1.0, 1.0])  # of x, y and z


def as_volume(
    image: PlacedImage, path: Path, record: Mapping[str, Any], values: LazyVolume | None = None
) -> StoredVolume:
    """Convert an LPS image to a volume in our axes.

    Its axes must lie along L, P and S, in any order and direction. `values`, if given, replace
    `image.values`.
    """
    if image.spacing is None:
        raise InputError(f"{path} states no voxel size.")
    lacking = 3 - image.values.ndim
    values, directions = values or LazyVolume.of(image.values[*[None] * lacking]), np.eye(3)
    directions[: 3 - lacking, : 3 - lacking] = image.directions
    steps = directions * np.pad(image.spacing, (0, lacking), "edge")[:, None] * SIGNS
    stored_axes = np.abs(directions).argmax(axis=0)  # that run along x, y and z
    if not np.allclose(np.abs(directions[stored_axes]), np.eye(3), atol=1e-4):
        raise InputError(f"{path} has oblique axes. Resample it first.")
    voxel = np.diag(steps[stored_axes])
    forwards = values.oriented((2 - stored_axes[::-1]).tolist(), (voxel[::-1] < 0).tolist())
    origin = np.pad(image.origin, (0, lacking)) * SIGNS + np.minimum(voxel, 0) * np.subtract(
        forwards.shape[::-1], 1
    )
    return StoredVolume.checked(path, forwards, np.abs(voxel)[::-1], origin[::-1], record)
