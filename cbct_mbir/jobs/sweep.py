"""Noise against resolution at a disc, as beta varies: the paper's figures 5, 7 and 8."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.calibration import Finding
from cbct_mbir.choices import SWEPT_METHODS
from cbct_mbir.errors import InputError
from cbct_mbir.estimate import calibrate
from cbct_mbir.estimate.recognition import identify
from cbct_mbir.io.resume.sweep_points import PointStore, StoredCalibration, store_point
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.report import Report, require_positive
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.metrics.edge import measure_edge
from cbct_mbir.metrics.noise import measure_noise
from cbct_mbir.metrics.regions import Point, check_centre, crop
from cbct_mbir.metrics.tradeoff import (
    PointResult,
    PointSetting,
    Score,
    gains,
    matched_points,
    reaching_further,
)
from cbct_mbir.plots.quality import plot_tradeoff
from cbct_mbir.projector import Backend
from cbct_mbir.projector.batch import run_batched
from cbct_mbir.recon import Reconstruction, reconstruct
from cbct_mbir.recon.learned.fdk import with_network
from cbct_mbir.recon.solve.resolution import nominal_width_mm
from cbct_mbir.recon.support.field_of_view import requested_grid, visible_grid
from cbct_mbir.recon.tuning.method import choose_threshold
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config
from cbct_mbir.settings.reconstruction import Method

WIDTH_FACTORS = (0.8, 0.95, 1.15, 1.4, 1.75, 2.2)  # multiples of the width that sampling and blur suggest
MOST_EXTENSIONS = 3  # points added at each end of a curve, to reach the matched ones


@dataclass(frozen=True, kw_only=True)
class DiscStudy:
    """Measures a disc: its edge in the noise-free scan, if any, and the noisy one's variance within it."""

    noisy: Scan
    clean: Scan | None
    center_mm: Point
    radius_mm: float

    def __post_init__(self) -> None:
        if self.clean and self.clean.scanner != self.noisy.scanner:
            raise InputError("The --clean scan must have the same frames and geometry as the noisy one.")

    def _solve(self, scan: Scan, config: Config, backend: Backend) -> Reconstruction:
        return reconstruct(replace(self.noisy, transmission=scan.transmission, config=config), backend)

    def measure(self, setting: PointSetting, backend: Backend) -> PointResult:
        """Reconstruct at one setting, and measure the disc."""
        noisy = self._solve(self.noisy, self.noisy.config.updated("reconstruction", **vars(setting)), backend)
        beta = noisy.summary["beta"]
        # The noise-free scan would tune itself differently, so it takes the noisy scan's settings.
        chosen = noisy.config.updated("reconstruction", beta=beta, resolution_mm=None)
        clean = self._solve(self.clean, chosen, backend) if self.clean else noisy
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
        return PointResult(score=score, edge=edge, noise=noise, image=image.astype(np.float32), grid=grid)


def _held_in_memory(scan: Scan) -> Scan:
    """The scan with its frames read once, for many solves that may run at the same time."""
    frames = scan.transmission(slice(0, scan.scanner.views))
    return replace(scan, transmission=lambda views: frames[views].copy())


def _corrected_scans(sources: Sequence[ScanInput], folder: Path | None) -> list[Scan]:
    """The noisy scan and any noise-free one, in memory. Their calibrations are kept in the `folder`.

    The noise-free scan takes what was found from the noisy one, so that both are reconstructed alike.
    """
    scans, findings = list[Scan](), dict[str, Finding]()
    for source in sources:
        # The noise-free scan has no noise to estimate its gain from.
        request = request_for(source, needs_gain=not scans).answered_by(findings)
        Planner.of(source.raw, request.config).check_fits_whole()
        stored = folder and StoredCalibration(
            folder, f"{request.digest()}-{identify(source.raw).views_checksum:08x}"
        )
        saved = stored.load() if stored else None
        calibration, scan = calibrate(request, saved=saved)
        if stored and calibration.frames and not (saved and calibration.frames is saved.frames):
            stored.save(calibration)
        scans.append(_held_in_memory(scan))
        findings = dict(calibration.findings)
    return scans


def _first_settings(
    scan: Scan, methods: Sequence[Method], betas: Sequence[float], widths: Sequence[float]
) -> list[PointSetting]:
    if not betas and not widths:
        voxel = requested_grid(scan.scanner, scan.config.volume).voxel_mm[2]
        widths = [
            float(f"{factor * nominal_width_mm(scan.scanner, voxel, scan.blur):.3g}")
            for factor in WIDTH_FACTORS
        ]
    return [
        *(PointSetting(method, resolution_mm=width) for width in widths for method in methods),
        *(PointSetting(method, beta) for beta in betas for method in methods),
        PointSetting("fdk"),
        PointSetting("deblurred-fdk"),
    ]


