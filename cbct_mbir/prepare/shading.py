"""Beam hardening and scatter: found where they are `auto`, and the scatter taken off the frames."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration.shading import ShadingCorrection, ShadingEstimate
from cbct_mbir.calibration.shading_sample import ShadingSample, ratio_cells
from cbct_mbir.errors import InputError
from cbct_mbir.physics.scatter import Cells, Scatter, ScatterKernel, ScatterModel, usual_width_mm
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

SUBJECTS = {"beam_hardening": "the beam's hardening", "scatter": "the scatter"}


def _as_settings(found: ShadingCorrection, wanted: list[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {"scatter_fwhm_mm": found.scatter_fwhm_mm if found.scatter else None}
    if "beam_hardening" in wanted:
        settings |= {
            "beam_hardening": found.hardening.coefficients,
            "beam_hardening_limit": found.hardening.limit,
        }
    return settings | ({"scatter": found.scatter} if "scatter" in wanted else {})


def _log_estimate(found: ShadingEstimate, values: dict[str, Any], wanted: list[str]) -> None:
    subjects = " or ".join(SUBJECTS[key] for key in wanted)
    if found.correction is None:
        log.info("Cannot tell %s: %s. Nothing is changed.", subjects, found.doubt)
        return
    before, after = (100 * share for share in found.shading)
    if after < before:
        estimates = ", and ".join(
            f"scan.{key} is estimated as {np.array(values[key]).tolist()}" for key in wanted
        )
        log.info("%s: uniform parts varied by %.1f%%, and now by %.1f%%.", estimates, before, after)
    else:
        log.info("Uniform parts are flat within %.1f%%, so nothing is done about %s.", before, subjects)


def resolve_shading(scan: Scan, ranks: Communicator, *, has_air: bool) -> tuple[Scan, ShadingEstimate | None]:
    """Replaces an `auto`, by flattening the object's uniform parts. Where it has too few, nothing changes."""
    settings, is_scan = scan.config.scan, len(set(scan.scanner.angles_deg)) > 1
    wanted = [key for key in SUBJECTS if getattr(settings, key) == "auto"]
    if wanted and not is_scan:
        raise InputError(
            f"scan.{wanted[0]} cannot be found without a whole scan. Give a number instead of auto."
        )
    if not wanted and not (settings.lacks_scatter_width and is_scan):
        return scan, None
    sample = ShadingSample.take(scan, ranks, has_air=has_air)
    found = ranks.from_root(lambda: ShadingEstimate.of(sample, settings))
    values = _as_settings(found.correction, wanted) if found.correction else dict.fromkeys(wanted)
    if wanted:
        _log_estimate(found, values, wanted)
    return scan.with_settings("scan", **values), found


def _kernel_and_cells(scan: Scan, ranks: Communicator) -> tuple[ScatterKernel, Floats]:
    """With the cells of the views that define the ratio."""
    cells = Cells(scan.scanner, scan.beam.profile)
    kernel = ScatterKernel(cells, scan.config.scan.scatter_fwhm_mm or usual_width_mm(scan.scanner))
    return kernel, ratio_cells(scan, cells, ranks)


class _ScatterByView:
    """Keeps the few numbers that each view's scatter follows from, so that it is read only once."""

    def __init__(self, scan: Scan, kernel: ScatterKernel, sources: Callable[[Floats], Floats]) -> None:
        self.scan, self.kernel, self.sources = scan, kernel, sources
        self.known: dict[int, Floats] = {}

    @property
    def reader(self) -> ByRows:
        """Of the scatter, as `Scatter` holds it."""
        return ByRows(self.of_views, range(self.scan.scanner.shape[0]))

    def of_views(self, views: slice, rows: slice, frames: Floats | None = None) -> Floats:
        """`frames` are those of the scan, if they are at hand."""
        indices = range(self.scan.scanner.views)[views]
        for place, view in enumerate(indices):
            if view not in self.known:
                frame = self.scan.transmission(slice(view, view + 1))[0] if frames is None else frames[place]
                self.known[view] = self.sources(self.kernel.cells.means(frame))
        return self.kernel.at_pixels(np.stack([self.known[view] for view in indices]), rows)


def without_scatter(scan: Scan, ranks: Communicator, *, has_air: bool) -> Scan:
    """The scan with the scatter of its settings taken off as it is read."""
    if not isinstance(ratio := scan.config.scan.scatter, float) or not ratio:
        return scan
    kernel, measured = _kernel_and_cells(scan, ranks)
    log.info("Scatter of %g of the primary, %g mm wide, is taken off.", ratio, kernel.fwhm_mm)
    model = ScatterModel.within(kernel, measured, ratio, has_air=has_air)
    scatter = _ScatterByView(scan, kernel, model.sources_within)

    def primary(views: slice, rows: slice) -> Floats:
        frames = only_rows(scan.transmission, rows)(views)
        whole = frames if frames.shape[1] == scan.scanner.shape[0] else None
        return as_floats(frames / np.float32(model.air) - scatter.of_views(views, rows, whole))

    return replace(
        scan,
        air_photons=scan.air_photons * model.air,
        transmission=ByRows(primary, range(scan.scanner.shape[0])),
        scatter=Scatter(scatter.reader, model.level),
    ).with_settings("scan", scatter_fwhm_mm=kernel.fwhm_mm)


def with_noise_of_scatter(scan: Scan, ranks: Communicator) -> Scan:
    """For frames that `deblur` has taken the scatter off. It is worked out again, for the weights."""
    if not isinstance(ratio := scan.config.scan.scatter, float) or not ratio:
        return scan
    kernel, primary = _kernel_and_cells(scan, ranks)
    model = ScatterModel.adding(kernel, primary, ratio)
    return replace(scan, scatter=Scatter(_ScatterByView(scan, kernel, model.sources_of).reader, model.level))
