"""Where in a volume the training samples are taken."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.recon.deblur import integral_reader
from cbct_mbir.recon.support.field_of_view import with_visible_margins
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.scan import Scan
from cbct_mbir.selection import block_means

LEAST_REGION = (24, 128, 128)  # voxels (z, y, x); a smaller volume also learns from what is around it
FEWEST_ACROSS = 8
WHOLE_VOXELS = 1_600_000  # a volume of no more than these is its own sample
HEIGHTS, BLOCKS_A_HEIGHT = 4, 4
VOLUME_BLOCK, IMAGE_BLOCK = (24, 64, 64), (1, 320, 320)
CONTEXT = 4  # voxels around a block, for its filters
SCOUT_CELLS, SCOUT_VIEWS = 48, 72  # across the scout's volume, and through each of its cells
EMPTY_SHARE = 0.15  # the chance of sampling air, beside the mean


@dataclass(frozen=True)
class Place:
    """A block to train on. Its `margins`, in the order of a sample's axes, are only context."""

    grid: Grid
    margins: tuple[int, ...]


def _scout(scan: Scan, region: Grid) -> Doubles:
    """A coarse FDK of the region as [z, y, x], from a few binned views."""
    scanner = scan.scanner
    nz, ny, nx = (min(length, SCOUT_CELLS) for length in region.shape)
    dz, dy, dx = np.multiply(region.voxel_mm, region.shape) / (nz, ny, nx)
    coarse = replace(region, shape=(nz, ny, nx), voxel_mm=(dz, dy, dx))
    down, across = (
        max(min(int(size / pixel), length // 4), 1)
        for size, pixel, length in zip((dz, dx), scanner.pixel_at_axis_mm, scanner.shape, strict=True)
    )
    order = np.argsort(scanner.coverage.angles, kind="stable")
    views = np.sort(order[:: max(int(scanner.views_per_voxel // SCOUT_VIEWS), 1)])
    ramp = RampFilter(scanner.select_views(views).binned(down, across), NO_TRUNCATION, "hann")
    projector = CpuBackend().projector(
        Plan(scanner=ramp.scanner, grid=coarse, radius_mm=scanner.field_radius_mm)
    )
    total, read = np.zeros(coarse.native_shape, np.float32), integral_reader(scan)
    for index, view in enumerate(views.tolist()):
        frame, one = block_means(read(slice(view, view + 1))[0], down, across), slice(index, index + 1)
        projector.accumulate_fdk(ramp.apply(frame[None], one), one, total)
    return total.transpose(2, 0, 1).astype(float)


def _chances(scan: Scan, region: Grid) -> Doubles:
    """Each coarse cell's chance of being sampled: most in the object and at its edges, some in air."""
    scout = _scout(scan, region)
    edges = sum(np.gradient(scout, axis=axis) ** 2 for axis in range(3) if scout.shape[axis] > 1)
    interest = np.sqrt(np.maximum(scout, 0) + 2 * np.sqrt(edges))  # the root keeps metal from taking all
    return np.asarray((interest + EMPTY_SHARE * interest.mean()) * (scout != 0) + 1e-30)


def _spread(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` places from these chances, one in each equal share of them, as fractional flat indices."""
    bounds = np.concatenate([[0], np.cumsum(chances)]) / chances.sum()
    return np.interp((np.arange(count) + rng.random(count)) / count, bounds, np.arange(len(bounds)))


def _placed(scanner: Scanner, block: Grid) -> Place:
    """The block with whatever context the detector sees on both of its sides."""
    grown = with_visible_margins(scanner, block, (CONTEXT,) * 3)
    y, x, z = (
        min(part.start, length - part.stop)
        for part, length in zip(grown.place_of(block), grown.native_shape, strict=True)
    )
    grid = block.window((-z, -y, -x), tuple(np.add(block.shape, (z, y, x)).tolist()))
    return Place(grid, (z, y, x) if scanner.is_fan_beam else (y, x, z))


def training_places(scan: Scan, visible: Grid) -> list[Place]:
    """Choose the blocks to train on: the whole volume if it is small, and else some from all over it."""
    scanner, rng = scan.scanner, np.random.default_rng(0)
    lacking = (
        max(least - length + 1, 0) // 2 for least, length in zip(LEAST_REGION, visible.shape, strict=True)
    )
    region = with_visible_margins(scanner, visible, tuple(lacking))
    if min(region.shape[1:]) < FEWEST_ACROSS:
        raise InputError(
            f"The field of view is only {min(region.shape[1:])} voxels across, too few to tell detail from "
            "noise. Ask for a smaller volume.voxel_mm."
        )
    if math.prod(region.shape) <= WHOLE_VOXELS:
        return [_placed(scanner, region)]
    chances, places = _chances(scan, region), []
    size = np.minimum(IMAGE_BLOCK if scanner.is_fan_beam else VOLUME_BLOCK, region.shape)
    for height in _spread(chances.sum(axis=(1, 2)), 1 if scanner.is_fan_beam else HEIGHTS, rng):
        for cell in _spread(chances[int(height)], BLOCKS_A_HEIGHT, rng):
            row, column = divmod(cell, chances.shape[2])
            centre = np.array([height, row + 0.5, column]) / chances.shape * region.shape
            first = np.clip(np.rint(centre - size / 2).astype(int), 0, np.subtract(region.shape, size))
            places.append(
                _placed(scanner, region.window(tuple(first.tolist()), tuple((first + size).tolist())))
            )
    return places
