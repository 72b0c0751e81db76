"""Local thickness (Hildebrand and Rüegsegger, 1997): the diameter of the largest sphere that holds a point
and fits in the bone. Its mean over the bone is the Tb.Th of bone morphometry.

Counting whole voxels errs by up to a voxel, which is much of a trabecula. So the surface is placed where the
grey values cross the threshold, and each sphere's centre between voxels.
"""

import numpy as np
import scipy
from scipy import ndimage

from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.threads import thread_count

SAMPLED_VOXELS = 50_000  # of bone, which gives the mean to about 0.2%
RIDGE_SLOPE = 0.8  # where the depth rises more slowly than this, a second surface limits the sphere
RADIUS_STEP = 1.02  # spheres are searched in classes of radius, each this much larger than the next


def _surface(volume: Array, threshold: float, voxel: Doubles) -> "scipy.spatial.KDTree":
    """The points, in mm, at which the threshold is crossed between neighbouring voxels."""
    points = []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        first = np.argwhere(np.diff(volume > threshold, axis=axis))
        before, after = volume[*first.T], volume[*(first + step).T]
        points.append((first + ((threshold - before) / (after - before))[:, None] * step) * voxel)
    return scipy.spatial.KDTree(np.concatenate(points), balanced_tree=False)


def _nearest(tree: "scipy.spatial.KDTree", places: Doubles, within: float = np.inf) -> tuple[Doubles, Array]:
    """The distance from each place to the tree's nearest point, and its index. Beyond `within` it is inf."""
    distance, index = tree.query(places, distance_upper_bound=within, workers=thread_count())
    return np.asarray(distance), np.minimum(index, tree.n - 1)


def _ridge(bone: Array, voxel: Doubles) -> Array:
    """The voxels midway between surfaces: those where the depth stops rising at its full slope."""
    nearest = ndimage.distance_transform_edt(bone, voxel, return_distances=False, return_indices=True)
    depth = np.zeros(bone.shape, np.float32)  # SciPy's own distances would take three times the memory
    for axis, own in enumerate(np.ix_(*(np.arange(length, dtype=np.int32) for length in bone.shape))):
        depth += np.square((nearest[axis] - own) * voxel[axis], dtype=np.float32)
    del nearest
    depth, axes = np.sqrt(depth), np.flatnonzero(np.array(bone.shape) > 1).tolist()
    squares = sum(np.gradient(depth, float(voxel[axis]), axis=axis) ** 2 for axis in axes)
    return np.argwhere(bone & (squares <= RIDGE_SLOPE**2))


def _largest_spheres(
    surface: "scipy.spatial.KDTree", places: Doubles, step_mm: float
) -> tuple[Doubles, Doubles]:
    """Grow a sphere from each place, away from the surface, and give the centres and radii at the end."""
    depth, index = _nearest(surface, places)
    inward = (places - surface.data[index]) / (depth[:, None] + 1e-30)
    growth = (_nearest(surface, places + step_mm * inward)[0] + step_mm - depth) / 2
    centres = places + growth[:, None] * inward
    return centres, _nearest(surface, centres)[0]


def _mean_away_from_cuts(radii: Doubles, places: Doubles, bone: Array, voxel: Doubles) -> float:
    """The mean radius, leaving out a sphere's width at each face that cuts the bone, if there is room.

    Such a face hides some of the surface, so the spheres beside it come out too large.
    """
    guard, is_kept = 2 * radii.mean(), np.ones(len(radii), bool)
    for axis, length in enumerate((np.array(bone.shape) - 1) * voxel):
        for face, distance in ((0, places[:, axis]), (-1, length - places[:, axis])):
            if length > 3 * guard and bone.take(face, axis).any():
                is_kept &= distance > guard
    return float(radii[is_kept].mean() if is_kept.any() else radii.mean())


def mean_thickness_mm(volume: Array, threshold: float, voxel_mm: tuple[float, float, float]) -> float | None:
    """The mean local thickness of what exceeds the threshold, or None if that has no surface.

    The volume's faces are no surface: bone is taken to go on past them. One slice gives discs for spheres.
    """
    bone = volume > threshold
    if bone.all() or not bone.any():
        return None
    box = tuple(slice(max(s.start - 1, 0), s.stop + 1) for s in ndimage.find_objects(bone.view(np.uint8))[0])
    voxel, bone, long_axes = np.array(voxel_mm), bone[box], np.array(bone.shape) > 1
    surface, step = _surface(np.asarray(volume[box], np.float32), threshold, voxel), voxel[long_axes].min()
    flat = np.flatnonzero(bone)
    sampled = np.random.default_rng(0).choice(flat, min(SAMPLED_VOXELS, len(flat)), replace=False)
    places = np.transpose(np.unravel_index(np.sort(sampled), bone.shape)) * voxel
    largest = _nearest(surface, places)[0]
    centres, radii = _largest_spheres(surface, _ridge(bone, voxel) * voxel, step)
    classes = np.floor(np.log(radii + 1e-3 * step) / np.log(RADIUS_STEP))
    for number in np.unique(classes)[::-1]:
        members, smaller = np.flatnonzero(classes == number), np.flatnonzero(largest < RADIUS_STEP**number)
        tree = scipy.spatial.KDTree(centres[members], balanced_tree=False)
        # A voxel reaches half its width beyond its centre.
        distance, index = _nearest(tree, places[smaller], RADIUS_STEP**number + step / 2)
        largest[smaller[distance < np.inf]] = radii[members[index[distance < np.inf]]]
    return 2 * _mean_away_from_cuts(largest, places, bone, voxel)
