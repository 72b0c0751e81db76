"""From a stored frame to counts: cropped, corrected for dark and flat, repaired and binned."""

from collections import Counter

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.defects import Defects, fill_in
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings


class FrameReader:
    """Reads views as counts, with line integrals as transmission. Set `defects` once the air level is
    known.
    """

    def __init__(self, raw: RawScan, settings: ScanSettings) -> None:
        self.raw, self.settings = raw, settings
        self.selection = Selection.of(raw.shape, settings)
        self.defects: Defects | None = None
        is_intensity = settings.values == "intensity"
        dark, flat = (
            self._reference(frame, name) if is_intensity else None
            for frame, name in ((raw.dark, "dark"), (raw.flat, "flat"))
        )
        self.dark = dark
        self.flat_level: float | None = None
        self.gain: Array | None = None
        if flat is not None:
            response = flat if dark is None else flat - dark
            lit = np.isfinite(response) & (response > 0)
            if lit.mean() < 0.2:
                raise InputError(
                    f"{raw.name}: the flat frames are no brighter than the dark ones. Are they swapped?"
                )
            self.flat_level = float(np.median(response[lit]))
            # A pixel with no response becomes NaN, and is repaired like any other.
            self.gain = self.flat_level / np.where(
                lit & (response > 0.02 * self.flat_level), response, np.float32("nan")
            )

    def _reference(self, frame: Floats | None, name: str) -> Floats | None:
        if frame is not None and frame.shape != self.raw.shape[1:]:
            raise InputError(
                f"{self.raw.name}: the {name} frames have shape {frame.shape}, but the views "
                f"{self.raw.shape[1:]}."
            )
        return None if frame is None else frame[self.selection.rows, self.selection.columns]

    def stored(self, view: int) -> Array:
        """One view, cropped, in its stored type."""
        return self.raw.read(slice(view, view + 1))[0, self.selection.rows, self.selection.columns]

    def counts(self, stored: Array, tally: Counter[str] | None = None) -> Floats:
        """Before binning. Every value is finite."""
        with np.errstate(all="ignore"):
            frame = stored.astype(np.float32, order="C")
            if self.settings.values == "line_integrals":
                frame = np.where(np.isfinite(frame), np.exp(-frame), frame)
            if self.dark is not None:
                frame -= self.dark
            if self.gain is not None:
                frame *= self.gain
        bad = ~np.isfinite(frame)
        found = {"invalid": np.count_nonzero(bad)}
        if self.defects:
            bad |= self.defects.in_frame(frame)
            found["dead_or_hot"] = np.count_nonzero(bad) - found["invalid"]
        if stored.dtype.kind in "iu" and (saturated := stored == np.iinfo(stored.dtype).max).any():
            found["saturated"] = np.count_nonzero(saturated)
            # Where whole areas saturate, the neighbours know no better.
            if self.defects and found["saturated"] < 1e-3 * stored.size + 3:
                bad |= saturated
        if tally is not None:
            tally.update(
                {name: int(count) for name, count in found.items()},
                below_dark=int(np.count_nonzero((frame < 0) & np.isfinite(frame))),
            )
        if bad.any():
            fill_in(frame, bad)
        return frame
