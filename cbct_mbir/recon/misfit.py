"""The misfit, or how well a volume explains its data: a guard against faults that no other check finds.

The residual is averaged over blocks wider than the blur, where the noise is known best and the penalty
removes almost nothing. Divided by that noise, its mean square is 1 if the model is right.
"""

import math
from collections.abc import Collection, Sequence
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
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan

BLOCK_PIXELS = 4  # a block's least side
BLOCK_EDGES = 2.5  # a block also spans this many edge widths, or smoothing would count as misfit
MOST_BLOCKS = 96  # across the frame; larger frames get larger blocks
JUDGED_PIXELS, FEWEST_JUDGED_VIEWS = 1 << 23, 48  # a large scan is judged by some of its views
CHUNK_SHARE = 4  # chunks hold this many times fewer views than usual, as the solve's arrays are still held
# A warning needs both a residual this far above the noise, and this large relative to the line integrals. At
# a high dose, the voxels' finite size alone meets the first.
HIGH_MISFIT, HARMFUL_RESIDUAL = 2.0, 0.01
USUAL_SHADING = 0.03  # replaces HARMFUL_RESIDUAL if the likely cause is shading: every real beam hardens
# The penalty and the voxels' size leave as much residual as a shift by this share of an edge's width would.
SMOOTHING_SHIFT = 0.2
CLEAR_SHARE = 0.3  # a pattern is named as the cause if it explains this share of the residual's energy
EXPOSURE_SHARE = 0.6  # higher for exposure, since hardening also shifts whole views and can explain half

EXPOSURE = (
    "an exposure that changes between views, which scan.normalize_frames follows if air is in sight; or else "
    "matter outside the field of view"
)
PIXELS = "bad pixels, or an uneven beam that no flats correct"
MOTION = "motion, or a wrong geometry: the axis, the distances, the angles, or an orbit that is not as given"
SHADING = "beam hardening, scatter, or matter outside the field of view; or else motion or a wrong geometry"
# What `--auto` seeks against each cause.
REMEDIES = {PIXELS: ["suppress_rings"], MOTION: ["motion"], SHADING: ["beam_hardening"]}

ROW_AXES = {
    "whitened": 1,
    "integrals": 1,
    "heights_mm": 0,
    "surplus": 0,
    "signal": 0,
}  # the axis of detector rows in each array of `Misfit`


def _blocks(frames: Array, size: tuple[int, int]) -> Doubles:
    """Average [view, row, column] frames over blocks of this size, dropping partial blocks."""
    rows, columns = frames.shape[1] // size[0], frames.shape[2] // size[1]
    whole = frames[:, : rows * size[0], : columns * size[1]]
    return np.asarray(
        whole.reshape(len(frames), rows, size[0], columns, size[1]).mean(axis=(2, 4), dtype=float)
    )


def _block_noise(sample: FrameSample, size: tuple[int, int], edge_mm: float) -> tuple[float, float]:
    """The variance of a block's mean residual: quantum noise for each photon of signal, and readout noise."""
    scanner, noise, across = sample.scan.scanner, sample.noise, midpoints(0.5)  # in cycles a pixel
    down = 0 * across if scanner.is_fan_beam else across
    kept = np.outer(*((np.sinc(n * f) / np.sinc(f)) ** 2 for n, f in zip(size, (down, across), strict=True)))
    # The volume fits part of the noise: the angular harmonics that an object could have made, as far as the
    # penalty allows.
    radius = np.hypot(down[:, None], across)
    possible = np.minimum(np.pi * scanner.shape[1] * across / scanner.views_per_voxel, 0.5)
    kept *= 1 - possible * gaussian(radius, edge_mm / scanner.pixel_at_axis_mm[1])
    # The noise was measured at high frequencies. At low ones, a known gain predicts it better.
    measured = 1.0 if sample.scan.gain_is_assumed else np.minimum(2 * radius, 1) ** 2
    quantum = quantum_noise_power(
        sample.scan.blur, scanner.pixel_mm, down / scanner.pixel_mm[0], across / scanner.pixel_mm[1]
    )
    quantum *= 1 + (noise.quantum_scale - 1) * measured
    return float(np.mean(kept * quantum)), noise.readout_variance * float(kept.mean())


