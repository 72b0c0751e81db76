"""Noise against resolution, as beta varies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.edge import Edge, measure_edge
from cbct_mbir.metrics.noise import Noise, measure_noise
from cbct_mbir.metrics.regions import Point, crop
from cbct_mbir.projector import Backend
from cbct_mbir.recon import Reconstruction, reconstruct
from cbct_mbir.recon.solve.resolution import default_width_mm
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import Scan
from cbct_mbir.settings.reconstruction import Method

BETA_STRIDE = 4
WIDTH_FACTORS = (0.8, 0.95, 1.15, 1.4, 1.75, 2.2)  # of the default resolution


@dataclass(frozen=True)
class Setting:
    method: Method
    beta: float | None = None
    resolution_mm: float | None = None


@dataclass(frozen=True, kw_only=True)
class Score:
    method: Method
    beta: float | None
    fwhm_mm: float
    variance: float
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class Measurement:
    score: Score
    edge: Edge
    noise: Noise
    image: Floats  # the noisy slice through the disc, as a volume
    grid: Grid


@dataclass(frozen=True, kw_only=True)
class Study:
    """Width from the noise-free scan, if any; variance from the noisy one, in the disc's inner half."""

    noisy: Scan
    clean: Scan | None
    center_mm: Point
    radius_mm: float

    def __post_init__(self) -> None:
        if self.clean and self.clean.scanner != self.noisy.scanner:
            raise InputError("The --clean scan must have the same frames and geometry as the noisy one.")

    def _solve(self, scan: Scan, setting: Setting, backend: Backend) -> Reconstruction:
        settings = self.noisy.config.reconstruction.model_copy(update=vars(setting))
        config = self.noisy.config.model_copy(update={"reconstruction": settings})
        return reconstruct(replace(self.noisy, transmission=scan.transmission, config=config), backend)

    def measure(self, setting: Setting, backend: Backend) -> Measurement:
        noisy = self._solve(self.noisy, setting, backend)
        beta = noisy.summary["beta"]
        clean = self._solve(self.clean, Setting(setting.method, beta), backend) if self.clean else noisy
        edge = measure_edge(clean.volume, clean.grid, self.center_mm, self.radius_mm)
        noise = measure_noise(noisy.volume, noisy.grid, self.center_mm, self.radius_mm / 2)
        converged = noisy.summary["converged"] and clean.summary["converged"]
        score = Score(
            method=setting.method,
            beta=beta,
            fwhm_mm=edge.fwhm_mm,
            variance=noise.variance,
            converged=converged,
        )
        image, grid = crop(noisy.volume, noisy.grid, self.center_mm, (0, np.inf, np.inf))
        return Measurement(score=score, edge=edge, noise=noise, image=image.astype(np.float32), grid=grid)


def held_in_memory(scan: Scan) -> Scan:
    """Read once, for many solves that may run at the same time."""
    frames = scan.transmission(slice(0, scan.scanner.views))
    return replace(scan, transmission=lambda views: frames[views].copy())


def sweep_settings(
    scan: Scan, methods: Sequence[Method], betas: Sequence[float], widths: Sequence[float]
) -> list[Setting]:
    if not betas and not widths:
        voxel = requested_grid(scan.scanner, scan.config.volume).voxel_mm[2]
        widths = [
            float(f"{factor * default_width_mm(scan.scanner, voxel, scan.blur):.3g}")
            for factor in WIDTH_FACTORS
        ]
    return [
        *(Setting(method, resolution_mm=width) for width in widths for method in methods),
        *(Setting(method, beta) for beta in betas for method in methods),
        Setting("fdk"),
        Setting("deblurred-fdk"),
    ]


def point_on(curve: Sequence[Score], key: str, value: float) -> Score | None:
    """Where `fwhm_mm` or `variance` has this value, interpolated in logarithms. None if off the curve."""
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
    """The first curve at this variance, and the second at the same noise and at the same width."""
    reference = point_on(first, "variance", variance)
    points = {
        "reference": reference,
        "noise_matched": point_on(second, "variance", variance),
        "resolution_matched": reference and point_on(second, "fwhm_mm", reference.fwhm_mm),
    }
    return {name: score for name, score in points.items() if score}


def reaching_further(first: Sequence[Score], second: Sequence[Score], variance: float) -> list[Setting]:
    """One more point at each end of a curve that stops short of a matched point."""
    reference = point_on(first, "variance", variance)
    goals = [(first, "variance", variance), (second, "variance", variance)]
    goals += [(second, "fwhm_mm", reference.fwhm_mm)] if reference else []
    settings = []
    for curve, key, value in goals:
        if curve and not point_on(curve, key, value):
            betas = [score.beta or 0.0 for score in curve]
            needs_less = (value > getattr(curve[0], key)) == (key == "variance")
            beta = min(betas) / BETA_STRIDE if needs_less else max(betas) * BETA_STRIDE
            settings.append(Setting(curve[0].method, float(f"{beta:.3g}")))
    return list(dict.fromkeys(settings))


def gains(matched: dict[str, Score]) -> dict[str, float | None]:
    reference, noise, width = (
        matched.get(name) for name in ("reference", "noise_matched", "resolution_matched")
    )
    return {
        "width_reduction": 1 - reference.fwhm_mm / noise.fwhm_mm if reference and noise else None,
        "variance_ratio": width.variance / reference.variance if reference and width else None,
    }
