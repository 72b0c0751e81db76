"""Stored frames as transmission: repaired, binned, and divided by the air's signal."""

import logging
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.calibration.noise import NoiseEstimate, noise_from_scan
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.prepare.air import Air, check_kind
from cbct_mbir.prepare.corrections import ring_gains
from cbct_mbir.prepare.defects import Defects
from cbct_mbir.prepare.estimates import noise_sample
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import stored_scanner
from cbct_mbir.prepare.survey import Survey
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import GeometrySettings, ScanSettings

log = logging.getLogger(__name__)

AIR_VIEWS, AIR_PIXELS = 16, 1 << 24  # at most; the air is the same in all, so a few will do


def find_air_and_defects(frames: FrameReader, views: Array) -> tuple[Air, Defects | None]:
    """From a few views spread over the scan."""
    settings, name = frames.settings, frames.raw.name
    count = max(min(AIR_VIEWS, AIR_PIXELS // math.prod(frames.raw.shape[1:])), 4)
    stored = [
        frames.stored(view) for view in np.unique(views[np.linspace(0, len(views) - 1, count).astype(int)])
    ]
    samples = np.stack([frames.counts(frame) for frame in stored])
    as_stored = (
        samples if settings.values == "intensity" else np.nan_to_num(as_floats(stored), posinf=0, neginf=0)
    )
    check_kind(as_stored, settings.values, name)
    lit = samples.max(axis=(1, 2)) > 0.1 * np.median(samples.max(axis=(1, 2)))
    if not lit.any():
        raise InputError(
            f"{name} holds no signal: its frames are zero, invalid or no brighter than the dark."
        )
    air = Air.find(samples[lit])
    return air, Defects.find(samples[lit], air.level, air.noise) if settings.repair_pixels else None


def _air_level(frames: FrameReader, air: Air) -> float:
    settings = frames.settings
    if settings.values == "line_integrals":
        return 1.0
    level = settings.air_level or frames.flat_level
    if level is None:
        sure = "" if air.patches else " No pixel is air in every view, so check it."
        log.info(
            "No flat frames and no scan.air_level: the air level is estimated as %.6g.%s", air.level, sure
        )
        return float(f"{air.level:.7g}")
    if air.level > 1.2 * level or air.level < 1e-3 * level:
        log.warning(
            "The air level is %.6g, but the frames' bright parts are near %.6g. Check scan.air_level "
            "and scan.values.",
            level,
            air.level,
        )
    return level


@dataclass(frozen=True, kw_only=True)
class NormalizedFrames:
    """A scan's frames before any geometry is applied."""

    frames: FrameReader
    survey: Survey
    level: float  # of air, in what `frames.counts` gives
    drift: Doubles
    rings: Floats | None

    @classmethod
    def of(cls, raw: RawScan, settings: ScanSettings, ranks: Communicator) -> Self:
        """Reads every view once, each rank its own."""
        frames, views = FrameReader(raw, settings), np.arange(raw.shape[0])[:: settings.view_step]
        air, frames.defects = ranks.from_root(lambda: find_air_and_defects(frames, views))
        level = _air_level(frames, air)
        survey = Survey.take(frames, views, air, ranks)
        if survey.pixels:
            counts = ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in survey.pixels.items())
            log.warning("Readings amiss, of all views: %s.", counts)
        # With the air level known, a region that is far from it is not air, however steady.
        follows_drift = settings.normalize_frames and abs(air.level / level - 1) < 0.2
        drift = survey.drift if follows_drift else np.ones(len(survey.views))
        rings = None if survey.mean is None else ring_gains(survey.mean)
        return cls(frames=frames, survey=survey, level=level, drift=drift, rings=rings)

    @property
    def air_counts(self) -> float:
        """The air's signal in the scan's own counts."""
        settings = self.frames.settings
        return (settings.air_level or 1.0) if settings.values == "line_integrals" else self.level

    def view(self, index: int) -> Floats:
        """The transmission in one of the views that are kept."""
        frames, view, kept = self.frames, int(self.survey.views[index]), self.survey.kept
        frame = kept[view] if view in kept else frames.selection.bin(frames.counts(frames.stored(view)))
        frame = frame / np.float32(self.level * self.drift[index])
        return frame if self.rings is None else frame * self.rings

    def scanner(self, geometry: GeometrySettings) -> Scanner:
        """The geometry of these frames."""
        selection = self.frames.selection
        kept = selection.scanner(stored_scanner(self.frames.raw, geometry))
        return kept.select_views(self.survey.views // selection.view_step)

    def noise(self, pitch_mm: tuple[float, float]) -> NoiseEstimate | None:
        """The noise in the air of the stored frames, which have this pitch."""
        sample = noise_sample(self.frames, self.survey.views)
        return noise_from_scan(sample, self.level, aspect=pitch_mm[0] / pitch_mm[1])
