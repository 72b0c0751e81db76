"""Raw values, in one file or in a file for each frame. `scan.raw` says how they are laid out."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import note_files, reading
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.folder import SETTINGS_SUFFIXES, listed_angles, mean_frame
from cbct_mbir.io.scans.ordering import frames_of
from cbct_mbir.io.scans.series import (
    files_matching,
    flats_and_darks,
    longest_series,
    places_in_sequence,
    references_among,
)
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings
from cbct_mbir.settings.acquisition import AXES, RawLayout

SUFFIXES = (".raw", ".bin", ".dat", ".img")


def _mapped(path: Path, layout: RawLayout, count: int | None) -> Array:
    """Memory-map a raw file as [frame, row, column].

    A wrong shape or type would read as noise, so the file must hold a whole number of frames: `count`, if
    given.
    """
    with reading(path):
        size, frame = (
            path.stat().st_size - layout.header_bytes,
            math.prod(layout.shape[-2:]) * np.dtype(layout.dtype).itemsize,
        )
        if size <= 0 or size % frame or (count and size != count * frame):
            raise InputError(
                f"{path} holds {max(size, 0)} bytes after its header: {size / frame:.6g} frames of "
                f"{layout.shape[-2]} by {layout.shape[-1]} {layout.dtype}, not {count or 'a whole number'}. "
                "It is incomplete, or scan.raw is wrong."
            )
        return np.memmap(path, layout.dtype, "r", layout.header_bytes, (size // frame, *layout.shape[-2:]))


def _series(paths: list[Path], folder: Path, layout: RawLayout) -> RawScan:
    note_files(*paths)
    raw = RawScan(
        name=str(folder),
        shape=(len(paths), layout.shape[-2], layout.shape[-1]),
        read=lambda views: np.stack([_mapped(path, layout, 1)[0] for path in paths[views]]),
        places=places_in_sequence(paths, folder),
    )
    raw.read(slice(0, 1))
    return replace(raw, angles_deg=listed_angles(folder, raw))


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Read raw frames as `scan.raw` describes them.

    Flats and darks have the frames' layout. In a folder, they are recognised by their names.
    """
    if not (layout := settings.raw):
        if path.is_file() and path.suffix.lower() in SUFFIXES and not h5py.is_hdf5(path):
            raise InputError(
                f"{path} does not say how it is laid out. Set scan.raw, as in "
                f"{{shape: [rows, columns], dtype: uint16, header_bytes: 0}}."
            )
        return None
    folder = path if path.is_dir() else path.parent
    files = (
        [
            each
            for each in sorted(path.iterdir())
            if each.is_file() and each.name[0] != "." and each.suffix.lower() not in SETTINGS_SUFFIXES
        ]
        if path.is_dir()
        else []
    )
    flats, darks = flats_and_darks(folder, settings, partial(references_among, files))
    array = None
    if path.is_dir():
        chosen = files_matching(path, settings.pattern, "pattern") if settings.pattern else files
        if not (frames := [each for each in chosen if each not in (*flats, *darks)]):
            raise InputError(f"{path} holds no frames.")
        paths = longest_series(frames, path)
    else:
        paths = [path]
    if len(paths) > 1:
        raw = _series(paths, path, layout)
    else:
        array = _mapped(paths[0], layout, layout.shape[0] if len(layout.shape) == 3 else None)
        raw = frames_of(array, str(path))
    axes = AXES if array is None else settings.axes or AXES
    flat, dark = (
        mean_frame([frames_of(_mapped(each, layout, None), str(each), axes) for each in kind])
        for kind in (flats, darks)
    )
    return ScanContents(layout="raw", raw=replace(raw, flat=flat, dark=dark), array=array)
