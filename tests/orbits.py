"""Exact scans of spheres on any orbit. They owe nothing to the product."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from cbct_mbir.geometry import Grid
from tests import oracle
from tests.builders import voxelised

SAD, SDD, PITCH, VOXEL, AIR = 150.0, 300.0, 0.8, 0.4, 1e5
# x, y, z, radius and attenuation. Three lie in the first, and one beside it.
SPHERES = (
    (0.5, -0.3, 0.2, 8.0, 0.03),
    (3, -2.5, 1.6, 2.4, 0.05),
    (-3.5, 2, -2, 2.2, 0.05),
    (0.5, 4, 3, 1.6, 0.05),
    (-7.5, -8.5, -1, 2.0, 0.08),
)


def circle_vectors(degrees, sad=SAD, sdd=SDD, pitch=PITCH):
    """Source, detector centre, column step and row step, as [view, 4, (x, y, z)]."""
    t = np.radians(degrees)
    across, inward, up = (
        np.stack(np.broadcast_arrays(*v), 1)
        for v in ((np.cos(t), np.sin(t), 0), (-np.sin(t), np.cos(t), 0), (0 * t, 0, 1))
    )
    return np.stack([-sad * inward, (sdd - sad) * inward, pitch * across, -pitch * up], 1)


def wandering(vectors, mm=1.5, degrees=2.5, seed=0):
    """The source and the detector sway about every axis, and shake a little too."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, len(vectors))[:, None]

    def sway():
        return 0.9 * np.sin(rng.uniform(1, 4, 3) * t + rng.uniform(0, 7, 3)) + rng.uniform(
            -0.1, 0.1, (len(t), 3)
        )

    turn = Rotation.from_rotvec(degrees * sway(), degrees=True)
    moved = (
        vectors[:, 0] + mm * sway(),
        vectors[:, 1] + mm * sway(),
        turn.apply(vectors[:, 2]),
        turn.apply(vectors[:, 3]),
    )
    return np.stack(moved, 1)


def rising(vectors, degrees, feed):
    heights = feed * (degrees - (degrees.min() + degrees.max()) / 2) / 360
    return vectors + heights[:, None, None] * np.outer([1, 1, 0, 0], [0, 0, 1])


def shifted(vectors, shifts):
    """Each image lies off its place by [rows, columns]."""
    moved = vectors.copy()
    moved[:, 1] -= shifts[:, :1] * vectors[:, 3] + shifts[:, 1:] * vectors[:, 2]
    return moved


def vector_integrals(vectors, shape, spheres=SPHERES, samples=2):
    v, u = ((np.arange(n * samples) + 0.5) / samples - n / 2 for n in shape)
    views = []
    for source, centre, column, row in vectors:
        rays = centre - source + u[:, None] * column + v[:, None, None] * row
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        offsets = np.array(spheres)[:, :3] - source
        inside = np.array(spheres)[:, 3] ** 2 - np.sum(offsets**2, axis=1) + (rays @ offsets.T) ** 2
        total = 2 * np.sqrt(np.maximum(inside, 0)) @ np.array(spheres)[:, 4]
        views.append(total.reshape(shape[0], samples, shape[1], samples).mean((1, 3)))
    return np.array(views)


def matrices_of(vectors, shape):
    """From (x, y, z, 1) to (w column, w row, w), at any scale."""
    source, centre, column, row = np.moveaxis(vectors, 1, 0)
    first = centre - (shape[1] - 1) / 2 * column - (shape[0] - 1) / 2 * row
    left = np.linalg.inv(np.stack([column, row, first - source], axis=2))
    return (
        np.concatenate([left, -left @ source[..., None]], axis=2)
        * np.linspace(-3, 5.1, len(left))[:, None, None]
    )


TURN, ARC, TURNS = np.arange(0, 360, 3.0), np.arange(0, 210, 2.0), np.arange(0, 3 * 360, 3.0)
FEED = 24 * PITCH * SAD / SDD  # a pitch of 1
ORBITS = {
    "circle": (circle_vectors(TURN), (56, 80)),
    "wandering": (wandering(circle_vectors(TURN)), (56, 80)),
    "c-arm": (wandering(circle_vectors(ARC)), (56, 80)),
    "helix": (rising(circle_vectors(TURNS), TURNS, FEED), (24, 80)),
    "wandering helix": (wandering(rising(circle_vectors(TURNS), TURNS, FEED), 0.5, 1.0), (24, 80)),
}
CIRCLE = {"source_to_axis_mm": SAD, "source_to_detector_mm": SDD, "pixel_mm": PITCH}


def detected(integrals):
    return oracle.detect(integrals, (PITCH, PITCH), 0.7, 0.9, AIR)[1].astype(np.float32)


@cache
def frames_of(orbit):
    return detected(vector_integrals(*ORBITS[orbit]))


def config_of(geometry, scan=None, **reconstruction):
    return {
        "geometry": geometry,
        "scan": {"air_level": AIR, **(scan or {})},
        "system": {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9, "photons_per_count": 1},
        "volume": {"shape": [32, 64, 64], "voxel_mm": VOXEL},
        "reconstruction": {"method": "fdk", **reconstruction},
    }


def as_given(vectors):
    return {"vectors": vectors.reshape(-1, 12)}


def measured_spheres(volume):
    """For each small sphere: its centroid's error in voxels, and the attenuation there over the truth."""
    middle = np.add(volume.origin_mm, np.subtract(volume.values.shape, 1) / 2 * volume.voxel_mm)
    truth = voxelised(
        Grid(shape=volume.values.shape, voxel_mm=volume.voxel_mm, center_mm=tuple(middle)), SPHERES
    )
    z, y, x = np.meshgrid(
        *(
            o + np.arange(n) * d
            for o, n, d in zip(volume.origin_mm, volume.values.shape, volume.voxel_mm, strict=True)
        ),
        indexing="ij",
    )
    results = []
    for index, (*centre, radius, mu) in enumerate(SPHERES[1:]):
        offsets = np.stack([x, y, z], axis=-1) - centre
        distance, host = np.linalg.norm(offsets, axis=-1), SPHERES[0][4] * (index < 3)
        weights = np.clip((volume.values - host) / mu - 0.25, 0, 0.5) * (distance < radius + 1)
        centroid = np.tensordot(weights, offsets, 3) / weights.sum()
        near = distance < radius + 1.2
        results.append((np.linalg.norm(centroid) / VOXEL, volume.values[near].sum() / truth[near].sum()))
    return np.array(results)


def assert_spheres(volume):
    offsets, levels = measured_spheres(volume).T
    assert offsets.max() < 0.25, offsets
    assert np.abs(levels - 1).max() < 0.03, levels
