"""How well a volume explains its data: a guard against faults that nothing else looks for.

The residual is averaged over blocks wider than the blur, where the noise is known best and the penalty
removes next to nothing. Over that noise, its mean square is 1 if the model is right.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cbct_mbir.physics.blur import gaussian
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.noise_power import quantum_noise_power
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.problem import Problem
from cbct_mbir.recon.tuning.prediction import midpoints
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.chunks import stacked_views, views_per_chunk
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import equal_parts, fill
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

BLOCK_PIXELS = 4  # along each axis
BLOCK_EDGES = 2.5  # and at least this many times the width of an edge, or smoothing would count
MOST_BLOCKS = 96  # across the frame; larger frames get larger blocks
JUDGED_PIXELS, FEWEST_JUDGED_VIEWS = 1 << 23, 48  # a large scan is judged by some of its views
CHUNK_SHARE = 4  # times fewer views at once than elsewhere, since the solve's arrays are still held
# A warning takes both: a residual this far above the noise, and this large against the line integrals. At a
# high dose the first is met by the voxels' own coarseness.
HIGH_MISFIT, HARMFUL_RESIDUAL = 2.0, 0.01
USUAL_SHADING = 0.03  # with no clear pattern it takes this much, since every real beam hardens
SMOOTHING_RESIDUAL = 0.2  # times an edge's width over the field's radius: what a strong penalty leaves
CLEAR_SHARE = 0.3  # of the residual's energy, that a pattern must explain to be named
EXPOSURE_SHARE = 0.6  # more for exposure, since hardening also shifts whole views, by up to half of it

EXPOSURE = "an exposure that changes between views. Give flats, and keep air in the frames"
PIXELS = "bad pixels, or an uneven beam that no flats correct. See scan.mask and scan.suppress_rings"
MOTION = "motion, or a wrong geometry: the axis, the angles, or an orbit that is not as given. Try --auto"
SHADING = "beam hardening, scatter, or matter outside the field of view; or else motion or a wrong geometry"

ROW_AXES = {
    "whitened": 1,
    "integrals": 1,
    "heights_mm": 0,
    "surplus": 0,
    "signal": 0,
}  # of `Misfit`


def _blocks(frames: Array, size: tuple[int, int]) -> Doubles:
    """The mean of each whole block, of [view, row, column]."""
    rows, columns = frames.shape[1] // size[0], frames.shape[2] // size[1]
    whole = frames[:, : rows * size[0], : columns * size[1]]
    return np.asarray(
        whole.reshape(len(frames), rows, size[0], columns, size[1]).mean(axis=(2, 4), dtype=float)
    )


def _block_noise(sample: FrameSample, size: tuple[int, int], edge_mm: float) -> tuple[float, float]:
    """The variance of a block's mean residual, in photons: for each photon of its signal, and for none."""
    scanner, noise, across = sample.scan.scanner, sample.noise, midpoints(0.5)  # in cycles a pixel
    down = 0 * across if scanner.is_fan_beam else across
    kept = np.outer(*((np.sinc(n * f) / np.sinc(f)) ** 2 for n, f in zip(size, (down, across), strict=True)))
    # The volume fits part of the noise: the harmonics over the views that an object could have made, as far
    # as the penalty lets it.
    radius = np.hypot(down[:, None], across)
    possible = np.minimum(np.pi * scanner.shape[1] * across / scanner.views_per_voxel, 0.5)
    kept *= 1 - possible * gaussian(radius, edge_mm / scanner.pixel_at_axis_mm[1])
    # The noise was measured at high frequencies. A known gain tells the lowest better.
    measured = 1.0 if sample.scan.gain_is_assumed else np.minimum(2 * radius, 1) ** 2
    quantum = quantum_noise_power(
        sample.scan.blur, scanner.pixel_mm, down / scanner.pixel_mm[0], across / scanner.pixel_mm[1]
    )
    quantum *= 1 + (noise.quantum_scale - 1) * measured
    return float(np.mean(kept * quantum)), noise.readout_variance * float(kept.mean())


