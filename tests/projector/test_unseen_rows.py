"""Volumes that lie above, below or across the detector's edge, against sums in double precision."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import KERNELS, CpuBackend
from tests.projector.plans import all_three

SEEDS = range(150)
ROUNDING = 1e-3  # of a row: how far single precision may move a shadow


def stray_plan(seed):
    """A circle or a helix, whose detector is wider than the volume but often misses it in height."""
    rng = np.random.default_rng(seed)
    rows, columns, slices = (int(n) for n in rng.integers((2, 3, 1), (40, 24, 70)))
    ny, nx = (int(n) for n in rng.integers(1, 20, 2))
    slice_mm = np.exp(rng.uniform(-3.5, 0.5))
    row_mm = slice_mm * np.exp(rng.uniform(-2.5, 2.5))  # at the axis
    touching_mm = (rows * row_mm + slices * slice_mm) / 2
    grid = Grid(
        shape=(slices, nx if seed % 3 else ny, nx),
        voxel_mm=(slice_mm, 1.0, 1.0),
        center_mm=(touching_mm * rng.uniform(-1, 1) * rng.choice([1.5, 6]), 0, 0),
    )
    reach = grid.radii_mm().max() + 2
    distance = reach * rng.choice([1.5, 4, 30])
    column_mm = 2 * reach * distance / (distance - reach) / columns
    scanner = Scanner(
        source_to_axis_mm=distance,
        source_to_detector_mm=2 * distance,
        shape=(rows, columns),
        pixel_mm=(2 * row_mm, 2 * column_mm),
        angles_deg=tuple(rng.uniform(0, 90) + np.array([0, 90, 180, 270, 300, 480, 500])),
        central_row=(rows - 1) / 2 + rng.uniform(-3, 3),
        axis_column=(columns - 1) / 2,
    )
    return Plan(scanner=replace(scanner, feed_mm=seed % 2 * touching_mm * rng.uniform(-4, 4)), grid=grid)


class Shadows:
    """Where each voxel lands, as [view, y, x, z], and how much of it each row sees."""

    def __init__(self, plan):
        scanner, grid = plan.scanner, plan.grid
        (rows, columns), (row_mm, column_mm) = scanner.shape, scanner.pixel_mm
        angle, y, x, z = np.ix_(np.radians(scanner.angles_deg), *map(grid.centres_mm, (1, 2, 0)))
        across = x * np.cos(angle) + y * np.sin(angle)
        depth = scanner.source_to_axis_mm - x * np.sin(angle) + y * np.cos(angle)
        scale = scanner.source_to_detector_mm / depth
        height = z - scanner.steady_heights_mm[:, None, None, None]
        self.row = scanner.central_row - height * scale / row_mm
        self.column = scanner.axis_column + across * scale / column_mm
        self.nearness = scanner.source_to_axis_mm / depth

        half = (grid.voxel_mm[0] * scale / row_mm / 2)[..., None]
        apart = np.abs(self.row[..., None] - np.arange(rows))
        self.overlap = np.minimum(half + 0.5 - apart, np.minimum(2 * half, 1))  # a gap is negative
        # The level chords through a voxel, summed over the columns.
        self.chords = np.prod(grid.voxel_mm[1:]) * np.hypot(1, across / depth) * scale / column_mm

        up = (np.arange(rows)[:, None] - scanner.central_row) * row_mm
        level = np.hypot(
            (np.arange(columns) - scanner.axis_column) * column_mm, scanner.source_to_detector_mm
        )
        self.obliquity = np.hypot(1, up / level)

    def fdk(self, frames, helical):
        """Linear interpolation, which beyond the last row fades to zero in a helix and else repeats it."""
        row = self.row if helical else np.clip(self.row, 0, frames.shape[1] - 1)
        values = [
            ndimage.map_coordinates(frame, np.broadcast_arrays(*place), float, order=1, mode="grid-constant")
            for frame, *place in zip(frames, row, self.column, strict=True)
        ]
        return (values * self.nearness**2).sum(axis=0)


def faults(seed):
    """Each set of kernels that is wrong on this seed's plan, with what it does wrong."""
    plan, rng = stray_plan(seed), np.random.default_rng(seed)
    shadows = Shadows(plan)
    volume = 1 + rng.random(plan.grid.native_shape, np.float32)
    row_values = 1 + rng.random(plan.scanner.frames_shape[:2])
    frames = (row_values[..., None] / shadows.obliquity).astype(np.float32)

    seen = shadows.overlap > -ROUNDING
    unseen_rows, unseen_voxels = ~seen.any(axis=(1, 2, 3)), ~seen.any(axis=(0, 4))
    matrix = np.maximum(shadows.overlap, 0) * shadows.chords[..., None]
    row_sums = np.einsum("vyxzr,yxz->vr", matrix, volume)
    voxel_sums = np.einsum("vyxzr,vr->yxz", matrix, row_values)
    interpolated = shadows.fdk(frames, plan.scanner.is_helical)

    def differ(result, truth, unit):
        return not np.abs(result - truth).max() <= ROUNDING * (truth.max() + unit)

    for kernels in KERNELS:
        forward, adjoint, fdk = all_three(CpuBackend(kernels).projector(plan), volume, frames)
        found = {
            "lights unseen rows": forward[unseen_rows].any(),
            "fills unseen voxels": adjoint[unseen_voxels].any(),
            "forward": differ((forward / shadows.obliquity).sum(axis=2), row_sums, shadows.chords.max()),
            "adjoint": differ(adjoint, voxel_sums, matrix.max() + ROUNDING * shadows.chords.max()),
            "fdk": differ(fdk, interpolated, 1),
        }
        yield from ((kernels, fault) for fault, is_found in found.items() if is_found)


def test_rows_and_voxels_exchange_just_what_they_see_of_each_other():
    assert {seed: found for seed in SEEDS if (found := list(faults(seed)))} == {}
