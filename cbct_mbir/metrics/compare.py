"""How close a volume is to a reference on the same grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.metrics.thickness import mean_thickness_mm
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.threads import split_range

SSIM_WINDOW = 7  # voxels, as in scikit-image, so that figures can be compared
SLICES_AT_ONCE = 16  # bounds the memory that SSIM takes


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """RMSE in 1/mm, structural similarity, and the overlap, mean thickness and amount of bone."""

    rmse: float
    ssim: float | None
    bone_dice: float | None
    bone_thickness_mm: float | None
    bone_volume_fraction: float | None


def structural_similarity(volume: Array, reference: Array) -> float | None:
    """The mean SSIM (Wang and others, 2004), with a uniform window along every axis long enough for one.

    None if no axis is long enough, or the reference is constant.
    """
    window = [SSIM_WINDOW if length >= SSIM_WINDOW else 1 for length in volume.shape]
    count, span = int(np.prod(window)), float(np.ptp(reference))
    if count == 1 or not span:
        return None
    whole = tuple(slice(size // 2, -(size // 2) or None) for size in window)
    total, voxels = 0.0, 0
    for part in split_range(len(volume) - window[0] + 1, SLICES_AT_ONCE):
        a, b = (np.asarray(v[part.start : part.stop + window[0] - 1], float) for v in (volume, reference))
        mean_a, mean_b, squares, product = (
            ndimage.uniform_filter(v, window)[whole] for v in (a, b, a * a + b * b, a * b)
        )
        unbiased = count / (count - 1)
        variances, covariance = (
            unbiased * (squares - mean_a**2 - mean_b**2),
            unbiased * (product - mean_a * mean_b),
        )
        level, contrast = (0.01 * span) ** 2, (0.03 * span) ** 2
        local = (2 * mean_a * mean_b + level) * (2 * covariance + contrast)
        local /= (mean_a**2 + mean_b**2 + level) * (variances + contrast)
        total, voxels = total + float(local.sum()), voxels + local.size
    return total / voxels


def bone_measures(
    volume: Array, voxel_mm: tuple[float, float, float], threshold: float
) -> dict[str, float | None]:
    """The mean local thickness (Tb.Th) of what exceeds the threshold, and its share of the volume (BV/TV)."""
    return {
        "bone_thickness_mm": mean_thickness_mm(volume, threshold, voxel_mm),
        "bone_volume_fraction": float(np.mean(volume > threshold)),
    }


def compare(
    volume: Array, reference: Array, voxel_mm: tuple[float, float, float], bone_threshold: float
) -> Comparison:
    """Compare a volume with a reference. Voxels above `bone_threshold`, in 1/mm, count as bone."""
    bone, true_bone = volume > bone_threshold, reference > bone_threshold
    either = int(bone.sum()) + int(true_bone.sum())
    return Comparison(
        rmse=float(np.sqrt(np.mean(np.square(volume - reference), dtype=float))),
        ssim=structural_similarity(volume, reference),
        bone_dice=2 * int((bone & true_bone).sum()) / either if either else None,
        **bone_measures(volume, voxel_mm, bone_threshold),
    )
