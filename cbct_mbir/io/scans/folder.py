"""A folder of numbered frames, or of stacks."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.claim import CLAIM
from cbct_mbir.io.configs.angles import ANGLE_FILE, read_angles
from cbct_mbir.io.formats.images import note_losses, read_image, read_plain_rows, read_stack
from cbct_mbir.io.reading import note_files
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.references import joined, with_references
from cbct_mbir.io.scans.series import (
    SHORTEST_SERIES,
    files_matching,
    flats_and_darks,
    frames_in,
    listed,
    longest_series,
    places_in_sequence,
    references_in,
)
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.rows import ByRows
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import RawScan, ReferenceFrames
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

SETTINGS_SUFFIXES = (".xtekct", ".yaml", ".ang", ".txt", ".csv", ".tlt", ".log", ".pca", ".pcp", ".pcr")


def image_frames(paths: list[Path], resources: ExitStack) -> ReferenceFrames:
    """The frames of these flat or dark files. A file of one frame is opened only while it is read."""

    def stack_in(path: Path) -> RawScan:
        with ExitStack() as own:
            if (stack := read_stack(path, own)).shape[0] == 1:
                return replace(stack, read=lambda _: read_image(path)[None])
            resources.enter_context(own.pop_all())
            return stack

    return joined(map(stack_in, paths))


def _frames(paths: list[Path], folder: Path, resources: ExitStack) -> RawScan:
    """Join image files into one stack of views.

    Many files of a few pages each hold repeated exposures, which are averaged. A few files of many pages each
    are parts of one stack.
    """
    note_files(*paths)
    first = read_stack(paths[0], resources)
    note_losses(paths[0])
    pages, rows, columns = first.shape

    def checked(frames: Array, path: Path | str) -> Array:
        if frames.shape[-2:] != (rows, columns):
            raise InputError(
                f"{path} has shape {frames.shape[-2:]}, but {paths[0].name} has {(rows, columns)}. "
                "Set scan.pattern."
            )
        return frames

    if pages > len(paths):
        parts = [first, *(read_stack(path, resources) for path in paths[1:])]
        views = [(part, slice(page, page + 1)) for part in parts for page in range(part.shape[0])]
        return RawScan(
            name=str(folder),
            shape=(len(views), rows, columns),
            read=lambda some: np.concatenate(
                [checked(part.read(page), part.name) for part, page in views[some]]
            ),
        )
    if pages > 1:
        warn(
            "Each file in %s has %d pages. They are taken as exposures of one view, and averaged. If they "
            "are different channels, save one of those alone.",
            folder,
            pages,
        )

    def frame(path: Path, wanted: slice) -> Array:
        alone = read_plain_rows(path, (rows, columns), wanted)
        return checked(read_image(path), path)[wanted] if alone is None else alone

    return RawScan(
        name=str(folder),
        shape=(len(paths), rows, columns),
        read=ByRows(
            lambda some, wanted: np.stack([frame(path, wanted) for path in paths[some]]), range(rows)
        ),
        places=places_in_sequence(paths, folder),
    )


def listed_angles(folder: Path, raw: RawScan) -> Doubles | None:
    """The angles from an angle file in the folder, or None if no such file matches the number of frames."""
    named = sorted(path for path in folder.iterdir() if ANGLE_FILE.fullmatch(path.name))
    for path in named if len(named) < SHORTEST_SERIES else ():  # so many are the frames themselves
        try:
            angles = read_angles(path)
        except InputError as error:
            warn("%s It is not used.", error)
            continue
        if raw.places is not None and len(angles) == raw.places[-1] + 1:
            angles = angles[raw.places]
        if len(angles) == raw.shape[0]:
            log.info("The angles are those of %s, unless geometry.angles_deg is given.", path)
            return angles
        warn("%s lists %d angles for %d frames, and is not used.", path, len(angles), raw.shape[0])
    return None


def read_folder(
    folder: Path,
    settings: ScanSettings,
    resources: ExitStack,
    own: list[Path] | None = None,
    *,
    is_corrected: bool = False,
) -> RawScan:
    """Read a folder's frames in numeric order, with the flats and darks among them.

    `own` lists the scan's frames, if a vendor's file has identified them. `is_corrected` says that the
    scanner has applied the flats and darks already, so they are used only if the config names them.
    """
    chosen = files_matching(folder, settings.pattern, "pattern") if settings.pattern else own
    flats, darks = flats_and_darks(folder, settings, None if is_corrected else partial(references_in, folder))
    references = {*flats, *darks}
    if not (candidates := [path for path in chosen or frames_in(folder) if path not in references]):
        raise InputError(
            f"{folder} holds no TIFF, PNG, BMP, JPEG, DICOM or text frames. For raw ones, set scan.raw."
        )
    paths = longest_series(candidates, folder)
    unused = set(folder.iterdir()) - set(paths) - references
    if strays := sorted(
        path.name
        for path in unused
        if path.is_file() and path.suffix.lower() not in (*SETTINGS_SUFFIXES, CLAIM)
    ):
        # Only an image that could have been a frame is a cause for concern.
        say = warn if unused.intersection(candidates) else log.info
        say("Not frames of the series, and left out of %s: %s.", folder, listed(strays))
    for kind, found in (("Flats", flats), ("Darks", darks)):
        if found:
            log.info("%s: %s.", kind, listed(sorted(path.name for path in found)))
    return with_references(
        _frames(paths, folder, resources), *(image_frames(kind, resources) for kind in (flats, darks))
    )


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Read any folder as a series of frames. This is the last reader to be tried."""
    if not path.is_dir():
        return None
    raw = read_folder(path, settings, resources)
    return ScanContents(layout="image folder", raw=replace(raw, angles_deg=listed_angles(path, raw)))


def pitch_factor(stated: Sequence[tuple[float, float]], shape: tuple[int, ...], path: Path) -> int | None:
    """The factor by which the frames were binned after their settings file was written, or None if unclear.

    `stated` lists the frame shapes that the file gives, and `shape` is the actual one.
    """
    if shape in stated or not all(stated[0]):
        return 1
    for rows, columns in filter(all, stated):
        factor = round(columns / shape[1])
        if factor > 1 and shape == (rows // factor, columns // factor):
            warn("%s describes frames %d times as fine as these, which are taken as binned.", path, factor)
            return factor
    warn(
        "%s describes frames of %d by %d, but these are %d by %d. If they were binned, set "
        "geometry.pixel_mm; if cropped, geometry.central_row.",
        *(path, *stated[0], *shape),
    )
    return None
