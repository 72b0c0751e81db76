"""Readers of the settings files that vendors write beside the frames: one module for each vendor."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Protocol

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import reading
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.series import listed
from cbct_mbir.io.scans.vendors import bruker, helsinki, tescan, waygate
from cbct_mbir.io.scans.vendors.described import Described, scan_described
from cbct_mbir.settings import ScanSettings


class Vendor(Protocol):
    """The functions that each vendor's module provides."""

    def is_settings(self, path: Path) -> bool:
        """Whether this is one of the vendor's settings files."""

    def describe(self, path: Path) -> Described:
        """Parse the settings file. A scan mode that is not modelled is refused."""


VENDORS: tuple[Vendor, ...] = (bruker, waygate, tescan, helsinki)


def _vendor_of(path: Path) -> Vendor | None:
    if path.name.startswith(".") or not path.is_file():
        return None
    with suppress(InputError):  # an unreadable stray is no reason to refuse the folder
        return next((vendor for vendor in VENDORS if vendor.is_settings(path)), None)
    return None


def _described(given: Path) -> Described | None:
    """Parse the vendor's settings file that is given, or is in the given folder.

    None if there is none. A folder may hold copies of one scan's settings, such as the log of the vendor's
    reconstruction.
    """
    paths = sorted(given.iterdir(), key=lambda path: (len(path.name), path)) if given.is_dir() else [given]
    vendors = {path: vendor for path in paths if (vendor := _vendor_of(path))}
    bruker.check_one_part(list(vendors))
    found = [vendor.describe(path) for path, vendor in vendors.items()]
    by_frames = {frozenset(each.frames()): each for each in reversed(found)}
    if len(scans := [each for frames, each in by_frames.items() if frames]) > 1:
        names = listed(sorted(each.path.name for each in scans))
        raise InputError(
            f"{given} holds the settings of several scans ({names}). Give one of them as the scan."
        )
    return next(iter(scans or found), None)


def read(given: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Read a vendor's scan, given its settings file or the folder that holds it."""
    described = _described(given)
    return scan_described(described, settings, resources) if described else None


def describe_without_frames(path: Path) -> dict[str, Any] | None:
    """Summarise for `inspect` a settings file with no frames beside it. None for any other input."""
    with reading(path):
        if not path.is_file() or not (described := _described(path)) or described.frames():
            return None
    geometry = {key: value for key, value in described.geometry().items() if value is not None}
    return {"layout": described.layout, "views": described.views, "geometry": geometry, "missing": ["frames"]}
