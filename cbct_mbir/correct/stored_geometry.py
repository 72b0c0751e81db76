"""The geometry of the frames as they are stored, before they are cropped, binned or turned."""

from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.orbits import arc_deg, counting_turns
from cbct_mbir.scan import RawScan
from cbct_mbir.selection import kept_views
from cbct_mbir.settings import Config, GeometrySettings
from cbct_mbir.settings.geometry import PER_VIEW_KEYS, AngleSteps

RADIANS_SPAN = 7  # a little over 2 pi; no scan covers so few degrees


def _padded(raw: RawScan, config: Config) -> GeometrySettings:
    """The settings, with any table that lists only the views of `scan.views` continued to all the frames."""
    kept, values = kept_views(raw.shape[0], config.scan), {}
    for key in ("angles_deg", *PER_VIEW_KEYS):
        table = getattr(config.geometry, key)
        if isinstance(table, tuple) and len(table) == kept.stop - kept.start:
            values[key] = table[:1] * kept.start + table + table[-1:] * (raw.shape[0] - kept.stop)
    return config.geometry.model_copy(update=values)


def stored_angles(raw: RawScan, config: Config) -> tuple[float, ...] | None:
    """Each stored frame's angle, before `direction` and `turn_deg` apply. None if none is stated."""
    geometry = _padded(raw, config)
    given = geometry.angles_deg
    if given is None and raw.angles_deg is None:
        return None
    if raw.places is not None and (isinstance(given, AngleSteps) or len(given or ()) == raw.places[-1] + 1):
        # The angles of missing frames are dropped.
        return tuple(geometry.angles(int(raw.places[-1]) + 1, None)[raw.places].tolist())
    return tuple(geometry.angles(raw.shape[0], raw.angles_deg).tolist())


def _for_stored_views(raw: RawScan, config: Config) -> GeometrySettings:
    """The settings with one angle, or one line of each table, for each frame that is there."""
    geometry = _padded(raw, config)
    values: dict[str, Any] = {} if geometry.orbit_key else {"angles_deg": stored_angles(raw, config)}
    for key in PER_VIEW_KEYS:
        table = getattr(geometry, key)
        if raw.places is not None and isinstance(table, tuple) and len(table) == raw.places[-1] + 1:
            values[key] = tuple(table[place] for place in raw.places)
    return geometry.model_copy(update=values)


def stored_scanner(raw: RawScan, config: Config) -> Scanner:
    """The geometry of the frames as they are stored, before cropping and binning."""
    scanner = _for_stored_views(raw, config).scanner(raw.shape, kept=kept_views(raw.shape[0], config.scan))
    span = float(np.ptp(scanner.angles_deg))
    if not config.geometry.orbit_key and scanner.views > 1 and 0 < span < RADIANS_SPAN:
        raise InputError(
            f"{raw.name}: the angles span only {span:.3g} degrees. Are they radians? Give "
            "geometry.angles_deg in degrees, or mark the file's angles with a `units` attribute."
        )
    return scanner


def angle_step_deg(raw: RawScan, config: Config) -> float:
    """The usual step between the stated angles, before `direction` applies. Zero if there are none."""
    angles = None if config.geometry.orbit_key else stored_angles(raw, config)
    return float(np.median(np.diff(angles))) if angles and len(angles) > 1 else 0.0


def stated_arc_deg(raw: RawScan, config: Config) -> float:
    """The arc of the stated angles in the views that are kept. Zero unless each is beyond the one before."""
    angles = None if config.geometry.orbit_key else stored_angles(raw, config)
    kept = counting_turns(np.array(angles or ()))[kept_views(raw.shape[0], config.scan)]
    return arc_deg(kept) if (np.diff(kept) > 0).all() or (np.diff(kept) < 0).all() else 0.0
