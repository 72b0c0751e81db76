"""The common form of vendors' settings, and how it is combined with the frames into a scan."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.folder import pitch_factor, read_folder
from cbct_mbir.io.scans.series import numbered_after
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.chunks import stacked_views
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

BRIGHTEST_OVER_AIR = 1.5  # frames brighter than this have been rescaled since their air level was noted


def unmodelled(path: Path, mode: str, advice: str = "") -> InputError:
    """The error for a scan mode that is not modelled."""
    return InputError(f"{path} describes {mode}, which is not modelled. {advice}".strip())


@dataclass(frozen=True, kw_only=True)
class Described:
    """A scan as its vendor's settings file describes it.

    Rows and columns count from 0 at the first pixel's centre. None means unknown.
    """

    layout: str
    path: Path
    prefixes: tuple[str, ...]  # of the frames' names, the likeliest first
    source_to_axis_mm: float
    source_to_detector_mm: float
    pixel_mm: tuple[float, float]
    views: int
    step_deg: float
    start_deg: float = 0.0
    shape: tuple[float, float] = (0, 0)
    axis_column: float | None = None
    central_row: float | None = None
    optical_line: float | None = None  # the central row, counted from an end that the file does not name
    is_tilted: bool = False
    air_level: float | None = None
    is_corrected: bool = False  # whether the scanner has applied the flats and darks
    is_end_unclear: bool = False  # true if the file does not say whether the last view repeats the first
    # These have an entry for each frame that was taken.
    angles_deg: Doubles | None = None
    shifts: Doubles | None = None  # rows, columns
    is_used: Array | None = None
    cautions: tuple[str, ...] = ()

    def frames(self) -> list[Path]:
        """The frame files beside the settings file, named by the first prefix that matches any."""
        found = (numbered_after(prefix, self.path.parent) for prefix in self.prefixes if prefix)
        return next(filter(None, found), [])

    def geometry(self, factor: int = 1) -> dict[str, Any]:
        """The `geometry` settings, for frames binned by `factor`.

        No vendor's sign conventions are known, so the direction, the axis and any detector roll are `auto`.
        """
        return {
            "source_to_axis_mm": self.source_to_axis_mm,
            "source_to_detector_mm": self.source_to_detector_mm,
            "pixel_mm": [factor * pitch for pitch in self.pixel_mm],
            "angles_deg": {"start": self.start_deg, "step": self.step_deg},
            "direction": "auto",
            "axis_column": "auto",
            "tilt_deg": "auto" if self.is_tilted else None,
        }


def _last_repeats_first(raw: RawScan) -> bool:
    """Whether the last view is nearer to the first than to the one before it, by more than chance."""
    first, before, last = (
        raw.read(slice(view, view + 1)).astype(np.float32) for view in (0, raw.shape[0] - 2, raw.shape[0] - 1)
    )
    return bool(np.mean((last - first) ** 2) < np.mean((last - before) ** 2) / 2)


def _with_records(described: Described, raw: RawScan, factor: int) -> RawScan:
    """Add the logged angles and shifts to the scan, and drop the frames that the scanner rejected."""
    places = np.arange(raw.shape[0]) if raw.places is None else raw.places
    tables = (described.angles_deg, described.shifts, described.is_used)
    if not (count := max(0 if table is None else len(table) for table in tables)):
        return raw
    # A table may lack the last frame, which repeats the first. A much longer one is of another scan.
    if not 0 < places[-1] <= count <= max(described.views, places[-1] + 1) + 2:
        warn(
            "The table of views beside %s has %d lines for %d frames. Its angles and shifts are not used.",
            *(described.path, count, raw.shape[0]),
        )
        return raw
    angles, shifts, is_used = (
        None if table is None else table[np.minimum(places, count - 1)] for table in tables
    )
    is_whole = angles is not None and places[-1] < count
    raw = replace(
        raw,
        angles_deg=angles if is_whole else None,
        recorded_shifts=None if shifts is None else shifts / factor,
    )
    if is_used is None or is_used.all() or not is_used.any():
        return raw
    kept, read = np.flatnonzero(is_used), raw.read
    log.info("%d frames that the scanner marked as unused are left out.", raw.shape[0] - len(kept))
    return replace(
        raw,
        shape=(len(kept), *raw.shape[1:]),
        read=lambda views: stacked_views(read, kept[views]),
        places=kept if raw.places is None else raw.places[kept],
        angles_deg=None if raw.angles_deg is None else raw.angles_deg[kept],
        recorded_shifts=None if raw.recorded_shifts is None else raw.recorded_shifts[kept],
    )


def _air_level(described: Described, raw: RawScan) -> float | None:
    """The air level that the file states, or None if the scan has a flat field or the level does not fit.

    The frames may be on another scale, as after a change of bit depth.
    """
    if not described.air_level or described.air_level < 0 or raw.flat is not None:
        return None
    first = raw.read(slice(0, 1))
    most = np.iinfo(first.dtype).max if first.dtype.kind in "iu" else np.inf
    bright = float(np.percentile(first, 99))
    if described.air_level <= most and bright < BRIGHTEST_OVER_AIR * described.air_level:
        return described.air_level
    log.info(
        "The air level in %s, %g, does not fit the frames, and is not used.",
        described.path,
        described.air_level,
    )
    return None


def scan_described(described: Described, settings: ScanSettings, resources: ExitStack) -> ScanContents:
    """Read the frames beside a settings file, and combine the two into a scan.

    Frames are chosen by the vendor's prefix, since slices and other scans may lie beside them.
    """
    path, own = described.path, described.frames()
    if not (own or settings.pattern):
        raise InputError(
            f"{path} describes {described.views} frames, but no image beside it is named "
            f"{next(filter(None, described.prefixes), '')} and a number. If they were renamed, set "
            "scan.pattern."
        )
    raw = read_folder(path.parent, settings, resources, own, is_corrected=described.is_corrected)
    for caution in described.cautions:
        warn("%s: %s", path, caution)
    taken = raw.shape[0] if raw.places is None else int(raw.places[-1]) + 1
    if abs(taken - described.views) > 1:
        warn(
            "%s states %d frames, but %d are there. They are taken as its first, %g degrees apart; if not, "
            "set geometry.angles_deg.",
            *(path, described.views, taken, described.step_deg),
        )
    elif described.is_end_unclear and taken > 3 and (taken > described.views or _last_repeats_first(raw)):
        described = replace(described, step_deg=described.step_deg * described.views / (taken - 1))
    factor = pitch_factor([described.shape], raw.shape[1:], path)

    def within(place: float | None, length: int) -> float | None:
        binned = None if place is None or not factor else (place + 0.5) / factor - 0.5
        return binned if binned is not None and 0 < binned < length - 1 else None

    axis = within(described.axis_column, raw.shape[2]) or (raw.shape[2] - 1) / 2
    raw = replace(_with_records(described, raw, factor or 1), stated_axis_column=axis)
    geometry = described.geometry(factor or 1) | {"central_row": within(described.central_row, raw.shape[1])}
    if (line := within(described.optical_line, raw.shape[1])) is not None:
        rows = (line, raw.shape[1] - 1 - line)
        if abs(rows[0] - rows[1]) > 1:  # otherwise it only names the middle
            raw, geometry["central_row"] = replace(raw, stated_central_rows=rows), "auto"
    if raw.angles_deg is not None:
        del geometry["angles_deg"]
    return ScanContents(
        layout=described.layout, raw=raw, geometry=geometry, scan={"air_level": _air_level(described, raw)}
    )
