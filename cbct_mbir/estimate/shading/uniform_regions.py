"""The parts of some slices that should be flat: stretches of one material or of air, with no edge."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats

SMOOTHING_VOXELS = 1.5
FAINT_EDGE_VOXELS = 3.0  # more smoothing, under which a step of a tenth stands out of heavy noise
# An edge is steeper than this share of the object's level for each voxel, and than this many times the
# slope in its quietest quarter, which noise sets.
EDGE_SLOPE, EDGE_OVER_NOISE = 0.01, 4.5
CREST = 0.7  # a share of the steepest slope nearby; a smoothed edge's flanks would cover thin walls
EDGE_REACH = 3  # voxels, for the tails of the blur
FEWEST_VOXELS = 100
# A region's largest standard deviation, over the object's level. A dense lattice has no edge that stands out,
# but spreads more than any shading does.
WIDEST_SPREAD = 0.2
AIR_LEVEL = 0.15  # air lies within this share of the object's level; shading moves it by less
IN_PLANE = ndimage.generate_binary_structure(2, 1)[..., None]


def smoothed_slices(images: Floats, voxels: float = SMOOTHING_VOXELS) -> Floats:
    """Smooth images [y, x, slice], each in its own plane."""
    return as_floats(ndimage.gaussian_filter(images, voxels, axes=(0, 1)))


def _steep(smooth: Floats, solid: Array, least: float) -> tuple[Array, Array]:
    """A mask of the slopes that are steep enough for an edge, and the slope itself."""
    slope = np.hypot(*np.gradient(smooth, axis=(0, 1)))
    return slope > max(least, EDGE_OVER_NOISE * np.percentile(slope[solid], 25)), slope


def _edges(images: Floats, smooth: Floats, solid: Array, level: float) -> Array:
    """Strong edges with their flanks, the crests of faint ones, and the borders of the `solid` parts."""
    strong = _steep(smooth, solid, EDGE_SLOPE * level)[0]
    gentler = EDGE_SLOPE * level * SMOOTHING_VOXELS / FAINT_EDGE_VOXELS
    faint, slope = _steep(smoothed_slices(images, FAINT_EDGE_VOXELS), solid, gentler)
    crests = faint & (slope > CREST * ndimage.maximum_filter(slope, 5, axes=(0, 1)))
    # In a fine lattice no slope stands out, but the struts are all border.
    borders = solid & ~ndimage.binary_erosion(smooth > level / 2, IN_PLANE, border_value=1)
    return np.asarray(ndimage.binary_dilation(strong | crests | borders, IN_PLANE, EDGE_REACH))


@dataclass(frozen=True, kw_only=True)
class UniformRegions:
    """Connected regions, numbered from 1, of slices as [y, x, slice]."""

    labels: Array
    level: float  # the object's usual attenuation
    share: float  # the share of the object's voxels that lie in a region
    is_air: Array  # one flag for each voxel of `labels > 0`

    @classmethod
    def find(cls, images: Floats, field: Array) -> Self:
        """Find the regions within the `field` of view, which is a mask of [y, x]."""
        smooth, seen = smoothed_slices(images), field[..., None]
        dense = smooth[field] > max(float(np.percentile(smooth[field], 97)) / 4, 0)
        if not dense.any():
            return cls(labels=np.zeros(images.shape, int), level=1.0, share=0.0, is_air=np.zeros(0, bool))
        level = float(np.median(smooth[field][dense]))
        solid, air = (smooth > level / 2) & seen, (np.abs(smooth) < AIR_LEVEL * level) & seen
        plain = (solid | air) & ~_edges(images, smooth, solid, level)
        labels, count = ndimage.label(plain, np.pad(IN_PLANE, ((0, 0), (0, 0), (1, 1))))
        sizes, sums, squares = (np.bincount(labels.ravel(), (smooth**n).ravel(), count + 1) for n in range(3))
        is_kept = (sizes >= FEWEST_VOXELS) & (
            squares * sizes - sums**2 < (WIDEST_SPREAD * level * sizes) ** 2
        )
        is_kept[0] = False
        labels = np.where(is_kept, np.cumsum(is_kept), 0)[labels]
        return cls(
            labels=labels, level=level, share=float(np.mean(labels[solid] > 0)), is_air=air[labels > 0]
        )

    def ripples(self, images: Floats) -> Doubles:
        """Each voxel's departure from its region's mean, over the object's own level in these images.

        Dividing by that level keeps the fit from flattening an image by dimming it.
        """
        inside = self.labels > 0
        numbers, values = self.labels[inside] - 1, smoothed_slices(images)[inside].astype(float)
        means = np.bincount(numbers, values) / np.bincount(numbers)
        return np.asarray((values - means[numbers]) / values[~self.is_air].mean())

    def shading(self, images: Floats) -> Doubles:
        """The `ripples` in the object, with their noise smoothed away. Their norm is their RMS."""
        inside, sums = self.labels > 0, np.zeros(images.shape, np.float32)
        sums[inside] = self.ripples(images)
        total, count = (smoothed_slices(as_floats(each), 2 * FAINT_EDGE_VOXELS) for each in (sums, inside))
        return np.asarray((total[inside] / count[inside])[~self.is_air] / np.sqrt(np.sum(~self.is_air)))

    def flattened(self, images: Floats) -> Floats:
        """The images with each region set to its mean."""
        inside, flat = self.labels > 0, images.copy()
        numbers = self.labels[inside] - 1
        flat[inside] = (np.bincount(numbers, images[inside]) / np.bincount(numbers))[numbers]
        return flat
