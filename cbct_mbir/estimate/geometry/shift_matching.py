"""Each view's shift, from matching it to the projections of the reconstruction.

A round reconstructs with the shifts so far, projects that, and finds how far each view's image lies off its
projection. Slow drifts partly bend the volume to fit, and so shrink little in a round. Anderson's mixing of
the rounds makes up for that. The frames are binned first, and then refined in a band of rows.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import UP
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION, Truncation
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.recon.support.field_of_view import heights_crossed_mm, requested_grid, voxels_between
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks, stacked_views
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import VolumeSettings

COARSE_COLUMNS, FINE_COLUMNS, FINE_ROWS = 128, 640, 64  # upper limits
MOST_ROUNDS, FINE_ROUNDS, MIXED_ROUNDS = 20, 3, 8
SETTLED_PIXELS = 0.003  # the rounds end at a smaller RMS change
SMOOTHING_PIXELS = 1.5  # hides the blur that FDK adds, and lets a match reach a few pixels
EDGE_PIXELS = 4.0  # smoothing by this much parts the edges from the broad shapes
# Broad shapes have a seventh of the independent samples, and neighbouring views share their errors.
BROAD_WEIGHT = 0.03
BORDER_PIXELS = 4  # pixels at the frame's border that are not matched
DAMPING = 0.002  # a share of the usual view's information; a rod along the axis tells no shift along it
CLEAR_SHARE = 1 / 3  # of the energy at edges, which shifts must explain if the coarse frames show none
COARSEST_HINT = 4  # the coarsest binning at which a jitter of one or two pixels still shows


def _smoothed(frames: Floats, pixels: float) -> Floats:
    return as_floats(ndimage.gaussian_filter(frames, pixels, mode="nearest", truncate=3, axes=(-2, -1)))


def _products(measured: Floats, model: Floats, inner: tuple[slice, ...]) -> Doubles:
    """Each view's 3 x 3 Gram matrix of both gradients and the residual, with offset and scale fitted out."""
    mean = (measured + model) / 2
    slopes = [np.gradient(mean, axis=axis) if mean.shape[axis] > 1 else 0 * mean for axis in (1, 2)]
    terms = np.stack([each[inner] for each in (*slopes, model - measured, np.ones_like(mean), mean)], axis=1)
    flat = terms.reshape(len(terms), 5, -1).astype(float)
    sums = flat @ flat.swapaxes(1, 2)
    return np.asarray(sums[:, :3, :3] - sums[:, :3, 3:] @ np.linalg.pinv(sums[:, 3:, 3:]) @ sums[:, 3:, :3])


def _steps(products: Doubles) -> tuple[Doubles, float]:
    """Each view's least-squares shift, and the total fall in the squared residual that the shifts give."""
    information, overlap = products[:, :2, :2], products[:, :2, 2:]
    damping = DAMPING * np.median(np.trace(information, axis1=1, axis2=2)) + 1e-30
    steps = np.linalg.solve(information + damping * np.eye(2), overlap)
    return steps[..., 0], float(np.sum(steps * overlap))