def _view_blocks(scan: Scan, problem: Problem, views: Array, own: Array, size: tuple[int, int]) -> Doubles:
    """Block means of five stacks: measured and predicted transmission, G, the trust and the scatter.

    `views` index the whole scan, and `own` are the same views counted within this rank's.
    """
    model, scanner, extended = problem.model, scan.scanner, problem.model.detector.scanner
    projections = model.select_views(own).project(problem.state.volume)  # every rank must take part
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
    if problem.metal_rays is not None:
        trust = trust * ~problem.metal_rays[own]
    if scanner.is_helical:  # a ray that passes above or below the unknowns is not fitted
        low, high = model.projector.plan.grid.bounds_mm(0)
        heights = scanner.steady_heights_mm[views, None] + scanner.rows_mm / scanner.magnification
        trust = trust * ((low < heights) & (heights < high))[..., None]
    scatter = stacked_views(scan.scatter.of_views, views) if scan.scatter else np.float32(0)
    maps = (np.broadcast_to(each, measured.shape) for each in (scan.beam.of_views(views), trust, scatter))
    return np.array(
        [_blocks(frames, size) for frames in (measured, model.detector.measured(predicted), *maps)]
    )


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """A solve's residual in a sample of views, averaged over blocks, as [view, row, column]."""

    views: Array
    block: tuple[int, int]  # pixels
    whitened: Doubles  # the residual over its noise; NaN where the readings are not fully trusted
    integrals: Doubles  # the predicted line integrals
    heights_mm: Doubles  # of each row of blocks, where its rays pass the axis
    surplus: Doubles  # in each row of blocks, the residual's energy beyond its noise
    signal: Doubles  # in each row of blocks, the line integrals' energy
    smoothing: float  # how much `excess` the penalty alone may have caused

    @classmethod
    def of(cls, whole: Scan, problem: Problem, ranks: Communicator, height: int) -> Self:
        """Measure the misfit of the problem's current volume, in the detector rows that it fits.

        `height` is the number of rows that all slabs use together, so that each is judged on the same views
        and blocks.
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
        # Rays are weighted by their transmission, so that a few photon-starved ones do not dominate.
        integrals = -np.log(predicted)
        heights = scanner.height_mm + scanner.rows_mm[: rows // size[0] * size[0]] / scanner.magnification
        judged = predicted * np.isfinite(whitened)
        signal = np.sum(integrals**2 * judged, axis=(0, 2))
        steps = np.sum(np.diff(integrals) ** 2 * np.minimum(judged[..., 1:], judged[..., :-1]))
        edge_blocks = edge_mm / (size[1] * scanner.pixel_at_axis_mm[1])
        return cls(
            views=views,
            block=size,
            whitened=whitened,
            integrals=integrals,
            heights_mm=heights.reshape(-1, size[0]).mean(axis=1),
            surplus=np.nansum((whitened**2 - 1) * variance / predicted, axis=(0, 2)),
            signal=signal,
            smoothing=SMOOTHING_SHIFT * edge_blocks * math.sqrt(steps / max(signal.sum(), 1e-12)),
        )

    def between(self, low_mm: float, high_mm: float) -> Self:
        """Keep only the rows whose rays pass the axis between these heights."""
        rows = (low_mm <= self.heights_mm) & (self.heights_mm < high_mm)
        return replace(
            self, **{name: getattr(self, name).compress(rows, axis) for name, axis in ROW_AXES.items()}
        )

    @staticmethod
    def joined(parts: Sequence["Misfit"]) -> "Misfit":
        """Join the misfits of several slabs, given lowest first."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(p, name) for p in parts[::-1]], axis)
            for name, axis in ROW_AXES.items()
        }
        return replace(parts[0], smoothing=float(np.median([part.smoothing for part in parts])), **arrays)

    @property
    def excess(self) -> float:
        """The RMS of the residual beyond its noise, over that of the line integrals."""
        return math.sqrt(max(self.surplus.sum() / max(self.signal.sum(), 1e-12), 0))

    @property
    def value(self) -> float:
        """The mean square of the whitened residual: 1 if the model explains the data down to their noise."""
        judged = self.whitened[np.isfinite(self.whitened)]
        return float(np.mean(judged**2)) if judged.size else 1.0

    @cached_property
    def cause(self) -> str:
        """The likely cause of the misfit, judged from the residual's pattern, as text for the warning."""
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

    @property
    def limit(self) -> float:
        """The `excess` that matters, for a residual of this pattern."""
        return max(USUAL_SHADING if self.cause == SHADING else HARMFUL_RESIDUAL, self.smoothing)

    def warn_if_high(self, sought: Collection[str], suspect: str | None = None) -> None:
        """Warn if the residual is both well above the noise and large enough to matter.

        It advises `--auto` only if that would seek something that has not been `sought`. A `suspect` is a
        cause to name before the one that the pattern suggests.
        """
        if self.value > HIGH_MISFIT and self.excess > self.limit:
            warn(
                "The volume leaves %.1f%% of the line integrals unexplained, beyond their noise, where up to "
                "%.1f%% is usual. The misfit's pattern suggests %s.%s",
                *(
                    100 * self.excess,
                    100 * self.limit,
                    f"{suspect}; or else {self.cause}" if suspect else self.cause,
                ),
                " Try --auto." * any(key not in sought for key in REMEDIES.get(self.cause, ())),
            )
