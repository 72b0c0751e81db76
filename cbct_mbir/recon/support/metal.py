"""Finds metal in the first image, and downweights the rays that cross it.

No polynomial undoes the hardening of two materials at once, and behind metal every small error in the blur or
the scatter is large beside what gets through. So those rays are less certain than their photons suggest.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Grid
from cbct_mbir.projector.split import split_projector
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.support.forward_model import ForwardModel
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Halo, HaloBlock
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.split_ops import split_over
from cbct_mbir.runtime.threads import fill
from cbct_mbir.settings import ReconstructionSettings

log = logging.getLogger(__name__)

# Multiples of the attenuation of the host, the material around the metal. Bone has up to 5 times that of
# tissue, and titanium 15.
METAL_BEGINS, SURELY_METAL = 6.0, 10.0
# Between the two values of each pair, the treatment fades out. With much metal, that is the object and no
# insert.
HOST_MASS = (0.25, 0.15)  # the share of the object's attenuation that is not metal's
METAL_VOLUME = (0.15, 0.35)  # the share of the object's voxels that are metal
METAL_PATH = (0.5, 0.25)  # the longest line integral through metal; a speck does no harm
SAMPLED_VOXELS = 1 << 21
SKIN_VOXELS = 4  # the depth to which the first image smears a metal's edge
PATH_ERROR = 0.03  # the relative error of a ray's line integral through metal
LEAST_WEIGHT = 0.1  # a share of a ray's usual weight; less gains nothing, and slows the solve


def _level_at(values: Doubles, volumes: Doubles, share: float) -> float:
    """The attenuation below which `share` of the mass (attenuation times volume) lies. `values` are sorted.

    Noise in air cancels, since it has both signs.
    """
    mass = np.cumsum(values * volumes)
    return float(values[np.argmax(mass >= share * mass[-1])]) if len(mass) and mass[-1] > 0 else np.inf


class Host(NamedTuple):
    """The material around any metal."""

    level: float  # its typical attenuation
    degree: float  # from 0 to 1: how far anything much denser is treated as an insert
    is_stated: bool = False


def _fading(value: float, limits: tuple[float, float]) -> float:
    """1 at the first limit and 0 at the second."""
    return float(np.clip((value - limits[1]) / (limits[0] - limits[1]), 0, 1))


def find_host(
    settings: ReconstructionSettings, images: list[tuple[Grid, Floats]], ranks: Communicator
) -> Host | None:
    """The host that the settings imply, or that this rank's planes of some images show, if any."""
    if not settings.treats_metal:
        return None
    if settings.metal_above_per_mm:
        return Host(2 * settings.metal_above_per_mm / (METAL_BEGINS + SURELY_METAL), 1.0, is_stated=True)
    step = sum(math.prod(grid.shape) for grid, _ in images) // SAMPLED_VOXELS * 2 + 1

    def sample(grid: Grid, image: Floats) -> Floats:
        before = ranks.own_part(grid.shape[1]).start * grid.shape[0] * grid.shape[2]
        return np.concatenate(ranks.gather(image.ravel()[-before % step :: step]) or [image.ravel()[:0]])

    samples = [(sample(grid, image), np.prod(grid.voxel_mm)) for grid, image in images]

    def host_of_samples() -> Host | None:
        values = np.concatenate([sample for sample, _ in samples]).astype(float)
        order = values.argsort()
        values, volumes = values[order], np.concatenate([np.full(len(s), size) for s, size in samples])[order]
        lighter = values < SURELY_METAL * _level_at(values, volumes, HOST_MASS[1])
        level = _level_at(values[lighter], volumes[lighter], 0.5)
        is_metal, mass = values > METAL_BEGINS * level, values * volumes
        if not (body := volumes[values > level / 2].sum()):
            return None
        degree = _fading(volumes[is_metal].sum() / body, METAL_VOLUME)
        return Host(level, degree * _fading(mass[~is_metal].sum() / mass.sum(), HOST_MASS))

    return ranks.from_root(host_of_samples)


def _eroded(share: Array, ops: ArrayOps) -> Array:
    """The least value within `SKIN_VOXELS` of each voxel. Along y it takes one plane at a time."""

    def least_of_three(block: HaloBlock) -> Array:
        return ndimage.minimum_filter1d(block.planes, 3, axis=0, mode="nearest")[block.own]

    share = ndimage.minimum_filter(share, 2 * SKIN_VOXELS + 1, mode="nearest", axes=(1, 2))
    for _ in range(SKIN_VOXELS):
        ops.map(least_of_three, Halo(share), out=(share := np.empty_like(share)))
    return share


def _metal_share(image: Floats, level: float) -> Floats:
    """How surely each voxel is metal, from 0 to 1. It is gradual, so that rounding cannot flip a voxel."""
    return as_floats(
        np.clip((image / np.float32(level) - METAL_BEGINS) / (SURELY_METAL - METAL_BEGINS), 0, 1)
    )


def _metal_alone(image: Floats, level: float) -> Floats:
    """Replace the image, in place, by the metal's attenuation in excess of its host's."""
    return fill(image, lambda part: (image[part] - np.float32(level)) * _metal_share(image[part], level))


@dataclass(frozen=True)
class Metal:
    """The metal in a volume: its skin, or outer voxels, and the line integrals through it."""

    skin: Array  # from 0 to 255, in this rank's planes of the working grid
    paths: Floats  # in this rank's views

    @classmethod
    def find(cls, images: list[tuple[Grid, Floats]], host: Host, model: ForwardModel) -> Self | None:
        """Find metal in the first image. Returns None if there is too little to matter.

        `images` holds the working grid's image, then that of any surroundings, which may be overwritten.
        """
        ranks, (working, first), level = model.ranks, images[0], host.level
        densest = max(float(image.max(initial=0)) for _, image in images)
        if max(ranks.allgather(densest)) <= METAL_BEGINS * level:
            return None
        paths = model.projector.forward(_metal_alone(first.copy(), level))
        for grid, image in images[1:]:
            projector = split_projector(
                model.backend.projector, replace(model.projector.plan, grid=grid), ranks
            )
            paths += projector.forward(_metal_alone(image, level))
        longest = max(ranks.allgather(float(paths.max())))
        if not (harm := float(longest > 0) if host.is_stated else _fading(longest, METAL_PATH)):
            return None
        middle, degree = (METAL_BEGINS + SURELY_METAL) / 2 * level, harm * host.degree
        if degree:
            log.info(
                "What attenuates over about %.3g per mm is taken for metal: its edges are kept sharp, and "
                "rays through it count for less.",
                middle,
            )
        if host.degree < 1:
            log.info(
                "There is so much metal that it is treated only to %.0f%%. To treat it in full, set "
                "reconstruction.metal_above_per_mm: %.3g.",
                *(100 * degree, middle),
            )
        if not degree:
            return None
        paths *= np.float32(degree)
        share: Array = np.zeros(first.shape, np.uint8)
        fill(share, lambda part: np.rint(255 * degree * _metal_share(first[part], level)))
        return cls(share - _eroded(share, split_over(ranks, HOST, working.shape[1])), paths)

    def downweighted(self, readings: Readings) -> Readings:
        """The readings, with the error of each path through metal added to its variance."""
        weights = readings.weights()

        def trust(part: slice) -> Array:
            relative_variance = np.maximum(weights[part], 0) * (PATH_ERROR * self.paths[part]) ** 2
            return np.asarray(np.sqrt(LEAST_WEIGHT + (1 - LEAST_WEIGHT) / (1 + relative_variance)))

        return replace(readings, trust=fill(np.empty_like(weights), trust))
