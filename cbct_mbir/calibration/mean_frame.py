"""What all views share: their mean line integrals, and the part of those that the object's slices explain.

A pixel's gain error adds the same to every view. So, on average, does the object. But most of its edges cross
each circle about the axis in only a few places, while a ring follows the whole circle. So the median along a
circle, of a slice's slope across it, tells how much of the mean frame is due to such edges.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage, sparse

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.recon.analytic.slices import FanSlices, slice_grid
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan

FIXED_POINT = 2.0**24  # sums of whole numbers do not depend on how the ranks share the views
MOST_SPOKES = 240  # places on each circle
SHARPENING = (-0.2, 1.4, -0.2)  # undoes the interpolation in FDK, and again along the spokes


def ray_offsets(scanner: Scanner, columns: Array) -> Doubles:
    """How far from the axis the rays to these columns pass, with their side's sign, in pixels at the axis."""
    across = (columns - scanner.axis_column) * scanner.pixel_mm[1]
    return np.array([scanner.ray_offset_mm(each) / scanner.pixel_at_axis_mm[1] for each in across])


def disc_shadows(scanner: Scanner, radii: Array) -> Doubles:
    """[disc, column]: each pixel's mean chord through discs on the axis, all in pixels at the axis."""
    borders, radius = (
        ray_offsets(scanner, np.arange(scanner.shape[1] + 1) - 0.5),
        np.maximum(radii, 1e-6)[:, None],
    )
    sine = np.clip(borders / radius, -1, 1)
    return np.asarray(np.diff(radius**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))) / np.diff(borders))


def _integrals(scan: Scan, views: slice) -> Floats:
    """As measured, since that is what a gain error adds to."""
    return line_integrals(scan.transmission(views), faintest_transmission(scan), Hardening())


@dataclass(frozen=True)
class MeanFrame:
    """The mean line integrals as [row, column], and a frame of noise like theirs."""

    integrals: Floats
    noise: Floats  # alternate views, less the others
    quarters: Floats  # the same mean, of each quarter of the views

    @classmethod
    def of(cls, scan: Scan, ranks: Communicator) -> Self:
        """Each rank reads its own views, and all get the result."""
        views, chunks = np.arange(scan.scanner.views), own_chunks(scan.scanner.frames_shape, ranks)
        parts = min(4, len(views))
        groups = np.stack(
            [views * parts // len(views), parts + views % 2], axis=1
        )  # the two that a view is in
        sums = np.zeros((parts + 2, *scan.scanner.shape))
        with Progress("Averaged views", sum(part.stop - part.start for part in chunks)) as progress:
            for part in chunks:
                for (quarter, half), frame in zip(groups[part], _integrals(scan, part), strict=True):
                    sums[quarter] += (whole := np.rint(frame * np.float32(FIXED_POINT)))
                    sums[half] += whole
                progress.advance(part.stop - part.start)
        ranks.allreduce(sums)
        *quarters, even, odd = sums / (
            FIXED_POINT * np.bincount(groups.ravel(), minlength=parts + 2).clip(1)[:, None, None]
        )
        mean = sums[parts:].sum(axis=0) / (FIXED_POINT * len(views))
        return cls(as_floats(mean), as_floats((even - odd) / 2 * (len(views) > 1)), as_floats(quarters))


def _spokes(scanner: Scanner) -> sparse.csr_array:
    """From a slice to its values, as [column, view], where some views' rays come nearest to the axis."""
    side, columns = slice_grid(scanner).shape[1], np.arange(scanner.shape[1])
    angles = np.radians(scanner.angles_deg[:: math.ceil(scanner.views / MOST_SPOKES)])
    normals = angles - np.arctan(scanner.columns_mm / scanner.source_to_detector_mm)[:, None]
    y, x = (
        np.clip(
            (side - 1) / 2 + ray_offsets(scanner, columns)[:, None] * part(normals), 0, side - 1.001
        ).ravel()
        for part in (np.sin, np.cos)
    )
    corners = [(y.astype(int) + down, x.astype(int) + right) for down in (0, 1) for right in (0, 1)]
    weights = np.array(
        [(1 - np.abs(y - row)) * (1 - np.abs(x - column)) for row, column in corners], np.float32
    )
    voxels = np.array([row * side + column for row, column in corners])
    return sparse.csr_array(
        (weights.T.ravel(), voxels.T.ravel(), 4 * np.arange(len(y) + 1)), (len(y), side**2)
    )


def object_traces(scan: Scan, mean: Floats) -> Floats:
    """The part of the `mean` frame that comes from whatever is not round about the axis."""
    scanner, (rows, columns) = scan.scanner, mean.shape
    # With the mean taken off, the rings are gone, and in their place stand those traces, negated.
    fdk = FanSlices(scanner, NO_TRUNCATION)
    images = fdk.empty(rows)
    with Progress("Views searched for rings", scanner.views) as progress:
        for views in own_chunks(scanner.frames_shape):
            fdk.accumulate(_integrals(scan, views) - mean, views, images)
            progress.advance(views.stop - views.start)
    spokes, voxels = _spokes(scanner), images.reshape(-1, rows)
    count = spokes.shape[0] // columns

    def median_steps(part: slice) -> Floats:
        values = (spokes[part.start * count : (part.stop + 1) * count] @ voxels).reshape(-1, count, rows)
        return as_floats(np.median(np.diff(values, axis=0), axis=1))

    steps = np.empty((columns - 1, rows), np.float32)
    for part in split_range(columns - 1, 16):
        steps[part] = median_steps(part)
    steps = ndimage.convolve1d(steps, SHARPENING, axis=0, mode="nearest")
    # Each step outwards is a disc, whose shadow counts on its own side of the axis. Less its depth on the
    # axis, so that the two sides meet there.
    radii = ray_offsets(scanner, np.arange(columns - 1) + 0.5)[:, None]
    shadows = disc_shadows(scanner, np.abs(radii[:, 0])) - 2 * np.abs(radii)
    shadows *= np.sign(radii) * (radii * scanner.columns_mm > 0)
    return as_floats(steps.T @ shadows * scanner.pixel_at_axis_mm[1])
