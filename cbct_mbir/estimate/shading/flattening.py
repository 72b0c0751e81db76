"""Beam hardening and scatter from the scan alone: the correction that makes uniform regions flattest.

The fit is Gauss-Newton, on FDK slices of `ShadingBands`. The regions are found again at each step, since they
grow as they flatten. Both effects only ever lower a line integral, so neither may be negative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy

from cbct_mbir.correct.normalized import FAINTEST_READING
from cbct_mbir.estimate.measure.residual import size
from cbct_mbir.estimate.measure.verdict import SEEMS_NEEDED
from cbct_mbir.estimate.shading.thin_bands import ShadingBands
from cbct_mbir.estimate.shading.uniform_regions import UniformRegions
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.scatter import usual_width_mm
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.redundancy import missing_arc_deg
from cbct_mbir.recon.analytic.shadow import longest_path
from cbct_mbir.recon.analytic.slices import FanSlices, slice_grid
from cbct_mbir.recon.analytic.truncation import NO_TRUNCATION
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.settings import ScanSettings

# The unknowns: the polynomial's curvature for the shortest and the longest path, each times that path; the
# scatter-to-primary ratio; and the logarithm of the scatter's width, over its usual width.
THIN, THICK, RATIO, WIDTH = range(4)
LOWEST, HIGHEST = np.array([0, 0, 0, -1.4]), np.array([20, 20, 5, 1.2])
PROBE = 0.05  # the step in each unknown that gives its derivative
FIRST_WIDTHS = (-0.7, 0.0, 0.7)  # tried side by side while there is no scatter, and so no slope in the width
WIDTH_PRIOR = 0.003  # the RMS ripple that a factor of e in the width must save
# The RMS ripple that a unit difference of the two curvatures must save. Short paths set the scale, and lie in
# edges that are not judged.
CURVATURE_PRIOR = 0.001
PRIORS = np.array([[CURVATURE_PRIOR, -CURVATURE_PRIOR, 0, 0], [0, 0, 0, WIDTH_PRIOR]])
MOST_STEPS, HALVINGS, REWEIGHTINGS = 7, 3, 6
SETTLED = 1e-3  # a step that changes the slices by less than this share of their level is the last
OUTLIER_RIPPLE = 3.0  # median ripples: beyond it a voxel is taken for faint structure, and loses weight

INNER_FIELD = 0.95  # the share of the field's radius that is judged
SHARE_AN_ERROR = 0.025  # each such share of the object that is uniform allows a finding one error of lead
# What else may shade the slices, each of which counts as an error of the estimate.
NEGLIGIBLE_SHADING = 0.001  # RMS, over the object's level: about 0.4% of cupping
OWN_SHADING = 0.2  # a share of the shading that is left, since the object may not be uniform
MODEL_DOUBT = 0.5  # a share of what is due to the rows' continuation, or to the mixing of heights
CLEARLY_FLAT = 0.01  # RMS, over the object's level; in less even regions, finding nothing proves nothing
NEGLIGIBLE_UNKNOWN = 0.025  # a fitted hardening or scatter this small is dropped
FITTED_RANGE = 1.2  # how far the polynomial is trusted, as a multiple of the longest path


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


@dataclass(frozen=True, kw_only=True)
class ShadingCorrection:
    """The settings that undo hardening and scatter."""

    hardening: Hardening
    scatter: float
    scatter_fwhm_mm: float


@dataclass(frozen=True)
class _Unknowns:
    """What the unknowns mean for one scan. Values that the settings give stay fixed."""

    settings: ScanSettings
    longest: float  # line integral
    usual_width_mm: float

    @property
    def free(self) -> list[int]:
        free = [THIN, THICK] * (self.settings.beam_hardening == "auto")
        return (
            free + [RATIO] * (self.settings.scatter == "auto") + [WIDTH] * self.settings.lacks_scatter_width
        )

    def correction(self, unknowns: Doubles) -> ShadingCorrection:
        settings, (thin, thick, ratio, width) = self.settings, unknowns.tolist()
        terms = (1, thin / (2 * self.longest), (thick - thin) / (6 * self.longest**2))
        found = Hardening(tuple(map(_rounded, terms)), _rounded(FITTED_RANGE * self.longest))
        return ShadingCorrection(
            hardening=(found if thin or thick else Hardening.of(settings)),
            scatter=_rounded(ratio) if settings.scatter == "auto" else settings.scatter or 0.0,
            scatter_fwhm_mm=settings.scatter_fwhm_mm or _rounded(self.usual_width_mm * math.exp(width)),
        )


class _Slices:
    """Reconstructs the bands for any value of the unknowns."""

    def __init__(self, bands: ShadingBands, settings: ScanSettings) -> None:
        self.bands = bands
        self.measured = as_floats(-np.log(np.maximum(bands.transmission, FAINTEST_READING)))
        longest = max(longest_path(self.measured), FAINTEST_READING)
        self.meaning = _Unknowns(settings, longest, usual_width_mm(bands.cells.scanner))
        self.fdk = FanSlices.suiting(bands.scanner, self.measured)
        self.field = slice_grid(bands.scanner).radii_mm() < INNER_FIELD * bands.scanner.field_radius_mm

    def _integrals(self, unknowns: Doubles) -> Floats:
        correction = self.meaning.correction(unknowns)
        primary = self.bands.primary(correction.scatter, correction.scatter_fwhm_mm)
        return correction.hardening.corrected(-np.log(np.maximum(primary, np.float32(FAINTEST_READING))))

    def at(self, *trials: Doubles) -> list[Floats]:
        """The slices [y, x, band] for each set of unknowns, backprojected together to fill the SIMD lanes."""
        return np.split(
            self.fdk.of(np.concatenate(list(map(self._integrals, trials)), axis=1)), len(trials), axis=2
        )

    def false_shadings(self, images: Floats, regions: UniformRegions) -> dict[str, Doubles]:
        """The shading that a scan with no hardening or scatter could show, under the reason for each kind.

        The first is that of a twin: these `images` with their regions made flat, and scanned again.
        """
        scanner, (plain,) = self.bands.scanner, self.at(np.zeros(4))
        flat, usual = regions.flattened(images), regions.shading(plain)
        plan = Plan(scanner=scanner, grid=slice_grid(scanner), radius_mm=scanner.field_radius_mm)
        twin = FanSlices(scanner, NO_TRUNCATION).of(CpuBackend().projector(plan).forward(flat))
        cut_short = FanSlices(scanner, NO_TRUNCATION).of(self.measured)
        changes = {
            "the object runs past the detector's sides": cut_short - self.fdk.of(self.measured),
            "the object changes with height": self.fdk.of(self.bands.mixing),
        }
        gaps = "an arc is missing" if missing_arc_deg(scanner) else "FDK of this object is not exact"
        return {gaps: regions.shading(twin)} | {
            reason: MODEL_DOUBT * (regions.shading(plain + change) - usual)
            for reason, change in changes.items()
        }


def _robust_step(ripples: Doubles, slopes: Doubles, bounds: Array, priors: Array) -> Doubles:
    """A bounded least-squares step that cancels `ripples`, with Cauchy weights and `priors` as more rows."""
    weights = np.ones(len(ripples))
    for _ in range(REWEIGHTINGS):
        # Reduced to a triangle first, which makes the bounded solve cheap.
        rows = np.column_stack([slopes, -ripples]) * (weights / math.sqrt(len(ripples)))[:, None]
        reduced = np.asarray(np.linalg.qr(np.vstack([rows, priors]), mode="r"))
        step = scipy.optimize.lsq_linear(
            reduced[:, :-1], reduced[:, -1], (bounds[0], bounds[1]), method="bvls"
        ).x
        left = ripples + slopes @ step
        weights = 1 / np.hypot(1, left / (OUTLIER_RIPPLE * np.median(np.abs(left)) + 1e-12))
    return np.asarray(step)


def _proposal(slices: _Slices, regions: UniformRegions, unknowns: Doubles, ripples: Doubles) -> Doubles:
    """The hardening and scatter parameters after one Gauss-Newton step, by finite differences."""
    seeks_width = {RATIO, WIDTH} <= set(slices.meaning.free) and unknowns[RATIO] == 0
    free = [index for index in slices.meaning.free if index < RATIO or not seeks_width]
    probes = [unknowns + PROBE * np.eye(4)[index] for index in free]
    if seeks_width:
        probes += [np.array([*unknowns[:RATIO], PROBE, width]) for width in FIRST_WIDTHS]
    moved = free + [RATIO] * (len(probes) - len(free))
    slopes = np.column_stack([(regions.ripples(images) - ripples) / PROBE for images in slices.at(*probes)])
    priors = np.column_stack([PRIORS[:, moved], -PRIORS @ unknowns])
    step = _robust_step(ripples, slopes, np.array([LOWEST - unknowns, HIGHEST - unknowns])[:, moved], priors)
    proposal = unknowns + np.bincount(moved, step, 4)
    if seeks_width and proposal[RATIO] > 0:
        proposal[WIDTH] = np.dot(FIRST_WIDTHS, step[len(free) :]) / proposal[RATIO]
    return np.asarray(np.clip(proposal, LOWEST, HIGHEST))


def _flattened(slices: _Slices, images: Floats) -> tuple[Doubles, Floats, UniformRegions]:
    """Fit hardening and scatter by Gauss-Newton. Returns the parameters, slices and uniform regions."""
    unknowns = np.zeros(4)
    for _ in range(MOST_STEPS):
        regions = UniformRegions.find(images, slices.field)
        if regions.share < SEEMS_NEEDED * SHARE_AN_ERROR:
            break
        ripples = regions.ripples(images)
        proposal = _proposal(slices, regions, unknowns, ripples)
        for _ in range(HALVINGS):
            (tried,) = slices.at(proposal)
            if np.abs(left := regions.ripples(tried)).mean() < np.abs(ripples).mean():
                break
            proposal = (proposal + unknowns) / 2
        else:
            break
        unknowns, images = proposal, tried
        if np.std(left - ripples) < SETTLED:
            break
    return unknowns, images, regions


@dataclass(frozen=True, kw_only=True)
class ShadingEstimate:
    """The correction that flattens the slices best, which are [y, x, band], and how surely it is needed."""

    meaning: _Unknowns
    unknowns: Doubles
    explained: float = 0.0  # the RMS shading that it removes, over the object's level
    error: float = math.inf  # how much of that another cause could account for
    doubt: str = "too little of the object is uniform"  # the largest such cause
    voxel_mm: float
    before: Floats
    after: Floats
    regions: UniformRegions | None = None
    shading: Sequence[float] = ()  # the regions' RMS unevenness, before and after

    def scaled(self, share: float) -> ShadingCorrection:
        """A share of the correction. The width of a scatter that is sought goes with any of it."""
        keeps_width = share and self.meaning.free != [WIDTH]
        return self.meaning.correction(self.unknowns * [share, share, share, 1 if keeps_width else share])

    @property
    def lead(self) -> float:
        """The errors by which the correction beats none."""
        return self.explained / self.error

    @property
    def shows_flat(self) -> bool:
        """Whether the slices are so even, and so trusty, that finding nothing proves something."""
        return bool(self.shading) and math.hypot(self.shading[0], self.error) < CLEARLY_FLAT

    @classmethod
    def of(cls, bands: ShadingBands, settings: ScanSettings) -> Self:
        """Fit the hardening and scatter that the settings leave `auto`, and a scatter's missing width."""
        slices, voxel = _Slices(bands, settings), bands.scanner.pixel_at_axis_mm[1]
        (before,) = slices.at(np.zeros(4))
        unknowns, after, regions = _flattened(slices, before)
        unknowns[:RATIO] *= unknowns[:RATIO].sum() > NEGLIGIBLE_UNKNOWN
        unknowns[RATIO] *= unknowns[RATIO] > NEGLIGIBLE_UNKNOWN

        found = partial(
            cls, meaning=slices.meaning, unknowns=unknowns, voxel_mm=voxel, before=before, regions=regions
        )
        if regions.share < SEEMS_NEEDED * SHARE_AN_ERROR:
            return found(after=before)
        was, left = regions.shading(before), regions.shading(after)
        explained = math.sqrt(max(size(was) ** 2 - size(left) ** 2, 0))
        along = (was - left) / (size(was - left) + 1e-30)
        errors = {
            f"{reason}, which shades the slices too": abs(float(along @ false))
            if explained > NEGLIGIBLE_SHADING
            else size(false)
            for reason, false in slices.false_shadings(after, regions).items()
        }
        why = "as an arc is missing" if missing_arc_deg(bands.scanner) else "in a way that neither explains"
        errors[f"its plainest parts vary by {size(was):.1%}, {why}"] = OWN_SHADING * size(left)
        error = math.hypot(*errors.values(), NEGLIGIBLE_SHADING)
        errors[cls.doubt] = explained * SHARE_AN_ERROR / regions.share
        return found(
            explained=explained,
            error=max(error, errors[cls.doubt]),
            doubt=max(errors, key=errors.__getitem__),
            after=after,
            shading=(size(was), size(left)),
        )
