"""The part of a scan's mean frame that the object explains, as the object's own slices show it.

A pixel's gain error adds the same to every view. So, on average, does the object. But most of its edges cross
each circle about the axis in only a few places, while a ring follows the whole circle. So the median along a
circle, of a slice's slope across it, tells how much of the mean frame is due to such edges.
"""

import math

import numpy as np
import scipy
from scipy import ndimage

from cbct_mbir.estimate.rings.mean_frame import measured_integrals
from cbct_mbir.geometry import Scanner
from cbct_mbir.recon.analytic.slices import FanSlices, slice_grid
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan

MOST_SPOKES = 240  # the most sample points on each circle
SHARPENING = (-0.2, 1.4, -0.2)  # undoes the interpolation in FDK, and again along the spokes
# Slices that are backprojected together share their footprints, and fill the vector lanes in eights.
LANES, MOST_ROWS_AT_ONCE, IMAGES_SHARE = 8, 64, 1 / 16  # the last is a share of the memory


def ray_offsets(scanner: Scanner, columns: Array) -> Doubles:
    """The signed distance from the axis of the ray to each column, in pixels at the axis."""
    across = (columns - scanner.axis_column) * scanner.pixel_mm[1]
    return np.array([scanner.ray_offset_mm(each) / scanner.pixel_at_axis_mm[1] for each in across])


def disc_shadows(scanner: Scanner, radii: Array) -> Doubles:
    """Each pixel's mean chord through discs on the axis, as [disc, column], in pixels at the axis."""
    borders, radius = (
        ray_offsets(scanner, np.arange(scanner.shape[1] + 1) - 0.5),
        np.maximum(radii, 1e-6)[:, None],
    )
    sine = np.clip(borders / radius, -1, 1)
    return np.asarray(np.diff(radius**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))) / np.diff(borders))


def _spokes(scanner: Scanner) -> "scipy.sparse.csr_array":
    """The sparse matrix that samples a slice at each ray's closest point to the axis, as [column, view]."""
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
    return scipy.sparse.csr_array(
        (weights.T.ravel(), voxels.T.ravel(), 4 * np.arange(len(y) + 1)), (len(y), side**2)
    )


def _median_steps(scanner: Scanner, sinograms: Floats) -> Floats:
    """The median step outwards along each circle of each row's slice, as [column, row]."""
    fdk, spokes, (_, rows, columns) = FanSlices(scanner, NO_TRUNCATION), _spokes(scanner), sinograms.shape
    fitting = int(IMAGES_SHARE * available_bytes()) // (FLOAT_BYTES * spokes.shape[1])
    steps = np.empty((columns - 1, rows), np.float32)
    with Progress("Rows searched for rings", rows) as progress:
        for block in split_range(rows, min(max(fitting // LANES, 1) * LANES, MOST_ROWS_AT_ONCE)):
            images = fdk.of(sinograms[:, block])
            circles = (spokes @ images.reshape(-1, images.shape[2])).reshape(columns, -1, images.shape[2])
            for part in split_range(columns - 1, 16):  # a few at a time, since the median takes copies
                steps[part, block] = np.median(np.diff(circles[part.start : part.stop + 1], axis=0), axis=1)
            progress.advance(images.shape[2])
    return steps


def object_traces(scan: Scan, mean: Floats) -> Floats:
    """The part of a scan's `mean` frame that comes from whatever is not round about the axis.

    With the mean taken off the frames, a slice has no rings, and in their place stand those traces, negated.
    """
    scanner = scan.scanner
    sinograms = measured_integrals(scan, scan.transmission(slice(0, scanner.views)))
    sinograms -= mean
    steps = ndimage.convolve1d(_median_steps(scanner, sinograms), SHARPENING, axis=0, mode="nearest")
    # Each step outwards is a disc, whose shadow counts on its own side of the axis. Its depth on the axis is
    # subtracted, so that the two sides meet there.
    radii = ray_offsets(scanner, np.arange(len(steps)) + 0.5)[:, None]
    shadows = disc_shadows(scanner, np.abs(radii[:, 0])) - 2 * np.abs(radii)
    shadows *= np.sign(radii) * (radii * scanner.columns_mm > 0)
    return as_floats(steps.T @ shadows * scanner.pixel_at_axis_mm[1])
