"""Metal in the first image, and the rays that cross it.

No polynomial undoes the hardening of two materials at once, and behind metal every small error in the blur or
the scatter is large beside what gets through. So those rays are less sure than their photons suggest.
"""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Grid
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.support.forward_model import ForwardModel
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import fill

log = logging.getLogger(__name__)

# Times the attenuation of the matter around it. Bone has up to 5 times that of tissue, and titanium 15.
METAL_BEGINS, SURELY_METAL = 6.0, 10.0
HOST_MASS = 0.25  # at least this share of the object's attenuation is not metal's
MOST_METAL = 0.1  # of the object's voxels; with more, it is the object, and the rest is its packing
LEAST_METAL_PATH = 0.5  # as a line integral; a speck that takes less does no harm
SAMPLED_VOXELS = 1 << 21
SKIN_VOXELS = 4  # the depth to which the first image smears a metal's edge
PATH_ERROR = 0.03  # of a ray's line integral through metal
LEAST_WEIGHT = 0.1  # over what its photons suggest. Less gains nothing, and slows the solve.


def _level_at(values: Doubles, volumes: Doubles, share: float) -> float:
    """The attenuation, of these in rising order, below which that share of their mass lies.

    Noise in air cancels, since it has both signs.
    """
    mass = np.cumsum(values * volumes)
    return float(values[np.argmax(mass >= share * mass[-1])]) if len(mass) and mass[-1] > 0 else np.inf


def host_level(images: list[tuple[Grid, Floats]]) -> float | None:
    """The usual attenuation of whatever holds the metal, if there is metal."""
    step = sum(image.size for _, image in images) // SAMPLED_VOXELS * 2 + 1
    samples = [(image.ravel()[::step], np.prod(grid.voxel_mm)) for grid, image in images]
    values = np.concatenate([sample for sample, _ in samples]).astype(float)
    volumes = np.concatenate([np.full(len(sample), volume) for sample, volume in samples])[
        order := values.argsort()
    ]
    values = values[order]
    lighter = values < SURELY_METAL * _level_at(values, volumes, HOST_MASS)
    level = _level_at(values[lighter], volumes[lighter], 0.5)
    if max(float(image.max()) for _, image in images) <= SURELY_METAL * level:
        return None
    is_insert = volumes[values > METAL_BEGINS * level].sum() <= MOST_METAL * volumes[values > level / 2].sum()
    return level if is_insert else None


def _metal_share(image: Floats, level: float) -> Floats:
    """From 0 to 1, and gradual, so that rounding cannot tip a voxel over."""
    return as_floats(
        np.clip((image / np.float32(level) - METAL_BEGINS) / (SURELY_METAL - METAL_BEGINS), 0, 1)
    )


def metal_alone(image: Floats, level: float) -> Floats:
    """What the metal adds to its host."""
    return fill(
        np.empty_like(image),
        lambda part: (image[part] - np.float32(level)) * _metal_share(image[part], level),
    )


@dataclass(frozen=True)
class Metal:
    """Its outer voxels on the working grid, and its line integrals in this rank's views."""

    skin: Array  # from 0 to 255
    paths: Floats

    @classmethod
    def find(
        cls,
        first: Floats,
        surroundings: Floats | None,
        model: ForwardModel,
        support: Support,
        ranks: Communicator,
    ) -> Self | None:
        """In the first image of the working grid, and of what surrounds it."""
        images = [(support.working, first)]
        if surroundings is not None and support.surroundings:
            images.append((support.surroundings, surroundings))
        if not (level := ranks.from_root(lambda: host_level(images))):
            return None
        paths = model.projector.forward(metal_alone(first, level))
        for grid, image in images[1:]:
            paths += model.backend.projector(replace(model.projector.plan, grid=grid)).forward(
                metal_alone(image, level)
            )
        if max(ranks.allgather(float(paths.max()))) < LEAST_METAL_PATH:
            return None
        log.info(
            "What attenuates over %.3g per mm is taken for metal: its edges are kept sharp, and rays "
            "through it count for less.",
            METAL_BEGINS * level,
        )
        share: Array = np.zeros(first.shape, np.uint8)
        fill(share, lambda part: np.rint(255 * _metal_share(first[part], level)))
        return cls(share - ndimage.minimum_filter(share, 2 * SKIN_VOXELS + 1, mode="nearest"), paths)

    def doubting(self, readings: Readings) -> Readings:
        """The readings, with the error of each path through metal added to its variance."""
        weights = readings.weights()

        def trust(part: slice) -> Array:
            doubt = np.maximum(weights[part], 0) * (PATH_ERROR * self.paths[part]) ** 2
            return np.asarray(np.sqrt(LEAST_WEIGHT + (1 - LEAST_WEIGHT) / (1 + doubt)))

        return replace(readings, trust=fill(np.empty_like(weights), trust))
