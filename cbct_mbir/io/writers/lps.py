"""NRRD, MetaImage and DICOM place a volume in LPS. Our x, y and z are R, A and S, so x and y change sign."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.placed import PlacedImage
from cbct_mbir.io.writers.volume import StoredVolume

SIGNS = np.array([-1.0, -1.0, 1.0])  # of x, y and z


def as_volume(image: PlacedImage, path: Path, record: Mapping[str, Any]) -> StoredVolume:
    """From an image whose axes lie along L, P and S, in any order and sense."""
    if image.spacing is None:
        raise InputError(f"{path} states no voxel size.")
    lacking = 3 - image.values.ndim
    values, directions = image.values.reshape((1,) * lacking + image.values.shape), np.eye(3)
    directions[: 3 - lacking, : 3 - lacking] = image.directions
    steps = directions * np.pad(image.spacing, (0, lacking), "edge")[:, None] * SIGNS
    stored_axes = np.abs(directions).argmax(axis=0)  # that run along x, y and z
    if not np.allclose(np.abs(directions[stored_axes]), np.eye(3), atol=1e-4):
        raise InputError(f"{path} has oblique axes. Resample it first.")
    values, voxel = values.T.transpose(stored_axes), np.diag(steps[stored_axes])
    origin = np.pad(image.origin, (0, lacking)) * SIGNS + np.minimum(voxel, 0) * np.subtract(values.shape, 1)
    forwards = np.flip(values, tuple(np.flatnonzero(voxel < 0)))
    return StoredVolume.checked(
        path, np.array(forwards.T, np.float32, order="C"), np.abs(voxel)[::-1], origin[::-1], record
    )
