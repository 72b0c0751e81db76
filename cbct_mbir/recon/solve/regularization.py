"""Builds the roughness penalty that the settings ask for, and the preconditioner that suits it."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.recon.objective.huber import HuberPenalty
from cbct_mbir.recon.objective.penalties import MetalRelief, PerAxisHuberPenalty, QuadraticPenalty
from cbct_mbir.recon.objective.prior_image import PriorImagePenalty
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.objective.terms import Penalty
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner, PerAxisPreconditioner
from cbct_mbir.recon.solve.preconditioner import FilterPreconditioner, MetalPreconditioner, Preconditioner
from cbct_mbir.recon.solve.resolution import beta_for, nominal_width_mm
from cbct_mbir.recon.support.metal import Metal
from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings

log = logging.getLogger(__name__)

SAMPLED_VOXELS = 1 << 22  # plenty for a median
OBJECT_SHARE = 0.2  # a share of the dense parts' attenuation; anything fainter is taken for air
# Huber's least threshold, as a share of the dense parts' attenuation. Noise-free data would otherwise give a
# threshold of zero, and so no penalty.
LEAST_THRESHOLD_SHARE = 0.005


@dataclass(frozen=True, kw_only=True)
class Regularization:
    """The penalties of a solve, the settings that reproduce them, and how they adapt the preconditioner."""

    settings: ReconstructionSettings
    penalties: list[Penalty]
    beta: float  # of all the penalties together, where the image is flat
    ridge: float = 0.0  # the multiple of the identity in their curvature
    adapt: Callable[[FilterPreconditioner], Preconditioner] = lambda linear: linear


def choose_beta(scan: Scan, spectrum: DataSpectrum) -> tuple[ReconstructionSettings, float]:
    """Return the settings and beta, which is either given or found from `resolution_mm`.

    In the returned settings, a nominal resolution is replaced by its value in mm.
    """
    settings = scan.config.reconstruction
    if settings.beta is not None:
        return settings, settings.beta
    width = settings.resolution_mm
    if not isinstance(width, float):
        width = float(f"{nominal_width_mm(scan.scanner, spectrum.voxel_mm[2], scan.blur):.3g}")
        log.info("reconstruction.resolution_mm is nominal: edges %g mm wide.", width)
    return settings.model_copy(update={"resolution_mm": width}), beta_for(spectrum, width)


def _quadratic(
    settings: ReconstructionSettings,
    beta: float,
    sample: Callable[[], Floats],
    metal: Metal | None,
    prior: Floats | None,
    ops: ArrayOps,
) -> Regularization:
    if metal is None:
        return Regularization(settings=settings, beta=beta, penalties=[QuadraticPenalty(beta, ops)])
    skin = ops.put(metal.skin)
    return Regularization(
        settings=settings,
        beta=beta,
        penalties=[QuadraticPenalty(beta, ops), MetalRelief(beta, skin, ops)],
        adapt=lambda linear: MetalPreconditioner(linear, skin),
    )


def sampled_planes(image: Floats, working: Grid, visible: Grid, ranks: Communicator) -> Floats:
    """Sample y planes of the `visible` part of an image on the working grid. Every rank gets them all."""
    (along_y, *rest), own = working.place_of(visible), ranks.own_part(working.shape[1])
    wanted = range(along_y.start, along_y.stop, max(math.prod(visible.shape) // SAMPLED_VOXELS, 1))
    planes = image[:, *rest][[y - own.start for y in wanted if own.start <= y < own.stop]]
    return np.concatenate(ranks.allgather(planes))


def _neighbour_noise(planes: Doubles, level: float) -> float:
    """The noise of the differences between neighbours, within the object."""
    differences = np.abs(np.diff(planes, axis=1))[np.abs(planes[:, 1:]) >= OBJECT_SHARE * level]
    return SIGMA_PER_MEDIAN_DEVIATION * float(np.median(differences)) if differences.size else 0.0


def _huber(
    settings: ReconstructionSettings,
    beta: float,
    sample: Callable[[], Floats],
    metal: Metal | None,
    prior: Floats | None,
    ops: ArrayOps,
) -> Regularization:
    planes = sample().astype(float)
    level = float(np.percentile(np.abs(planes), 99))
    # By default, steps smaller than the noise are smoothed, and larger ones kept.
    threshold = settings.huber_threshold_per_mm or float(
        f"{max(_neighbour_noise(planes, level), LEAST_THRESHOLD_SHARE * level, 1e-12):.3g}"
    )
    settings = settings.model_copy(update={"huber_threshold_per_mm": threshold})
    if settings.is_per_axis:
        return Regularization(
            settings=settings,
            beta=beta,
            penalties=[PerAxisHuberPenalty(beta, threshold, ops)],
            adapt=lambda linear: PerAxisPreconditioner(linear, threshold, level),
        )
    skin = ops.put(metal.skin) if metal else None  # Huber's penalty keeps metal's edges without relief
    penalties: list[Penalty] = [HuberPenalty(beta, threshold, ops)]
    weight = 0.0
    if prior is not None:
        weight = settings.prior_weight or 0.0
        penalties.append(PriorImagePenalty(weight * beta, ops.put(prior), ops))
    return Regularization(
        settings=settings,
        beta=(1 + weight) * beta,
        penalties=penalties,
        adapt=lambda linear: HuberPreconditioner(linear, threshold, level, skin, weight / (1 + weight)),
    )


# The builder for each value of reconstruction.penalty. Its `sample` gives some planes of the first image.
PENALTIES = {"quadratic": _quadratic, "huber": _huber, "learned": _huber}
