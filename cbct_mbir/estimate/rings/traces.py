"""The part of a scan's mean frame that the object explains, as the object's own slices show it.

A pixel's gain error adds the same to every view. So, on average, does the object. But most of its edges cross
each circle about the axis in only a few places, while a ring follows the whole circle. So the median along a
circle, of a slice's slope across it, tells how much of the mean frame is due to such edges.
"""

import math

import numpy as np
from scipy import ndimage, sparse

from cbct_mbir.estimate.rings.mean_frame import measured_integrals
from cbct_mbir.geometry import Scanner
from cbct_mbir.recon.analytic.slices import FanSlices, slice_grid
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.chunks import views_per_chunk
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan

MOST_SPOKES = 240  # the most sample points on each circle
SHARPENING = (-0.2, 1.4, -0.2)  # undoes the interpolation in FDK, and again along the spokes
# Slices that are backprojected together share their footprints, and fill the vector lanes in eights.
LANES, MOST_ROWS_AT_ONCE, IMAGES_SHARE = 8, 64, 1 / 16  # the last is a share of the memory
# Each chunk of views costs a walk over every slice, which takes as long as backprojecting some 25 views.
MOST_VIEWS_AT_ONCE, FRAMES_SHARE = 192, 1 / 16  # the last is a share of the memory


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


def _spokes(scanner: Scanner) -> sparse.csr_array:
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
    return sparse.csr_array(
        (weights.T.ravel(), voxels.T.ravel(), 4 * np.arange(len(y) + 1)), (len(y), side**2)
    )


class ObjectTraces:
    """Sums the FDK slice of each row of a scan, less its `mean` frame, a chunk of views at a time.

    With the mean taken off, the rings are gone, and in their place stand the object's traces, negated. Only
    each slice's values on the spokes are kept, so that many rows fit in memory and are read together.
    """

    def __init__(self, scan: Scan, mean: Floats) -> None:
        self.scan, self.mean, self.spokes = scan, mean, _spokes(scan.scanner)
        self.fdk = FanSlices(scan.scanner, NO_TRUNCATION)
        fitting = int(IMAGES_SHARE * available_bytes()) // (FLOAT_BYTES * self.spokes.shape[1])
        self.blocks = split_range(len(mean), min(max(fitting // LANES, 1) * LANES, MOST_ROWS_AT_ONCE))
        self.values = [np.zeros((self.spokes.shape[0], len(mean[rows])), np.float32) for rows in self.blocks]

    @staticmethod
    def bytes_a_row(scanner: Scanner) -> int:
        """The memory that each detector row takes."""
        return FLOAT_BYTES * scanner.shape[1] * min(scanner.views, MOST_SPOKES)

    @staticmethod
    def chunks(frames_shape: tuple[int, int, int], rank_count: int) -> list[slice]:
        """Cut a scan's views into chunks for `add`, as large as each of these ranks on a node can hold."""
        fitting = int(FRAMES_SHARE * available_bytes(rank_count)) // (
            FLOAT_BYTES * math.prod(frames_shape[1:])
        )
        most = max(min(fitting, MOST_VIEWS_AT_ONCE), views_per_chunk(frames_shape[1:]))
        return split_range(frames_shape[0], most)

    def add(self, transmission: Floats, views: slice) -> None:
        """Add the frames of these views."""
        for rows, values in zip(self.blocks, self.values, strict=True):
            images = self.fdk.empty(values.shape[1])
            integrals = measured_integrals(self.scan, transmission[:, rows].copy())
            self.fdk.accumulate(integrals - self.mean[rows], views, images)
            values += self.spokes @ images.reshape(-1, values.shape[1])

    def in_mean_frame(self) -> Floats:
        """The part of the mean frame that comes from whatever is not round about the axis."""
        scanner, columns = self.scan.scanner, self.mean.shape[1]
        steps = np.empty((columns - 1, len(self.mean)), np.float32)
        for rows, values in zip(self.blocks, self.values, strict=True):
            circles = values.reshape(columns, -1, values.shape[1])
            for part in split_range(columns - 1, 16):  # a few at a time, since the median takes copies
                steps[part, rows] = np.median(np.diff(circles[part.start : part.stop + 1], axis=0), axis=1)
        steps = ndimage.convolve1d(steps, SHARPENING, axis=0, mode="nearest")
        # Each step outwards is a disc, whose shadow counts on its own side of the axis. Its depth on the axis
        # is subtracted, so that the two sides meet there.
        radii = ray_offsets(scanner, np.arange(columns - 1) + 0.5)[:, None]
        shadows = disc_shadows(scanner, np.abs(radii[:, 0])) - 2 * np.abs(radii)
        shadows *= np.sign(radii) * (radii * scanner.columns_mm > 0)
        return as_floats(steps.T @ shadows * scanner.pixel_at_axis_mm[1])
