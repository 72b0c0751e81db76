"""TESCAN's and FleX-ray's `data settings XRE.txt`, or else their `scan settings.txt`."""

import re
from pathlib import Path

from cbct_mbir.io.scans.keys import Keys
from cbct_mbir.io.scans.vendors.described import Described, unmodelled

FULL, SHORT = re.compile(r"data.?settings.?xre\.txt", re.I), re.compile(r"scan.?settings\.txt", re.I)


def is_settings(path: Path) -> bool:
    """Whether this is a TESCAN or FleX-ray settings file, judged by its name."""
    return bool(FULL.fullmatch(path.name) or SHORT.fullmatch(path.name))


def _shape(keys: Keys) -> tuple[float, float]:
    """The frames' rows and columns, from the file's region of interest, or (0, 0) if it has none.

    A region is left, top, right and bottom. The camera's region includes its ends, and is in unbinned pixels.
    """
    for key, end, binning in (
        ("import ROI", 0, 1),
        ("ROI (LTRB)", 1, max(keys.optional("Binning value", 1), 1)),
    ):
        if len(region := [int(each) for each in re.findall(r"\d{1,9}", keys.text(key))]) == 4:
            return (region[3] - region[1] + end) // binning, (region[2] - region[0] + end) // binning
    return 0, 0


def describe(path: Path) -> Described:
    """Parse a TESCAN or FleX-ray settings file, preferring the full one if the folder has both.

    Flats are named `io*` and darks `di*`. The slices in recon/ have the same names as the frames.
    """
    path = next((each for each in sorted(path.parent.iterdir()) if FULL.fullmatch(each.name)), path)
    keys = Keys(path, "CT-parameters IN" if FULL.fullmatch(path.name) else "")
    if re.search("heli|spiral|stack|stitch|tile", mode := keys.text("Vertical mode"), re.I):
        raise unmodelled(path, f"the vertical mode {mode!r}")
    if keys.optional("nr of sections") > 1:
        raise unmodelled(path, "several sections to be stitched")
    to_axis, to_detector = keys.length("SOD"), keys.length("SDD")
    pitch = (
        keys.length("Pixel size") if keys.main else keys.length("Voxel size") / 1000 * to_detector / to_axis
    )
    start = keys.optional("Start angle")
    span = keys.optional("Last angle", start + 360) - start
    views = keys.length(next(filter(keys.text, ("number projections", "total projections")), "# projections"))
    per_turn = keys.optional("projs_per_360")
    is_stated = per_turn > 0 and abs(abs(span) / 360 * per_turn - views) < 1.5
    is_turn = abs(span) % 360 == 0
    # With as many steps as views, the file does not say whether the last view is at the last angle.
    steps = abs(span) / 360 * per_turn if is_stated else views if is_turn else max(views - 1, 1)
    return Described(
        layout="TESCAN or FleX-ray",
        path=path,
        prefixes=(keys.text("basename"), keys.text("File base name"), "scan_"),
        source_to_axis_mm=to_axis,
        source_to_detector_mm=to_detector,
        pixel_mm=(pitch, pitch),
        views=int(views),
        start_deg=start,
        step_deg=span / steps if steps else 0,
        is_end_unclear=is_turn and steps == views,
        shape=_shape(keys),
        axis_column=keys.optional("COR") - 0.5,  # whole numbers are pixels' edges
        central_row=keys.optional("VC") - 0.5,
        is_tilted=bool(keys.optional("Tilt")),
    )