@dataclass(frozen=True)
class _Binned:
    """A scan's binned line integrals, and their geometry."""

    scanner: Scanner
    integrals: Floats
    binning: Array  # rows, columns

    @classmethod
    def of(cls, scan: Scan, most_columns: int) -> Self:
        across = math.ceil(scan.scanner.shape[1] / most_columns)
        down = min(across, max(scan.scanner.shape[0] // (4 * BORDER_PIXELS), 1))
        rows, columns = scan.scanner.shape[0] // down, scan.scanner.shape[1] // across
        chunks = []
        for views in own_chunks(scan.scanner.frames_shape):
            frames = scan.transmission(views)[:, : rows * down, : columns * across]
            chunks.append(
                frames.reshape(-1, rows, down, columns * across)
                .mean(axis=2)
                .reshape(-1, rows, columns, across)
                .mean(axis=3)
            )
        frames = np.concatenate(chunks)
        integrals = line_integrals(frames, faintest_transmission(scan), scan.hardening)
        return cls(scan.scanner.binned(down, across), integrals, np.array([down, across]))

    def _predicted(self, scanner: Scanner) -> Floats:
        """The projections of these frames' FDK. It runs on the CPU, so that no GPU changes the estimate."""
        read, backend = self.integrals.__getitem__, CpuBackend()
        truncation = Truncation.measure(scanner, sample_profiles(scanner, read, SINGLE_PROCESS))
        field = requested_grid(scanner, VolumeSettings())
        beyond = truncation.columns + BORDER_PIXELS
        radius = min(scanner.field_radius_mm + beyond * field.voxel_mm[2], 0.9 * scanner.least_depth_mm)
        low, high = (
            (0, 1) if scanner.is_fan_beam else voxels_between(field, 0, heights_crossed_mm(scanner, radius))
        )
        grid = field.window((low, -beyond, -beyond), (high, field.shape[1] + beyond, field.shape[2] + beyond))
        projector = backend.projector(Plan(scanner=scanner, grid=grid, radius_mm=radius))
        ramp = RampFilter(scanner, truncation, "ramp")
        predicted = projector.forward(fdk(ramp, read, grid, radius, backend, SINGLE_PROCESS))
        # With a short scan, a helix or truncation, FDK's own errors would pass for a slow drift.
        is_exact = not (scanner.coverage.is_short or scanner.is_helical or truncation.columns)
        if not is_exact:
            ramp, residual = RampFilter(scanner, NO_TRUNCATION, "hann"), self.integrals - predicted
            predicted += projector.forward(
                fdk(ramp, residual.__getitem__, grid, radius, backend, SINGLE_PROCESS)
            )
        return predicted

    def match(self, shifts: Doubles) -> tuple[Doubles, float, float]:
        """Match the views once, with these shifts undone.

        Gives further shifts in the scan's pixels, the residual's energy at edges, and the part they explain.
        """
        scanner = self.scanner.with_vectors(self.scanner.vectors.shifted(shifts / self.binning))
        predicted = self._predicted(scanner)
        margins = (min(BORDER_PIXELS, (length - 1) // 3) for length in scanner.shape)
        inner = (slice(None), *(slice(margin, -margin or None) for margin in margins))

        def products(part: slice) -> Doubles:
            both = _smoothed(np.stack([self.integrals[part], predicted[part]]), SMOOTHING_PIXELS)
            broad = _smoothed(both, EDGE_PIXELS)
            return np.stack([_products(band[0], band[1], inner) for band in (both - broad, broad)], axis=1)

        sums = np.concatenate(map_blocks(products, predicted.shape))
        # Only broad shapes show a slow drift, and hardening misleads them most. So each band counts by how
        # well it can be fitted.
        unexplained = [float(band[:, 2, 2].sum()) - _steps(band)[1] + 1e-30 for band in sums.swapaxes(0, 1)]
        steps = _steps(sums[:, 0] + sums[:, 1] * BROAD_WEIGHT * unexplained[0] / unexplained[1])[0]
        return steps * self.binning, float(sums[:, 0, 2, 2].sum()), _steps(sums[:, 0])[1]


def _object_moves(scanner: Scanner) -> Doubles:
    """An orthonormal basis, [view and axis, 3], of the shifts that a move of the whole object makes."""
    middles = scanner.steady_heights_mm[:, None, None] * UP + 1e-3 * np.eye(4, 3)
    places = scanner.vectors.landings(middles, scanner.shape)
    return np.asarray(np.linalg.qr((places[:, :3] - places[:, 3:]).swapaxes(1, 2).reshape(-1, 3))[0])


def _settled(binned: _Binned, start: Doubles, moves: Doubles, rounds: int) -> Doubles:
    """Iterate the matching from `start` with Anderson mixing, and return the best-converged shifts."""

    def held(shifts: Array) -> Doubles:
        return np.asarray(shifts.ravel() - moves @ (moves.T @ shifts.ravel()))

    tried, steps = [start.ravel()], [held(binned.match(start)[0])]
    with Progress("Rounds of matching", rounds) as progress:
        for _ in range(rounds):
            places, changes = (np.array(each[-MIXED_ROUNDS:]) for each in (tried, steps))
            mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-3)[0]
            tried.append(places[-1] + changes[-1] - mix @ np.diff(places + changes, axis=0))
            steps.append(held(binned.match(tried[-1].reshape(-1, 2))[0]))
            progress.advance()
            if np.sqrt(np.mean((tried[-1] - tried[-2]) ** 2)) < SETTLED_PIXELS * binned.binning[1]:
                break
    best = int(np.linalg.norm(steps, axis=1).argmin())
    return np.asarray((tried[best] + steps[best]).reshape(-1, 2))


def shows_jitter(scan: Scan) -> bool:
    """Whether shifts explain much of the residual at edges, in a band of rows that is barely binned."""
    band = _fine_band(scan)
    # The match smooths the frames so much that half as many views as columns are enough.
    views = slice(None, None, max(2 * band.scanner.views // band.scanner.shape[1], 1))
    band = replace(band, scanner=band.scanner.select_views(views), integrals=band.integrals[views])
    _, before, explained = band.match(np.zeros((band.scanner.views, 2)))
    return explained > CLEAR_SHARE * before


def matched_shifts(scan: Scan) -> Doubles:
    """Each view's shift as [view, (rows, columns)], apart from a move of the whole object."""
    coarse, moves = _Binned.of(scan, COARSE_COLUMNS), _object_moves(scan.scanner)
    shifts = _settled(coarse, np.zeros((scan.scanner.views, 2)), moves, MOST_ROUNDS)
    return _settled(_fine_band(scan), shifts, moves, FINE_ROUNDS) if coarse.binning[1] > 1 else shifts


def best_signs(scan: Scan, shifts: Doubles) -> tuple[Doubles, float]:
    """The factors (+1, -1 or 0) for rows and columns that leave the least residual, and that residual."""
    is_large = scan.scanner.shape[1] > COARSEST_HINT * COARSE_COLUMNS
    binned = _fine_band(scan) if is_large else _Binned.of(scan, COARSE_COLUMNS)
    varying = shifts - shifts.mean(axis=0)  # a shift that all views share belongs to the axis
    signs, least = np.zeros(2), binned.match(0 * varying)[1]
    for axis in np.argsort(-varying.std(axis=0)):
        for sign in (1, -1) if varying[:, axis].any() else ():
            tried = np.where(np.arange(2) == axis, sign, signs)
            if (energy := binned.match(tried * varying)[1]) < least:
                signs, least = tried, energy
    return signs, least


def _fine_band(scan: Scan) -> _Binned:
    """A band of the scan's rows with much structure up and down. A helix needs them all."""
    scanner = scan.scanner
    count = FINE_ROWS * math.ceil(scanner.shape[1] / FINE_COLUMNS)
    if scanner.is_helical or count >= scanner.shape[0]:
        return _Binned.of(scan, FINE_COLUMNS)
    some = stacked_views(scan.transmission, np.arange(0, scanner.views, scanner.views // 16 + 1))
    integrals = _smoothed(line_integrals(some, faintest_transmission(scan), scan.hardening), EDGE_PIXELS)
    detail = np.square(np.gradient(integrals, axis=1)).mean(axis=(0, 2))
    first = int(np.convolve(detail, np.ones(count), "valid").argmax())
    return _Binned.of(scan.select_rows(slice(first, first + count)), FINE_COLUMNS)
