"""One image file, with one frame or many."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from cbct_mbir.io.images import SUFFIXES, read_stack
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.readers.folder import files_matching, mean_image
from cbct_mbir.settings import ScanSettings


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Its flats and darks are the files beside it that the config names."""
    if path.is_dir() or path.suffix.lower() not in SUFFIXES:
        return None
    raw = read_stack(path, resources)
    flats, darks = (
        files_matching(path.parent, pattern, key) if (pattern := getattr(settings, key)) else []
        for key in ("flat_pattern", "dark_pattern")
    )
    raw = replace(raw, flat=mean_image(flats), dark=mean_image(darks))
    return ScanContents(layout="image file", raw=raw, files=(*flats, *darks))
