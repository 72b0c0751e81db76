"""Bone's local thickness and volume fraction, on shapes for which both are known exactly."""

import numpy as np
import pytest
from scipy import special

import cbct_mbir

VOXEL, BONE = 0.05, 0.08


def measured(depth_mm, voxel=(VOXEL,) * 3, shape=(40, 44, 48)):
    """The summary for the shape in which `depth_mm(z, y, x)` is positive, with a soft edge."""
    axes = np.ix_(*((np.arange(n) - (n - 1) / 2) * size for n, size in zip(shape, voxel, strict=True)))
    values = BONE * special.ndtr(np.broadcast_to(depth_mm(*axes), shape) / (0.6 * max(voxel)))
    volume = cbct_mbir.Volume(values=values.astype("f4"), voxel_mm=voxel, origin_mm=(0, 0, 0))
    return cbct_mbir.evaluate.compare(volume, volume).summary


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["level plates", "slanted plates", "rod", "ball"])
def test_the_thickness_is_right_between_voxels_and_at_any_slant(kind, seed):
    rng = np.random.default_rng(seed)
    thickness, centre, normal = rng.uniform(0.3, 0.5), rng.uniform(-0.1, 0.1, 3), rng.standard_normal(3)
    normal = np.eye(3)[seed] if kind == "level plates" else normal / np.linalg.norm(normal)

    def depth(*axes):
        offsets = [axis - middle for axis, middle in zip(axes, centre, strict=True)]
        along, squares = sum(map(np.multiply, offsets, normal)), sum(map(np.square, offsets))
        if kind.endswith("plates"):
            return thickness / 2 - abs((along + 0.45) % 0.9 - 0.45)
        return thickness / 2 - np.sqrt(np.maximum(squares - along**2 * (kind == "rod"), 0))

    assert measured(depth)["bone_thickness_mm"] == pytest.approx(thickness, rel=0.07)


def test_thick_and_thin_parts_count_by_their_volume():
    summary = measured(lambda z, y, x: np.maximum(0.3 - abs(x + 0.5), 0.1 - abs(x - 0.5)))
    assert summary["bone_thickness_mm"] == pytest.approx((0.6**2 + 0.2**2) / 0.8, rel=0.02)
    assert summary["bone_volume_fraction"] == pytest.approx(0.8 / 2.4)
    assert summary["reference_bone_volume_fraction"] == summary["bone_volume_fraction"]
    assert summary["reference_bone_thickness_mm"] == summary["bone_thickness_mm"]


def test_tall_voxels_and_single_slices():
    tall = measured(lambda z, y, x: 0.25 - abs(0.6 * z + 0.8 * x), (0.1, 0.05, 0.05), (24, 8, 64))
    assert tall["bone_thickness_mm"] == pytest.approx(0.5, rel=0.05)
    ring = measured(lambda z, y, x: 0.17 - abs(np.hypot(y, x) - 0.8), shape=(1, 48, 48))
    assert ring["bone_thickness_mm"] == pytest.approx(0.34, rel=0.05)


@pytest.mark.parametrize("fraction", [0, 1])
def test_bone_with_no_surface_has_no_thickness(fraction):
    summary = measured(lambda z, y, x: fraction - 0.5)
    assert (summary["bone_thickness_mm"], summary["bone_volume_fraction"]) == (None, fraction)
