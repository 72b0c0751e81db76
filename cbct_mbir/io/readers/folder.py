"""A folder of numbered frames."""

import fnmatch
import logging
import re
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.images import SUFFIXES, read_image, read_stack
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.reading import reading
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

USUAL_NAMES = {
    "flat": re.compile(r"(?<![a-z])(flat|white)", re.I),
    "dark": re.compile(r"(?<![a-z])dark", re.I),
}


def _listed(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def files_matching(folder: Path, pattern: str, key: str) -> list[Path]:
    """The files that fit a pattern, whatever their case. `key` is the setting that gave it."""
    within = (folder / pattern).parent
    wanted = Path(pattern).name.lower()
    names = within.iterdir() if within.is_dir() else ()
    paths = [
        path for path in names if fnmatch.fnmatch(path.name.lower(), wanted) and not path.name.startswith(".")
    ]
    if not paths:
        raise InputError(f"No file in {folder} matches scan.{key} ({pattern}).")
    return paths


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.stem)]


def _longest_series(paths: list[Path], folder: Path) -> list[Path]:
    """The most files whose names differ only in their numbers, in numeric order."""
    series = defaultdict(list)
    for path in paths:
        series[re.sub(r"\d+", "#", path.stem.lower()) + path.suffix.lower()[:4]].append(path)
    names = sorted(series, key=lambda name: -len(series[name]))
    if len(names) > 1 and len(series[names[0]]) == len(series[names[1]]):
        raise InputError(
            f"{folder} holds several series of images ({_listed(names)}). Choose one with scan.pattern."
        )
    return sorted(series[names[0]], key=_numbers)


def _places(paths: list[Path], folder: Path) -> Array | None:
    """Each frame's place in the sequence, if its numbering has gaps."""
    numbers = np.array([_numbers(path) for path in paths], object)
    varying = [column for column in numbers.T if len(set(column)) > 1]
    if len(varying) != 1:
        return None
    counter = (varying[0] - varying[0][0]).astype(np.int64)
    steps = np.diff(counter)
    if not steps.all():
        raise InputError(
            f"Two files in {folder} have the number of {paths[steps.argmin()].name}. Set scan.pattern."
        )
    step = int(np.gcd.reduce(steps))
    if steps.max() == step or np.median(steps) != step:  # regular, or no counter at all
        return None
    log.warning(
        "The numbering in %s has gaps after %s.",
        folder,
        _listed([paths[i].name for i in np.flatnonzero(steps > step)]),
    )
    return np.asarray(counter // step)


def mean_image(paths: list[Path]) -> Floats | None:
    """The mean of every frame in these files. None if there are none, or all are zero."""
    total, count = np.zeros(()), 0
    for path in paths:
        with ExitStack() as resources, reading(path):
            stack = read_stack(path, resources)
            for view in range(stack.shape[0]):
                total, count = total + stack.read(slice(view, view + 1))[0], count + 1
    return (total / count).astype(np.float32) if total.any() else None


def _references(folder: Path, images: list[Path], kind: str, pattern: str | None) -> list[Path]:
    if pattern:
        return files_matching(folder, pattern, f"{kind}_pattern")
    inner = [
        path
        for sub in folder.iterdir()
        if sub.is_dir() and USUAL_NAMES[kind].match(sub.name)
        for path in images_in(sub)
    ]
    named = [path for path in images if USUAL_NAMES[kind].search(path.stem)]
    # If most names have the word, it describes the object: white_pepper_001.tif.
    return inner + (named if len(named) < len(images) / 2 else [])


def images_in(folder: Path) -> list[Path]:
    """The folder's image files, without hidden ones."""
    return [
        path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    ]


def read_folder(folder: Path, settings: ScanSettings) -> ScanContents:
    """The frames in numeric order, with the flats and darks that lie among them."""
    images = images_in(folder)
    flats = _references(folder, images, "flat", settings.flat_pattern)
    darks = _references(folder, images, "dark", settings.dark_pattern)
    others = {*flats, *darks}
    candidates = [
        path
        for path in (files_matching(folder, settings.pattern, "pattern") if settings.pattern else images)
        if path not in others
    ]
    if not candidates:
        raise InputError(f"{folder} holds no TIFF or PNG frames.")
    paths = _longest_series(candidates, folder)
    used = others | set(paths)
    if strays := sorted(
        p.name
        for p in folder.iterdir()
        if p.is_file() and p not in used and p.suffix.lower() not in (".xtekct", ".yaml")
    ):
        log.warning("Not frames of the series, and left out of %s: %s.", folder, _listed(strays))
    size = read_image(paths[0]).shape

    def frame(path: Path) -> Array:
        values = read_image(path)
        if values.shape != size:
            raise InputError(
                f"{path} has shape {values.shape}, but {paths[0].name} has {size}. Set scan.pattern."
            )
        return values

    raw = RawScan(
        name=str(folder),
        shape=(len(paths), size[0], size[1]),
        read=lambda views: np.stack([frame(path) for path in paths[views]]),
        places=_places(paths, folder),
        flat=mean_image(flats),
        dark=mean_image(darks),
    )
    return ScanContents(layout="image folder", raw=raw, files=tuple(used))


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Any folder is taken for one of frames."""
    return read_folder(path, settings) if path.is_dir() else None
