"""Reads stored frames as counts: cropped, dark- and flat-field corrected, and repaired."""

import threading
import zlib
from collections import Counter
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import ndimage

from cbct_mbir.calibration import Defects, Patches
from cbct_mbir.correct.dead_pixels import air_level_in, dead_or_hot
from cbct_mbir.correct.filling import Filling
from cbct_mbir.correct.zingers import find_zingers
from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.chunks import views_at_once
from cbct_mbir.runtime.rows import only_rows
from cbct_mbir.scan import RawScan
from cbct_mbir.selection import Selection
from cbct_mbir.settings import ScanSettings

FAINTEST_FLAT = 0.02  # a pixel with less than this share of the flat field's median is blind
SPARSE_SHARE = 1e-3  # a larger saturated share of a frame forms areas, which neighbours cannot fill


def row_checksums(stored: Array) -> Array:
    """A 16-bit checksum of each row of a stored frame, so that any rows can be checked without the others."""
    return np.fromiter(map(zlib.crc32, np.ascontiguousarray(stored)), np.uint32).astype(np.uint16)


def _read_alone(raw: RawScan, columns: slice, lock: threading.Lock, rows: slice, view: int) -> Array:
    """Read part of a view under a lock, since not every format can be read by two threads at once."""
    with lock:
        return only_rows(raw.read, rows)(slice(view, view + 1))[0, :, columns]


