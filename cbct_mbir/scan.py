"""A scan before and after correction. Frames are read on demand, so it need not fit in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.beam import Beam
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.scatter import Scatter
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.rows import only_rows
from cbct_mbir.settings import Config, SystemSettings


@dataclass(frozen=True, kw_only=True)
class RawScan:
    """Frames as the scanner stored them."""

    name: str  # for messages
    shape: tuple[int, int, int]  # views, rows, columns
    read: Callable[[slice], Array]  # some views, as [view, row, column] in their stored type
    angles_deg: Doubles | None = None
    places: Array | None = None  # of each view in the sequence, if some frames are missing from it
    flat: Floats | None = None  # averaged, [row, column]
    dark: Floats | None = None
    timed_flats: tuple[tuple[float, Floats], ...] = ()  # if taken at several places among the views
    # What a vendor's file records. No sign of these is known for sure, so the data have the last word.
    recorded_shifts: Doubles | None = None  # [view, (rows, columns)], in pixels
    stated_axis_column: float | None = None

    def rearranged(self, move: Callable[[Array], Array]) -> "RawScan":
        """With every frame flipped or transposed by `move`, which acts on the last two axes."""
        rows, columns = move(np.broadcast_to(0, self.shape[1:])).shape
        return replace(
            self,
            shape=(self.shape[0], rows, columns),
            read=lambda views: move(self.read(views)),
            flat=None if self.flat is None else move(self.flat),
            dark=None if self.dark is None else move(self.dark),
            timed_flats=tuple((place, move(flat)) for place, flat in self.timed_flats),
        )


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Corrected frames on an untilted detector, with everything that was estimated filled in."""

    scanner: Scanner  # of the frames as `transmission` returns them
    system: SystemSettings  # likewise, so adjusted for binning
    air_photons: float  # a pixel's unattenuated signal
    beam: Beam = field(default_factory=Beam)  # how that varies
    transmission: Callable[[slice], Floats]  # the primary, as a fresh finite array that is 1 in air
    scatter: Scatter | None = None  # already taken off, but its noise remains
    gain_is_assumed: bool = False  # so `air_photons` does not tell the noise
    deblurred: bool = False
    checksum: int | None = None  # of all the frames, if they have been read through
    config: Config = field(default_factory=Config)  # resolved: repeats this run on the same input
    report: Mapping[str, Any] = field(default_factory=dict)  # estimates and repairs, for the summary

    @property
    def blur(self) -> Blur:
        """The transfer functions of this scan's scintillator and focal spot."""
        return Blur.of(self.system, self.scanner)

    @cached_property
    def hardening(self) -> Hardening:
        """Not yet undone in `transmission`: the blur acts on the hardened beam, and must go first."""
        return Hardening.of(self.config.scan)

    def select_rows(self, rows: slice) -> "Scan":
        """The scan that these detector rows alone would have made."""
        if rows.indices(self.scanner.shape[0])[:2] == (0, self.scanner.shape[0]):
            return self
        return replace(
            self,
            scanner=self.scanner.select_rows(rows),
            beam=self.beam.with_maps(lambda pixels: pixels[rows]),
            scatter=self.scatter and self.scatter.select_rows(rows),
            transmission=only_rows(self.transmission, rows),
        )

    def with_settings(self, section: str, **values: Any) -> "Scan":
        """The same frames, with these keys of one section of the config changed."""
        return replace(self, config=self.config.updated(section, **values))
