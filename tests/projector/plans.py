"""Awkward geometries, and all that a projector does with one."""

from dataclasses import replace

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.geometry.orbits import shifted
from cbct_mbir.projector import Plan
from tests import oracle
from tests.builders import scanner_of


def random_plan(seed):
    """Any ratio of voxel to pixel on either axis, off-centre everything, narrow and wide cones."""
    rng = np.random.default_rng(seed)
    fan = seed % 4 == 0
    shape = (1 if fan else int(rng.integers(1, 40)), int(rng.integers(1, 24)), int(rng.integers(1, 36)))
    voxel = tuple(rng.uniform(0.5, 1.5, 3))
    grid = Grid(shape=shape, voxel_mm=voxel, center_mm=tuple(rng.uniform(-4, 4, 3)))
    sad = (grid.radii_mm().max() + 2) * rng.choice([1.3, 3, 20])
    sdd = sad * rng.uniform(1.1, 5)
    pixel = tuple(sdd / sad * np.exp(rng.uniform(-2.2, 2.2, 2)))
    frame = (1 if fan else int(rng.integers(2, 70)), int(rng.integers(1, 70)))
    exact = oracle.Scanner(sad, sdd, frame, pixel, rng.uniform(-360, 360, 5), tuple(rng.uniform(-3, 3, 2)))
    return Plan(scanner=scanner_of(exact), grid=grid, radius_mm=rng.choice([np.inf, 12.0]))


def symmetric_plan(seed):
    """The same on a centred grid, square or not, with views a half or a quarter turn apart, and others."""
    rng, plan = np.random.default_rng(seed), random_plan(4 * seed + 1)
    (nz, ny, nx), (dz, dy, dx) = plan.grid.shape, plan.grid.voxel_mm
    if seed % 3:
        ny = nx = min(ny, nx)
        dy = dx = min(dy, dx)
    grid = Grid(shape=(nz, ny, nx), voxel_mm=(dz, dy, dx), center_mm=(plan.grid.center_mm[0], 0, 0))
    first, second, third, *_ = plan.scanner.angles_deg
    angles = [*(first + 90 * np.arange(5)), second, second - 180, second + 90, third]
    return replace(plan, grid=grid, scanner=replace(plan.scanner, angles_deg=tuple(rng.permutation(angles))))


def bundled_plan(seed):
    """Part of a scan with many views, about a box that crosses the field's rim, anywhere in the cone.

    The views run either way, at uneven steps. With an odd seed, the detector shifts from view to view.
    """
    rng = np.random.default_rng(seed)
    columns, sad, size = 400, rng.choice([500.0, 900.0, 4000.0]), (1, 0.45, 1.2, 0.8)[seed % 4]
    angles = rng.uniform(0, 360) + rng.choice([-1, 1]) * np.cumsum(rng.uniform(0.04, 0.1, 200))
    height, side = rng.uniform(-0.1, 0.1) * min(sad, 600), rng.uniform(0, 2 * np.pi)
    shape = tuple(int(length) for length in rng.integers((20, 50, 50), (40, 80, 80)))
    exact = oracle.Scanner(sad, 2 * sad, (90, columns), (2.0, 2.0), angles, (height, rng.uniform(-3, 3)))
    scanner, centre = scanner_of(exact), (height, 170 * np.sin(side), 170 * np.cos(side))
    if seed % 2:
        scanner = shifted(scanner, rng.uniform(-3, 3, (len(angles), 2)))
    grid = Grid(shape=shape, voxel_mm=(size * rng.uniform(0.9, 1), size, size), center_mm=centre)
    return Plan(scanner=scanner, grid=grid, radius_mm=185.0)


def all_three(projector, volume, frames):
    """The projection, its adjoint, and FDK's backprojection."""
    fdk = np.zeros_like(volume)
    projector.accumulate_fdk(frames, slice(None), fdk)
    return projector.forward(volume), projector.adjoint(frames), fdk
