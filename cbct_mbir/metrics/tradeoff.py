"""Noise against resolution, as beta varies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.edge import Edge
from cbct_mbir.metrics.noise import Noise
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings.reconstruction import Method

BETA_STRIDE = 4  # the factor in beta by which a curve is extended: about the default points' spacing


@dataclass(frozen=True)
class PointSetting:
    """The settings of one point on a curve: a method and, if it has a strength, its beta or resolution."""

    method: Method
    beta: float | None = None
    resolution_mm: float | None = None


@dataclass(frozen=True, kw_only=True)
class Score:
    """Where a point lies on its curve: the edge's width in mm, and the variance in 1/mm^2."""

    method: Method
    beta: float | None
    fwhm_mm: float
    variance: float
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class PointResult:
    """The measurements at one point of a trade-off curve."""

    score: Score
    edge: Edge
    noise: Noise
    image: Floats  # the noisy slice through the disc, as a volume
    grid: Grid


def point_on(curve: Sequence[Score], key: str, value: float) -> Score | None:
    """The point of a curve at which `key` (`fwhm_mm` or `variance`) has this value.

    Interpolates in logarithms. None if the value is off the curve.
    """
    usable = sorted((s for s in curve if s.beta and s.variance > 0), key=lambda score: getattr(score, key))
    along = [getattr(score, key) for score in usable]
    if len(usable) < 2 or not along[0] <= value <= along[-1]:
        return None
    beta, fwhm, variance = (
        float(
            np.exp(
                np.interp(np.log(value), np.log(along), np.log([getattr(score, name) for score in usable]))
            )
        )
        for name in ("beta", "fwhm_mm", "variance")
    )
    return Score(method=usable[0].method, beta=beta, fwhm_mm=fwhm, variance=variance)


def matched_points(first: Sequence[Score], second: Sequence[Score], variance: float) -> dict[str, Score]:
    """The point of the first curve at this variance, and those of the second that match its noise or width.

    A point that is off its curve is left out.
    """
    reference = point_on(first, "variance", variance)
    points = {
        "reference": reference,
        "noise_matched": point_on(second, "variance", variance),
        "resolution_matched": reference and point_on(second, "fwhm_mm", reference.fwhm_mm),
    }
    return {name: score for name, score in points.items() if score}


def reaching_further(first: Sequence[Score], second: Sequence[Score], variance: float) -> list[PointSetting]:
    """The settings of further points, one for each end of a curve that stops short of a matched point."""
    reference = point_on(first, "variance", variance)
    goals = [(first, "variance", variance), (second, "variance", variance)]
    goals += [(second, "fwhm_mm", reference.fwhm_mm)] if reference else []
    settings = []
    for curve, key, value in goals:
        if curve and not point_on(curve, key, value):
            betas = [score.beta or 0.0 for score in curve]
            needs_less = (value > getattr(curve[0], key)) == (key == "variance")
            beta = min(betas) / BETA_STRIDE if needs_less else max(betas) * BETA_STRIDE
            settings.append(PointSetting(curve[0].method, float(f"{beta:.3g}")))
    return list(dict.fromkeys(settings))


def gains(matched: dict[str, Score]) -> dict[str, float | None]:
    """How much narrower the first method is at equal noise, and how much less noisy at equal width."""
    reference, noise, width = (
        matched.get(name) for name in ("reference", "noise_matched", "resolution_matched")
    )
    return {
        "width_reduction": 1 - reference.fwhm_mm / noise.fwhm_mm if reference and noise else None,
        "variance_ratio": width.variance / reference.variance if reference and width else None,
    }