class FrameReader:
    """Reads views as counts, and line integrals as transmission.

    Without `defects` it fills only the pixels that the flats or the mask show to be bad. `heel` is a slope
    of the beam that is divided out, together with the flat field.
    """

    def __init__(
        self,
        raw: RawScan,
        settings: ScanSettings,
        selection: Selection | None = None,
        defects: Defects | None = None,
        heel: Floats | None = None,
    ) -> None:
        self.raw, self.settings = raw, settings
        self.selection = selection = selection or Selection.of(raw.shape, settings)
        # This holds no reference to the reader, whose cached frames are therefore freed as soon as it is.
        self._read = partial(_read_alone, raw, selection.columns, threading.Lock())
        # Zinger detection compares adjacent views, so without a cache each would be read three times.
        cached = lru_cache(views_at_once(selection.pixels_read) + 2)
        self._whole_view = cached(partial(self._read, selection.rows))
        is_signal = settings.values != "line_integrals"
        self.sign = -1 if settings.values == "inverted" else 1
        self.dark = self._cropped(raw.dark, "the dark frames have") if is_signal else None
        if self.sign < 0 and self.dark is None:
            self.dark = self._full_scale()
        flat = self._cropped(raw.flat, "the flat frames have") if is_signal else None
        self.flat_level: float | None = None
        self.response: Floats | None = heel  # each pixel's response to the beam, over the usual
        self.timed_responses: list[tuple[float, Floats]] = []
        blind = {}
        if flat is not None:
            self.flat_level, self.response = self._response(flat, heel)
            self.timed_responses = [
                (place, self._response(frame[selection.rows, selection.columns], heel)[1])
                for place, frame in raw.timed_flats
            ]
            blind["invalid"] = ~np.isfinite(self.response)
        if settings.mask:
            blind["masked"] = self._cropped(settings.reoriented(settings.mask.pixels()), "scan.mask has")
            if blind["masked"].all():
                raise InputError("scan.mask marks every pixel as bad. Its good pixels must be zero.")
        self.defects = defects or Defects(blind)

    @cached_property
    def blind_areas(self) -> Array | None:
        """The blind pixels that form areas. Single pixels and lines are left out, since they fill well."""
        if (mask := self.defects.mask) is None:
            return None
        areas = ndimage.binary_opening(mask, np.ones((min(len(mask), 2), 2), bool))
        return areas if areas.any() else None

    @cached_property
    def _blind_filling(self) -> Filling | None:
        return None if self.defects.mask is None else Filling(self.defects.mask)

    @cached_property
    def _blind_counts(self) -> dict[str, int]:
        return {kind: int(np.count_nonzero(mask)) for kind, mask in self.defects.blind.items()}

    def _cropped(self, frame: Any, subject: str) -> Any:
        if frame is not None and frame.shape != self.raw.shape[1:]:
            raise InputError(
                f"{self.raw.name}: {subject} shape {frame.shape}, but the views {self.raw.shape[1:]}."
            )
        return None if frame is None else frame[self.selection.rows, self.selection.columns]

    def _full_scale(self) -> Floats:
        """The dark level of inverted frames: `scan.saturation`, or else the full scale of their bits."""
        views = np.linspace(0, self.raw.shape[0] - 1, 4).astype(int)
        highest = max(float(np.nanmax(self.stored(view))) for view in views)
        return np.array(
            self.settings.saturation or 2 ** np.ceil(np.log2(max(highest, 1) + 1)) - 1, np.float32
        )

    def _response(self, flat: Floats, heel: Floats | None) -> tuple[float, Floats]:
        """The usual level of a flat field, and each pixel's signal over it; NaN where a pixel is blind."""
        response = self.sign * (flat if self.dark is None else flat - self.dark)
        lit = np.isfinite(response) & (response > 0)
        if lit.mean() < 0.2:
            raise InputError(
                f"{self.raw.name}: the flat frames are no brighter than the dark ones. Are they swapped?"
            )
        level = float(np.median(response[lit]))
        is_live = lit & (response > FAINTEST_FLAT * level)
        relative = np.where(is_live, response / np.float32(level), np.float32("nan"))
        return level, relative if heel is None else relative * heel

    def _response_at(self, view: int) -> Floats | None:
        """The response in one view. Between two sets of flats, the beam is taken to change evenly."""
        if len(self.timed_responses) < 2:
            return self.response
        places = [place for place, _ in self.timed_responses]
        position = float(np.interp(view, places, np.arange(len(places))))
        first = min(int(position), len(places) - 2)
        (_, before), (_, after) = self.timed_responses[first : first + 2]
        return np.asarray(before + np.float32(position - first) * (after - before))

    def stored(self, view: int, rows: slice = slice(None)) -> Array:
        """Some rows of one cropped view, in its stored type."""
        cropped = range(self.raw.shape[1])[self.selection.rows]
        if (wanted := cropped[rows]) == cropped:
            return self._whole_view(view)
        return self._read(slice(wanted.start, wanted.stop), view)

    def _unrepaired(self, view: int, stored: Array, rows: slice = slice(None)) -> Floats:
        with np.errstate(all="ignore"):
            frame = stored.astype(np.float32, order="C")
            if self.settings.values == "line_integrals":
                frame = np.where(np.isfinite(frame), np.exp(-frame), frame)
            if self.dark is not None:
                frame -= self.dark[rows] if self.dark.ndim else self.dark
            if self.sign < 0:
                np.negative(frame, out=frame)
            if (response := self._response_at(view)) is not None:
                frame /= response[rows]
        return frame

    def _beside(self, view: int) -> list[Floats]:
        others = [other for other in (view - 1, view + 1) if 0 <= other < self.raw.shape[0]]
        return [np.nan_to_num(self._unrepaired(other, self.stored(other))) for other in others]

    def patched(self, view: int, stored: Array, rows: slice, patches: Patches) -> Floats:
        """Compute some rows of `counts` from their `stored` values and the view's known repairs."""
        frame = self._unrepaired(view, stored, rows)
        first = rows.start * frame.shape[1]
        inside = slice(*np.searchsorted(patches.places, [first, first + frame.size]))
        frame.ravel()[patches.places[inside] - first] = patches.values[inside]
        return frame

    def counts(self, view: int) -> Floats:
        """One view, corrected and repaired but not binned. Every value is finite."""
        stored = self.stored(view)
        return self._repaired(view, stored, self._unrepaired(view, stored), Counter())

    def counts_and_patches(self, view: int, stored: Array, tally: Counter[str]) -> tuple[Floats, Patches]:
        """One view's `counts` from its `stored` values, and its repairs, which `tally` gains by kind."""
        before = self._unrepaired(view, stored)
        frame = self._repaired(view, stored, before.copy(), tally)
        places = np.flatnonzero(frame != before).astype(np.uint32)
        return frame, Patches(places, frame.ravel()[places])

    def _repaired(self, view: int, stored: Array, frame: Floats, tally: Counter[str]) -> Floats:
        defects, found = self.defects, Counter(self._blind_counts)
        seeing = True if defects.mask is None else ~defects.mask

        def repair(kind: str, bad: Array) -> None:
            if bad.any() and (count := int(np.count_nonzero(bad := bad & seeing))):
                found[kind] += count
                Filling(bad if defects.mask is None else bad | defects.mask).apply(frame)

        repair("invalid", ~np.isfinite(frame))
        if self._blind_filling:
            self._blind_filling.apply(frame)
        found["below_dark"] = int(np.count_nonzero(frame < 0))
        if defects.ceiling and (saturated := stored >= defects.ceiling).any():
            if defects.air and np.count_nonzero(saturated) < SPARSE_SHARE * stored.size + 3:
                repair("saturated", saturated)
            else:
                found["saturated"] += int(np.count_nonzero(saturated & seeing))
                np.maximum(frame, defects.clipped_level or 0, out=frame, where=saturated)
        if air := defects.air:
            level = air_level_in(frame, air)
            repair("dead_or_hot", dead_or_hot(frame, air, level))
            for _ in range(2):  # one zinger can hide another beside it
                if not len(hits := find_zingers(frame, level, air.noise, lambda: self._beside(view))):
                    break
                struck = np.zeros(frame.size, bool)
                struck[hits] = True
                repair("stray_hit", struck.reshape(frame.shape))
        tally.update(found)
        return frame
