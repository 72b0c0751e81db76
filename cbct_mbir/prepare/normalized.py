"""Stored frames as transmission: repaired, binned, and divided by the air's signal."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.calibration.noise import NoiseEstimate, noise_from_scan
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.beam import Beam
from cbct_mbir.prepare.estimates import noise_sample
from cbct_mbir.prepare.exposure import Exposure
from cbct_mbir.prepare.filling import filled
from cbct_mbir.prepare.first_look import first_look
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import stored_scanner
from cbct_mbir.prepare.survey import Survey
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import GeometrySettings, ScanSettings

log = logging.getLogger(__name__)

BEAM_SMOOTHING = 2.0  # pixels. What varies faster in a flat is the pixels' own gain, and not the photons.
EVEN_BEAM = 0.05  # a beam that varies by less than this changes the weights too little to matter
FILLED_TRUST = 0.15  # squared, it is the weight of a filled area: enough to hold what nothing else measures
USUAL_FAULTS = 0.005  # of the readings; every panel has some that need repair
UNDERSTOOD = ("masked", "shaded", "off_level")  # kinds of reading that the log has explained already


def _report_faults(pixels: dict[str, int], readings: int) -> None:
    if pixels:
        is_unusual = (
            sum(count for kind, count in pixels.items() if kind not in UNDERSTOOD) > USUAL_FAULTS * readings
        )
        counts = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in pixels.items())
        log.log(logging.WARNING if is_unusual else logging.INFO, "Readings amiss, of all views: %s.", counts)


@dataclass(frozen=True, kw_only=True)
class NormalizedFrames:
    """A scan's frames before any geometry is applied."""

    frames: FrameReader
    survey: Survey
    exposure: Exposure

    @classmethod
    def of(cls, raw: RawScan, settings: ScanSettings, ranks: Communicator) -> Self:
        """Reads every view once, each rank its own."""
        frames, views = FrameReader(raw, settings), np.arange(raw.shape[0])[:: settings.view_step]
        air, frames.repairs, profile = ranks.from_root(lambda: first_look(frames, views))
        if profile is not None:
            frames.divide_by(profile)
        survey = Survey.take(frames, views, air, ranks)
        _report_faults(survey.pixels, len(views) * frames.selection.pixels_read)
        return cls(frames=frames, survey=survey, exposure=Exposure.of(frames, air, survey))

    @property
    def air_counts(self) -> float:
        """The air's signal in the scan's own counts."""
        settings = self.frames.settings
        return (settings.air_level or 1.0) if settings.values == "line_integrals" else self.exposure.level

    def view(self, index: int, rows: slice = slice(None)) -> Floats:
        """The transmission in these rows of one of the views that are kept."""
        frames, view, selection = self.frames, int(self.survey.views[index]), self.frames.selection
        if view in self.survey.kept:
            frame = self.survey.kept[view][rows]
        elif view in self.survey.patches:
            down = selection.binning[0]
            first, stop, _ = rows.indices((selection.rows.stop - selection.rows.start) // down)
            stored = slice(first * down, stop * down)
            frame = selection.bin(frames.patched(view, self.survey.patches[view], stored))
        else:
            frame = selection.bin(frames.counts(view))[rows]
        return frame / np.float32(self.exposure.level * self.exposure.drift[index])

    def scanner(self, geometry: GeometrySettings) -> Scanner:
        """The geometry of these frames."""
        selection = self.frames.selection
        kept = selection.scanner(stored_scanner(self.frames.raw, geometry))
        return kept.select_views(self.survey.views // selection.view_step)

    @cached_property
    def _beam_profile(self) -> Floats | None:
        """Over the air level, for the pixels as stored."""
        if (response := self.frames.response) is None:
            return None
        profile = ndimage.gaussian_filter(
            filled(response, ~np.isfinite(response)), BEAM_SMOOTHING, mode="nearest"
        )
        return profile if np.ptp(profile) > EVEN_BEAM else None

    def beam(self) -> Beam:
        """The photons that each view and binned pixel had in air, and how far its reading is trusted."""
        bin_pixels, areas, profile = self.frames.selection.bin, self.frames.repairs.areas, self._beam_profile
        trust = (
            None if areas is None else as_floats(np.maximum(1 - bin_pixels(as_floats(areas)), FILLED_TRUST))
        )
        drift = self.exposure.drift
        return Beam(
            output=as_floats(drift) if np.ptp(drift) > EVEN_BEAM else None,
            profile=None if profile is None else bin_pixels(profile),
            trust=trust,
        )

    def noise(self, pitch_mm: tuple[float, float]) -> NoiseEstimate | None:
        """The noise that air at the usual level has, in the stored frames, which have this pitch."""
        sample, level = noise_sample(self.frames, self.survey.views), np.float32(self.exposure.level)
        drift, profile = as_floats(self.exposure.drift[: len(sample), None, None]), self._beam_profile
        if profile is not None or np.ptp(drift) > 0:
            # Where the beam is dimmer, corrected readings are noisier by the root of that.
            sample = level + (sample / drift - level) * np.sqrt(drift * (1 if profile is None else profile))
        return noise_from_scan(sample, float(level), aspect=pitch_mm[0] / pitch_mm[1])
