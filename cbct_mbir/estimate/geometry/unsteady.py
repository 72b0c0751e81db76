"""Judges whether single views lie off their places: quickly before the slow fits, and fully after them."""

import math
from typing import NamedTuple

import numpy as np

from cbct_mbir.estimate.geometry.joint_fit import CoarseScan
from cbct_mbir.estimate.geometry.motion_fit import pose_changes
from cbct_mbir.estimate.measure.residual import size
from cbct_mbir.estimate.measure.verdict import lead
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.settings import Config

WARINESS = 3.0  # a factor on the error of a finding that has numbers of its own for each view
# RMS, in the job's pixels. A view's edges seem to move this much as they cross pixels.
NEGLIGIBLE_PIXELS = 0.03


class Hints(NamedTuple):
    """The errors by which one step of each fit would beat the settings as they are."""

    shifts: float
    motion: float


def _left_by_each_view(residual: Floats, changes: list[Floats]) -> Floats:
    """What is left of a residual once each view has been fitted with these changes."""
    slopes = np.stack([change.reshape(len(change), -1) for change in changes], axis=1).astype(float)
    gram = slopes @ slopes.swapaxes(1, 2)
    gram += (1e-3 * np.trace(gram, axis1=1, axis2=2).mean() + 1e-30) * np.eye(len(changes))
    steps = np.linalg.solve(gram, slopes @ residual.reshape(len(residual), -1, 1))
    return residual - as_floats(steps.swapaxes(1, 2) @ slopes).reshape(residual.shape)


def _wary_lead(challenger: Floats, rival: Floats, negligible: float) -> float:
    """The `lead` of a finding with numbers for each view. A residual of `negligible` size is no fault."""
    if (margin := lead(challenger, rival) / WARINESS) <= 0:
        return margin
    return 1 / math.hypot(1 / margin, negligible / size(rival - challenger))


def _negligible_size(scan: CoarseScan) -> float:
    """The size of the residual that a negligible jitter would leave."""
    slope = scan.explainer.weighted(np.gradient(scan.integrals, axis=2))
    return NEGLIGIBLE_PIXELS * size(slope) / (scan.coarsening.factors[1] * scan.sample.pixel_ratio)


def _unexplained(scan: CoarseScan, config: Config) -> Floats:
    """The residual, less what hardening and blur could have made of it."""
    projector = scan.projector(config)
    residual, *signatures = (
        scan.explainer.solve(projector, frames)[1] for frames in (scan.integrals, *scan.nuisances)
    )
    amounts = np.linalg.lstsq(np.reshape(signatures, (len(signatures), -1)).T, residual.ravel())[0]
    return as_floats(residual - np.tensordot(amounts, signatures, 1))


def unsteady_lead(scan: CoarseScan, challenger: Config, rival: Config) -> float:
    """The errors by which settings with numbers for each view explain the frames better than others do."""
    return _wary_lead(_unexplained(scan, challenger), _unexplained(scan, rival), _negligible_size(scan))


def hints(scan: CoarseScan, config: Config) -> Hints:
    """Fit each coarse view's shift, and then its pose, to the projection of the volume."""
    explainer, projector = scan.explainer, scan.projector(config)
    volume, residual = explainer.solve(projector, scan.integrals)
    model = projector.forward(volume)
    slopes = [explainer.weighted(np.gradient(model, axis=axis)) for axis in (1, 2) if model.shape[axis] > 1]
    poses = list(map(explainer.weighted, pose_changes(scan, config, volume, model)))
    shifted, moved = (_left_by_each_view(residual, changes) for changes in (slopes, slopes + poses))
    negligible = _negligible_size(scan)
    return Hints(_wary_lead(shifted, residual, negligible), _wary_lead(moved, residual, negligible))