class Sweep:
    """The points of one study. With a `folder`, finished ones are kept there and not solved again."""

    def __init__(
        self,
        sources: Sequence[ScanInput],
        center_mm: Point,
        radius_mm: float,
        *,
        methods: Sequence[Method],
        betas: Sequence[float],
        widths: Sequence[float],
        folder: Path | None,
        backend: Backend,
    ) -> None:
        """Calibrate and load the `sources`: the noisy scan, and optionally the same scan without noise."""
        if not methods or not set(methods) <= set(SWEPT_METHODS):
            raise InputError(f"The methods must be some of {', '.join(SWEPT_METHODS)}, not {list(methods)}.")
        require_positive(
            radius_mm=radius_mm, beta=min(betas, default=None), resolution_mm=min(widths, default=None)
        )
        scans = _corrected_scans(sources, folder)
        requested = requested_grid(scans[0].scanner, scans[0].config.volume)
        check_centre(requested, center_mm)
        scans[0] = choose_threshold(scans[0])  # once, for every point and for the noise-free scan too
        # The noise is what a sweep measures, so it must not decide when the solves end.
        scans[0] = scans[0].with_settings(
            "reconstruction", tolerance=scans[0].config.reconstruction.allowed_error
        )
        solves = [method for method in methods if method != "wiener-fdk"]
        if solves and scans[0].config.reconstruction.penalty == "learned":  # one network for all the points
            visible = visible_grid(scans[0].scanner, requested)
            scans[0] = with_network(scans[0].with_settings("reconstruction", method=solves[0]), visible)
        clean = scans[1] if len(scans) > 1 else None
        self.study = DiscStudy(noisy=scans[0], clean=clean, center_mm=center_mm, radius_mm=radius_mm)
        self.store = PointStore(folder, scans, center_mm, radius_mm) if folder else None
        self.settings = _first_settings(scans[0], methods, betas, widths)
        self.sources, self.methods, self.backend = sources, methods, backend
        self.may_extend, self.solved = not (betas or widths), 0

    def _solve(self, settings: Sequence[PointSetting]) -> Iterator[tuple[PointSetting, PointResult]]:
        def job(setting: PointSetting, backend: Backend) -> tuple[PointSetting, PointResult]:
            return setting, self.study.measure(setting, backend)

        if (
            self.study.noisy.scanner.is_fan_beam and self.backend.name == "cpu"
        ):  # a GPU keeps each solve instead
            return run_batched([partial(job, setting) for setting in settings], self.backend)
        return (job(setting, self.backend) for setting in settings)

    def measure(self, settings: Sequence[PointSetting], *, with_images: bool = False) -> list[PointResult]:
        """Give these points, solving whichever are not yet finished."""
        stored = {setting: self.store and self.store.load(setting, with_images) for setting in settings}
        points = {setting: point for setting, point in stored.items() if point}
        with Progress("Points", len(stored), len(points)) as progress:
            for setting, point in self._solve([setting for setting in stored if setting not in points]):
                if self.store:
                    self.store.save(setting, point, with_images)
                points[setting] = point
                self.solved += 1
                progress.advance()
        return [points[setting] for setting in settings]

    def solve_shard(self, index: int, count: int) -> dict[str, Any]:
        """Solve every `count`-th of the sweep's initial points, from `index`, as one task of a job array."""
        self.measure(self.settings[index::count])
        return {"solved": self.solved}

    def _curves(self, scores: Sequence[Score]) -> tuple[list[Score], list[Score]]:
        """The first method's points, and the second's."""
        first, second = (
            [score for score in scores if score.method == name] for name in (*self.methods, None)[:2]
        )
        return first, second

    def report(self, variance: float | None, *, solve_matched: bool) -> Report:
        """The curves, and the first method's gain over the second at `variance`, or else at FDK's."""
        require_positive(variance=variance)
        scores = [point.score for point in self.measure(self.settings)]
        variance = variance or next(score.variance for score in scores if score.method == "fdk")
        for _ in range(MOST_EXTENSIONS if self.may_extend else 0):
            scores += [
                point.score for point in self.measure(reaching_further(*self._curves(scores), variance))
            ]
        matched = matched_points(*self._curves(scores), variance)
        if len(self.methods) > 1 and len(matched) < 3:
            warn(
                "The curves do not reach every matched point. Add --resolution-mm points, or set --variance."
            )
        solved = {}
        if solve_matched:
            chosen = [PointSetting(score.method, float(f"{score.beta:.4g}")) for score in matched.values()]
            solved = dict(zip(matched, self.measure(chosen, with_images=True), strict=True))

        def store_matched(file: h5py.File) -> None:
            for name, point in solved.items():
                store_point(file.create_group(f"matched/{name}"), point, with_image=True)

        return Report(
            summary={
                **gains(matched),
                "matched": {name: asdict(score) for name, score in matched.items()},
                "points": [asdict(score) for score in scores],
                "solved": self.solved,
            },
            curves={
                f"curves/{method}/{name}": np.array(
                    [getattr(s, name) for s in scores if s.method == method], float
                )
                for method in dict.fromkeys(score.method for score in scores)
                for name in ("beta", "fwhm_mm", "variance")
            },
            draw=lambda path: plot_tradeoff(path, scores, matched, solved, self.sources[0].title),
            inputs=[path for source in self.sources for path in source.files],
            used=self.study.noisy.config,
            store=store_matched,
        )
