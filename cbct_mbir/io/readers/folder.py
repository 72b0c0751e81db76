"""A folder of numbered frames, or of stacks."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.angles import ANGLE_FILE, read_angles
from cbct_mbir.io.images import read_image, read_stack
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.readers.series import (
    files_matching,
    flats_and_darks,
    images_in,
    listed,
    longest_series,
    places_in_sequence,
    references_in,
)
from cbct_mbir.io.reading import note_files
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

SETTINGS_SUFFIXES = (".xtekct", ".yaml", ".ang", ".txt", ".csv", ".tlt", ".log", ".pca", ".pcp", ".pcr")


def mean_frame(stacks: Iterable[RawScan]) -> Floats | None:
    """The mean of every frame in these stacks. None if there are none, or all are zero."""
    total: Doubles = np.zeros(())
    count, first = 0, ""
    for stack in stacks:
        if count and stack.shape[1:] != total.shape:
            raise InputError(f"{stack.name} has shape {stack.shape[1:]}, but {first} has {total.shape}.")
        first = first or Path(stack.name).name
        for view in range(stack.shape[0]):
            total, count = total + stack.read(slice(view, view + 1))[0], count + 1
    return (total / count).astype(np.float32) if total.any() else None


def mean_image(paths: list[Path]) -> Floats | None:
    """`mean_frame` of image files, of which one is open at a time."""

    def stacks() -> Iterator[RawScan]:
        for path in paths:
            with ExitStack() as resources:
                yield read_stack(path, resources)

    return mean_frame(stacks())


def _frames(paths: list[Path], folder: Path, resources: ExitStack) -> RawScan:
    """Many files with a few pages each are repeated exposures. A few with many pages are parts of a stack."""
    note_files(*paths)
    first = read_stack(paths[0], resources)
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
        log.warning(
            "Each file in %s has %d pages. They are taken as exposures of one view, and averaged.",
            folder,
            pages,
        )
    return RawScan(
        name=str(folder),
        shape=(len(paths), rows, columns),
        read=lambda some: np.stack([checked(read_image(path), path) for path in paths[some]]),
        places=places_in_sequence(paths, folder),
    )


def listed_angles(folder: Path, raw: RawScan) -> Doubles | None:
    """From a file of angles among the frames, if there is one that fits them."""
    for path in sorted(path for path in folder.iterdir() if ANGLE_FILE.fullmatch(path.name)):
        try:
            angles = read_angles(path)
        except InputError as error:
            log.warning("%s It is not used.", error)
            continue
        if raw.places is not None and len(angles) == raw.places[-1] + 1:
            angles = angles[raw.places]
        if len(angles) == raw.shape[0]:
            log.info("The angles are those of %s, unless geometry.angles_deg is given.", path)
            return angles
        log.warning("%s lists %d angles for %d frames, and is not used.", path, len(angles), raw.shape[0])
    return None


def read_folder(
    folder: Path,
    settings: ScanSettings,
    resources: ExitStack,
    own: list[Path] | None = None,
    *,
    is_corrected: bool = False,
) -> RawScan:
    """The frames in numeric order, with the flats and darks among them. `own` are the frames, if known.

    Flats and darks that the scanner has applied, as `is_corrected` says, are used only if the config names
    them.
    """
    chosen = files_matching(folder, settings.pattern, "pattern") if settings.pattern else own
    flats, darks = flats_and_darks(folder, settings, None if is_corrected else partial(references_in, folder))
    references = {*flats, *darks}
    if not (candidates := [path for path in chosen or images_in(folder) if path not in references]):
        raise InputError(f"{folder} holds no TIFF, PNG, BMP or DICOM frames. For raw ones, set scan.raw.")
    paths = longest_series(candidates, folder)
    unused = set(folder.iterdir()) - set(paths) - references
    if strays := sorted(
        path.name for path in unused if path.is_file() and path.suffix.lower() not in SETTINGS_SUFFIXES
    ):
        # Only an image that could have been a frame is a cause for concern.
        level = logging.WARNING if unused.intersection(candidates) else logging.INFO
        log.log(level, "Not frames of the series, and left out of %s: %s.", folder, listed(strays))
    for kind, found in (("Flats", flats), ("Darks", darks)):
        if found:
            log.info("%s: %s.", kind, listed(sorted(path.name for path in found)))
    return replace(_frames(paths, folder, resources), flat=mean_image(flats), dark=mean_image(darks))


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Any folder is taken for one of frames."""
    if not path.is_dir():
        return None
    raw = read_folder(path, settings, resources)
    return ScanContents(layout="image folder", raw=replace(raw, angles_deg=listed_angles(path, raw)))


def pitch_factor(stated: Sequence[tuple[float, float]], shape: tuple[int, ...], path: Path) -> int | None:
    """By how much the frames were binned since their settings file was written. None if that is unclear."""
    if shape in stated or not all(stated[0]):
        return 1
    for rows, columns in filter(all, stated):
        factor = round(columns / shape[1])
        if factor > 1 and shape == (rows // factor, columns // factor):
            log.warning(
                "%s describes frames %d times as fine as these, which are taken as binned.", path, factor
            )
            return factor
    log.warning(
        "%s describes frames of %d by %d, but these are %d by %d. If they were binned, set "
        "geometry.pixel_mm; if cropped, geometry.central_row.",
        *(path, *stated[0], *shape),
    )
    return None
