"""From a stored frame to counts: cropped, corrected for dark and flat, and repaired."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.defects import Defects
from cbct_mbir.prepare.filling import Filling
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.prepare.spikes import find_spikes
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.rows import only_rows
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import ScanSettings

FAINTEST_FLAT = 0.02  # of the flat's median; a pixel with less response is blind
SPARSE_SHARE = 1e-3  # of a frame; more saturated readings than this form areas, which neighbours cannot fill


@dataclass(frozen=True)
class Repairs:
    """What a look at the whole scan found wrong with its readings."""

    blind: dict[str, Array]  # masks of the pixels that are bad in every view, by kind
    defects: Defects | None = None  # None leaves single readings as they are
    ceiling: float | None = None  # a stored value that says only "this or more"
    clipped_level: float | None = None  # the counts that such a reading stands for, if they are known

    @cached_property
    def mask(self) -> Array | None:
        """All the blind pixels, if there are any."""
        mask = np.any(list(self.blind.values()), axis=0)
        return np.asarray(mask) if mask.any() else None

    @cached_property
    def areas(self) -> Array | None:
        """The blind pixels that form areas. A single pixel or line is filled almost as well as measured."""
        if self.mask is None:
            return None
        areas = ndimage.binary_opening(self.mask, np.ones((min(len(self.mask), 2), 2), bool))
        return areas if areas.any() else None

    @cached_property
    def filling(self) -> Filling | None:
        """Of the blind pixels, worked out once."""
        return None if self.mask is None else Filling(self.mask)

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many blind pixels there are of each kind."""
        return {kind: int(np.count_nonzero(mask)) for kind, mask in self.blind.items()}


class Patches(NamedTuple):
    """The readings of one view that were repaired."""

    places: Array  # in the flattened frame, rising
    values: Floats