def _view_blocks(scan: Scan, problem: Problem, views: Array, own: Array, size: tuple[int, int]) -> Doubles:
    """The blocks of the measured, the predicted, G, the trust and the scatter.

    `own` are this rank's own indices of the `views`.
    """
    model, scanner, extended = problem.model, scan.scanner, problem.model.detector.scanner
    projections = model.select_views(own).project(problem.state.volume)  # which takes every rank
    if not len(own):
        return np.zeros((5, 0, scanner.shape[0] // size[0], scanner.shape[1] // size[1]))
    predicted = np.exp(-np.clip(scan.hardening.measured(projections), -1, 30))
    measured = stacked_views(scan.transmission, views)
    if scan.blur:
        blur = Filter.of(extended, scan.blur.total)
        fill(predicted, lambda part: blur.forward(predicted[part]))
        if scan.deblurred:
            again = Filter.of(scanner, scan.blur.total)
            fill(measured, lambda part: again.forward(measured[part]))
    trust: Array = np.ones(1) if scan.beam.trust is None else scan.beam.trust
    if problem.doubted is not None:
        trust = trust * ~problem.doubted[own]
    scatter = stacked_views(scan.scatter.of_views, views) if scan.scatter else np.float32(0)
    maps = (np.broadcast_to(each, measured.shape) for each in (scan.beam.of_views(views), trust, scatter))
    return np.array(
        [_blocks(frames, size) for frames in (measured, model.detector.measured(predicted), *maps)]
    )


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """The residual of some views, in blocks as [view, row, column]."""

    views: Array
    block: tuple[int, int]  # pixels
    whitened: Doubles  # over its noise; NaN where nothing was measured
    integrals: Doubles  # as predicted
    heights_mm: Doubles  # of each row of blocks, where its rays pass the axis
    surplus: Doubles  # in each such row, the residual's energy beyond its noise
    signal: Doubles  # and that of the line integrals
    smoothing: float  # how much `excess` the penalty alone may have caused

    @classmethod
    def of(cls, whole: Scan, problem: Problem, ranks: Communicator, height: int) -> Self:
        """Of the problem's present volume, in the rows of the scan that it uses.

        `height` counts those of all the slabs, which are to be judged on the same views and blocks.
        """
        sample, scan, edge_mm = (
            FrameSample.take(whole),
            whole.select_rows(problem.rows),
            problem.resolution_mm,
        )
        scanner, (rows, columns) = scan.scanner, scan.scanner.shape
        side = max(
            BLOCK_PIXELS, columns // MOST_BLOCKS, int(BLOCK_EDGES * edge_mm / scanner.pixel_at_axis_mm[1])
        )
        size, count = (
            (min(side, height), min(side, columns)),
            max(JUDGED_PIXELS // (height * columns), FEWEST_JUDGED_VIEWS),
        )
        views, own = np.arange(0, scanner.views, -(-scanner.views // count)), ranks.own_part(scanner.views)
        mine = views[(views >= own.start) & (views < own.stop)]
        turns = max(ranks.allgather(math.ceil(CHUNK_SHARE * len(mine) / views_per_chunk(scanner.shape))))
        parts = [
            _view_blocks(scan, problem, mine[part], mine[part] - own.start, size)
            for part in equal_parts(len(mine), min(turns, max(ranks.allgather(len(mine)))))
        ]
        measured, predicted, gain, trust, scatter = np.concatenate(
            [p for share in ranks.allgather(parts) for p in share], axis=1
        )

        predicted, air = np.maximum(predicted, faintest_transmission(scan)), scan.air_photons * gain
        quantum, readout = _block_noise(sample, size, edge_mm)
        variance = (quantum * air * (predicted + scatter) + readout) / air**2 + 1e-12
        whitened = np.where(trust > 0.99, (measured - predicted) / np.sqrt(variance), np.nan)
        # Rays count by their signal, so that a few starved ones do not decide.
        integrals = -np.log(predicted)
        heights = scanner.height_mm + scanner.rows_mm[: rows // size[0] * size[0]] / scanner.magnification
        return cls(
            views=views,
            block=size,
            whitened=whitened,
            integrals=integrals,
            heights_mm=heights.reshape(-1, size[0]).mean(axis=1),
            surplus=np.nansum((whitened**2 - 1) * variance / predicted, axis=(0, 2)),
            signal=np.sum(integrals**2 * predicted, axis=(0, 2)),
            smoothing=SMOOTHING_RESIDUAL * edge_mm / scanner.field_radius_mm,
        )

    def between(self, low_mm: float, high_mm: float) -> Self:
        """Of the rows whose rays pass the axis at these heights."""
        rows = (low_mm <= self.heights_mm) & (self.heights_mm < high_mm)
        return replace(
            self, **{name: getattr(self, name).compress(rows, axis) for name, axis in ROW_AXES.items()}
        )

    @staticmethod
    def joined(parts: Sequence["Misfit"]) -> "Misfit":
        """From those of slabs, lowest first."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(p, name) for p in parts[::-1]], axis)
            for name, axis in ROW_AXES.items()
        }
        return replace(parts[0], **arrays)

    @property
    def excess(self) -> float:
        """The RMS of the residual beyond its noise, over that of the line integrals."""
        return math.sqrt(max(self.surplus.sum() / max(self.signal.sum(), 1e-12), 0))

    @property
    def value(self) -> float:
        """1 where the model explains the data down to their noise."""
        judged = self.whitened[np.isfinite(self.whitened)]
        return float(np.mean(judged**2)) if judged.size else 1.0

    @cached_property
    def cause(self) -> str:
        """What the residual's pattern suggests."""
        residual, signal = np.nan_to_num(self.whitened), np.exp(-self.integrals / 2)
        energy = max(float(np.sum(residual**2)) - residual.size, 1e-12)

        def explained(pattern: Array) -> float:
            """The share of the energy that some multiple of this pattern in each view accounts for."""
            overlap, size = ((pattern * other).sum(axis=(1, 2)) for other in (residual, pattern))
            return float(np.sum(overlap**2 / (size + 1e-30))) / energy

        slopes = [np.gradient(self.integrals, axis=axis) for axis in (1, 2) if self.integrals.shape[axis] > 1]
        if (shifted := explained(signal)) > EXPOSURE_SHARE:
            return EXPOSURE
        shares = {
            PIXELS: len(residual) * float(np.sum(residual.mean(axis=0) ** 2)) / energy,
            MOTION: sum(explained(slope * signal) for slope in slopes),
        }
        if shares[likeliest := max(shares, key=shares.__getitem__)] > CLEAR_SHARE:
            return likeliest
        if shifted > max(shares.values()):  # motion moves a shadow, and leaves its total as it was
            return SHADING
        steepness = sum((slope * signal) ** 2 for slope in slopes) + np.zeros_like(signal)
        if np.sum(residual[steepness >= np.percentile(steepness, 75)] ** 2) > np.sum(residual**2) / 2:
            return MOTION
        return SHADING

    def warn_if_high(self) -> None:
        """Warn if the data hold much that no volume explains."""
        least = USUAL_SHADING if self.cause == SHADING else HARMFUL_RESIDUAL
        if self.value > HIGH_MISFIT and self.excess > max(least, self.smoothing):
            log.warning(
                "The misfit is %.3g, where 1 is right: %.1f%% of the line integrals is not explained. Its "
                "pattern suggests %s.",
                *(self.value, 100 * self.excess, self.cause),
            )
