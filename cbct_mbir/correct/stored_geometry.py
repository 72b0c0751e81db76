"""The geometry of the frames as they are stored, before they are cropped, binned or turned."""

from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import GeometrySettings
from cbct_mbir.settings.geometry import PER_VIEW_KEYS, AngleSteps

RADIANS_SPAN = 7  # a little over 2 pi; no scan covers so few degrees


def stored_angles(raw: RawScan, geometry: GeometrySettings) -> tuple[float, ...] | None:
    """The angle of each stored frame, before `direction` applies. None if neither file nor config has any."""
    given = geometry.angles_deg
    if given is None and raw.angles_deg is None:
        return None
    if raw.places is not None and (isinstance(given, AngleSteps) or len(given or ()) == raw.places[-1] + 1):
        # The angles of missing frames are dropped.
        return tuple(geometry.angles(int(raw.places[-1]) + 1, None)[raw.places].tolist())
    return tuple(geometry.angles(raw.shape[0], raw.angles_deg).tolist())


def _for_stored_views(raw: RawScan, geometry: GeometrySettings) -> GeometrySettings:
    """The settings with one angle, or one line of each table, for each frame that is there."""
    values: dict[str, Any] = {} if geometry.orbit_key else {"angles_deg": stored_angles(raw, geometry)}
    for key in PER_VIEW_KEYS:
        table = getattr(geometry, key)
        if raw.places is not None and isinstance(table, tuple) and len(table) == raw.places[-1] + 1:
            values[key] = tuple(table[place] for place in raw.places)
    return geometry.model_copy(update=values)


def stored_scanner(raw: RawScan, geometry: GeometrySettings) -> Scanner:
    """The geometry of the frames as they are stored, before cropping and binning."""
    scanner = _for_stored_views(raw, geometry).scanner(raw.shape)
    span = float(np.ptp(scanner.angles_deg))
    if not geometry.orbit_key and scanner.views > 1 and 0 < span < RADIANS_SPAN:
        raise InputError(
            f"{raw.name}: the angles span only {span:.3g} degrees. Are they radians? Give "
            "geometry.angles_deg in degrees, or mark the file's angles with a `units` attribute."
        )
    return scanner


def angle_step_deg(raw: RawScan, geometry: GeometrySettings) -> float:
    """The usual step between the stated angles, before `direction` applies. Zero if there are none."""
    angles = None if geometry.orbit_key else stored_angles(raw, geometry)
    return float(np.median(np.diff(angles))) if angles and len(angles) > 1 else 0.0