class FrameReader:
    """Reads views as counts, with line integrals as transmission. `repairs` grow as more is known."""

    def __init__(self, raw: RawScan, settings: ScanSettings) -> None:
        self.raw, self.settings = raw, settings
        self.selection = Selection.of(raw.shape, settings)
        is_signal = settings.values != "line_integrals"
        self.sign = -1 if settings.values == "inverted" else 1
        self.dark = self._cropped(raw.dark, "the dark frames have") if is_signal else None
        if self.sign < 0 and self.dark is None:
            self.dark = self._full_scale()
        flat = self._cropped(raw.flat, "the flat frames have") if is_signal else None
        self.flat_level: float | None = None
        self.response: Floats | None = None  # of each pixel to the flats, over their level
        self.timed_responses: list[tuple[float, Floats]] = []
        blind = {}
        if flat is not None:
            self.flat_level, self.response = self._response(flat)
            self.timed_responses = [
                (place, self._response(frame[self.selection.rows, self.selection.columns])[1])
                for place, frame in raw.timed_flats
            ]
            blind["invalid"] = ~np.isfinite(self.response)
        if settings.mask:
            blind["masked"] = self._cropped(settings.upright(settings.mask.pixels()), "scan.mask has")
            if blind["masked"].all():
                raise InputError("scan.mask marks every pixel as bad. Its good pixels must be zero.")
        self.repairs = Repairs(blind)

    def _cropped(self, frame: Any, subject: str) -> Any:
        if frame is not None and frame.shape != self.raw.shape[1:]:
            raise InputError(
                f"{self.raw.name}: {subject} shape {frame.shape}, but the views {self.raw.shape[1:]}."
            )
        return None if frame is None else frame[self.selection.rows, self.selection.columns]

    def _full_scale(self) -> Floats:
        """What inverted frames read in the dark: as given, or the top of the fewest bits that hold them."""
        views = np.linspace(0, self.raw.shape[0] - 1, 4).astype(int)
        highest = max(float(np.nanmax(self.stored(view))) for view in views)
        return np.array(
            self.settings.saturation or 2 ** np.ceil(np.log2(max(highest, 1) + 1)) - 1, np.float32
        )

    def _response(self, flat: Floats) -> tuple[float, Floats]:
        response = self.sign * (flat if self.dark is None else flat - self.dark)
        lit = np.isfinite(response) & (response > 0)
        if lit.mean() < 0.2:
            raise InputError(
                f"{self.raw.name}: the flat frames are no brighter than the dark ones. Are they swapped?"
            )
        level = float(np.median(response[lit]))
        return level, np.where(
            lit & (response > FAINTEST_FLAT * level), response / np.float32(level), np.float32("nan")
        )

    def divide_by(self, profile: Floats) -> None:
        """From now on, correct frames for this pattern in the beam too."""
        self.response = profile if self.response is None else self.response * profile
        self.timed_responses = [(place, response * profile) for place, response in self.timed_responses]

    def _response_at(self, view: int) -> Floats | None:
        """Between two sets of flats, the beam is taken to change evenly."""
        if len(self.timed_responses) < 2:
            return self.response
        places = [place for place, _ in self.timed_responses]
        position = float(np.interp(view, places, np.arange(len(places))))
        first = min(int(position), len(places) - 2)
        (_, before), (_, after) = self.timed_responses[first : first + 2]
        return np.asarray(before + np.float32(position - first) * (after - before))

    def stored(self, view: int, rows: slice = slice(None)) -> Array:
        """One view, cropped, in its stored type."""
        kept = range(self.raw.shape[1])[self.selection.rows][rows]
        read = only_rows(self.raw.read, slice(kept.start, kept.stop))
        return read(slice(view, view + 1))[0, :, self.selection.columns]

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

    def patched(self, view: int, patches: Patches, rows: slice) -> Floats:
        """These rows of `counts`, without reading the others."""
        frame = self._unrepaired(view, self.stored(view, rows), rows)
        first = rows.start * frame.shape[1]
        inside = slice(*np.searchsorted(patches.places, [first, first + frame.size]))
        frame.ravel()[patches.places[inside] - first] = patches.values[inside]
        return frame

    def counts(self, view: int) -> Floats:
        """Before binning. Every value is finite."""
        stored = self.stored(view)
        return self._repaired(view, stored, self._unrepaired(view, stored), Counter())

    def counts_and_patches(self, view: int, tally: Counter[str]) -> tuple[Floats, Patches]:
        """With the repairs that were made, which are added to the `tally` too."""
        stored = self.stored(view)
        before = self._unrepaired(view, stored)
        frame = self._repaired(view, stored, before.copy(), tally)
        places = np.flatnonzero(frame != before).astype(np.uint32)
        return frame, Patches(places, frame.ravel()[places])

    def _repaired(self, view: int, stored: Array, frame: Floats, tally: Counter[str]) -> Floats:
        repairs, found = self.repairs, Counter(self.repairs.counts)
        seeing = True if repairs.mask is None else ~repairs.mask

        def repair(kind: str, bad: Array) -> None:
            if count := int(np.count_nonzero(bad := bad & seeing)):
                found[kind] += count
                Filling(bad if repairs.mask is None else bad | repairs.mask).apply(frame)

        repair("invalid", ~np.isfinite(frame))
        if repairs.filling:
            repairs.filling.apply(frame)
        found["below_dark"] = int(np.count_nonzero(frame < 0))
        if repairs.ceiling and (saturated := stored >= repairs.ceiling).any():
            if repairs.defects and np.count_nonzero(saturated) < SPARSE_SHARE * stored.size + 3:
                repair("saturated", saturated)
            else:
                found["saturated"] += int(np.count_nonzero(saturated & seeing))
                np.maximum(frame, repairs.clipped_level or 0, out=frame, where=saturated)
        if defects := repairs.defects:
            air = defects.air_in(frame)
            repair("dead_or_hot", defects.in_frame(frame, air))
            for _ in range(2):  # one hit can hide another beside it
                if not len(hits := find_spikes(frame, air, defects.noise, lambda: self._beside(view))):
                    break
                struck = np.zeros(frame.size, bool)
                struck[hits] = True
                repair("stray_hit", struck.reshape(frame.shape))
        tally.update(found)
        return frame
