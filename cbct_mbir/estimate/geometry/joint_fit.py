"""The geometry that lets a volume explain the frames best: one Gauss-Newton fit of all that is sought.

Each round solves for the volume, and finds each quantity's signature: how it changes the projections in a way
that no change of the volume could. That is variable projection, after Golub and Pereyra.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.correct.upright import Upright
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.geometry.axis_search import MOST_TILT_DEG
from cbct_mbir.estimate.measure.coarse import Coarsening
from cbct_mbir.estimate.measure.residual import Explainer, bend, size, squared_gradient
from cbct_mbir.estimate.measure.verdict import Floor, Question, judge, lead
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.limits import MOST_DETECTOR_TURN_DEG, MOST_ELEVATION_DEG
from cbct_mbir.geometry.orbits import detector_turned, following
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.projector import Projector
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.settings import Config

MOST_ROUNDS = 9
THOROUGH = 2  # times the usual iterations, once a fault is suspected
NUDGE_PIXELS = 0.1  # coarse pixels, by which the image moves in a finite difference
LINEAR_PIXELS = 0.3  # after a longer step, the signatures are found again
# A move of the image that is not worth correcting, in the job's pixels. Undoing a tilt resamples every frame,
# a slant slows the projector, the central row moves the volume, and a turn overrides the stated angles.
NEGLIGIBLE_PIXELS = {
    "axis_column": 0.01,
    "tilt_deg": 0.03,
    **dict.fromkeys(("slant_deg", "central_row", "turn_deg"), 0.1),
}


class Fitted(NamedTuple):
    """A quantity's value, and how far the frames support it."""

    value: float  # as accepted
    best: float  # before any shrinking towards the rival
    error: float
    credence: float  # 0 if the rival stands
    pixels: float  # how far one unit of it moves the image at the frame's corner, in the job's pixels


class CoarseScan:
    """The coarse frames of a sample, as they were measured, to be explained under rival settings."""

    def __init__(self, sample: Sample, config: Config, view_ratio: int = 1) -> None:
        self.sample, self.frames = sample, sample.frames.within(config.scan)
        # The tilt of a circle's detector is left to the projector, so that it can be fitted.
        self.upright = self.frames.upright(config.updated("geometry", tilt_deg=0.0))
        self.hardening = Hardening.of(config.scan)
        self.coarsening = Coarsening.of(self.upright.scanner, sample.pixel_ratio, view_ratio)
        self.views = self.frames.correction.views[self.coarsening.views]  # of the stored frames
        self.integrals = np.stack(list(map(self.frame, self.coarsening.views.tolist())))
        self.explainer = Explainer(self.scanner(config, self.views), self.integrals)

    def _fine(self, index: int) -> Floats:
        return self.hardening.corrected(self.frames.integrals(self.upright.frame(self.frames.view(index))))

    def frame(self, index: int) -> Floats:
        """The coarse line integrals of one of the views that are used."""
        return self.coarsening.frame(self._fine(index))

    @cached_property
    def nuisances(self) -> tuple[Floats, Floats]:
        """What hardening and blur change in these frames, as when they understate a plate seen edge-on."""
        gradients = (squared_gradient(self._fine(index)) for index in self.coarsening.views.tolist())
        return bend(self.integrals), np.stack(list(map(self.coarsening.frame, gradients)))

    def scanner(self, config: Config, views: Array) -> Scanner:
        """The coarse geometry of some stored views under these settings."""
        stored, geometry = stored_scanner(self.frames.raw, config), config.geometry
        fine = self.frames.selection.of_frames(stored.select_views(views))
        scanner = self.coarsening.scanner(Upright.of(fine, geometry).scanner)
        if geometry.orbit_key:
            return scanner
        # A longer turn would also swing the volume round. That is undone, to leave the solve less to do.
        still = (
            stored_scanner(self.frames.raw, config.updated("geometry", motion=None))
            if geometry.motion
            else stored
        )
        middle = float(np.mean(np.take(still.angles_deg, self.views)))
        if scanner.poses:
            scanner = following(scanner, np.tile([0, 0, 0, 0, 0, middle], (scanner.views, 1)))
        else:
            scanner = replace(scanner, angles_deg=tuple(angle - middle for angle in scanner.angles_deg))
        return detector_turned(scanner, tilt_deg=0.0 if scanner.is_fan_beam else float(geometry.tilt_deg))

    def projector(self, config: Config, views: Array | None = None) -> Projector:
        """The projector under these settings, onto the coarse frames or onto other stored `views`."""
        return self.explainer.projector(self.scanner(config, self.views if views is None else views))

    def residual(self, config: Config) -> Floats:
        """What no volume explains under these settings."""
        return self.explainer.solve(self.projector(config), self.integrals)[1]

    def lead(self, challenger: Config, rival: Config) -> float:
        """The errors by which some settings explain the frames better than others."""
        return lead(self.residual(challenger), self.residual(rival))

    def pixels_moved(self, key: str, config: Config) -> float:
        """About how many coarse pixels the image moves, at most, for each unit of a quantity."""
        scanner = self.scanner(config, self.views)
        down, across = np.multiply(self.coarsening.factors, self.frames.selection.binning)
        half_fan = scanner.field_radius_mm / scanner.source_to_axis_mm
        half_width = np.abs(scanner.columns_mm).max() / scanner.pixel_mm[1]
        moves = {
            "axis_column": 1 / across,
            "central_row": half_fan / down,
            "tilt_deg": np.radians(max(half_width, scanner.shape[0] / 2)),
            "slant_deg": np.radians(half_width * half_fan),
            "turn_deg": np.radians(half_width / 2),
        }
        return float(moves[key])


class _Point(NamedTuple):
    """Some values of the quantities, and the volume and the residual that go with them."""

    values: Doubles
    projector: Projector
    volume: Floats
    residual: Floats


class _Fit:
    """Evaluates the residual and its signatures at any values of some keys of `geometry`."""

    def __init__(self, scan: CoarseScan, config: Config, keys: list[str]) -> None:
        self.scan, self.config, self.keys = scan, config, keys
        self.pixels, self.effort = np.array([scan.pixels_moved(key, config) for key in keys]), 1
        stored = stored_scanner(scan.frames.raw, config)
        # How far from its rival each quantity can be.
        reach = {
            "axis_column": stored.shape[1],
            "tilt_deg": 2 * MOST_TILT_DEG,
            "slant_deg": MOST_DETECTOR_TURN_DEG,
            "central_row": np.tan(np.radians(MOST_ELEVATION_DEG))
            * stored.source_to_detector_mm
            / stored.pixel_mm[0],
            "turn_deg": np.ptp(stored.angles_deg) / 2,
        }
        self.reach = np.array([reach[key] for key in keys])

    def projector(self, values: Doubles) -> Projector:
        settings = dict(zip(self.keys, values.tolist(), strict=True))
        return self.scan.projector(self.config.updated("geometry", **settings))

    def at(self, values: Doubles) -> _Point:
        projector = self.projector(values)
        return _Point(
            values, projector, *self.scan.explainer.solve(projector, self.scan.integrals, self.effort)
        )

    def linearized(self, point: _Point) -> tuple[list[Floats], Floats]:
        """The signatures of the quantities and then of hardening, and the twin's residual."""
        explainer, model = self.scan.explainer, point.projector.forward(point.volume)
        changes = [bend(model)] * (len(self.keys) + 1)
        for index, nudge in enumerate(np.diag(NUDGE_PIXELS / self.pixels)):
            ahead, behind = (
                self.projector(point.values + sign * nudge).forward(point.volume) for sign in (1, -1)
            )
            changes[index] = (ahead - behind) / np.float32(2 * nudge[index])
        signatures = [explainer.signature(point.projector, change, self.effort) for change in changes]
        return signatures, explainer.solve(point.projector, model, self.effort)[1]

    def stepped(self, point: _Point, steps: Doubles, floor: Floor, promised: float) -> _Point | None:
        """The point that these steps lead to. Far from the answer they may overshoot, and are shortened."""
        for share in (1, 1 / 2, 1 / 4):
            with suppress(InputError):  # as when the axis leaves the detector
                tried = self.at(point.values + share * steps)
                # A step back to a rival may raise the residual a little.
                if size(floor.whitened(tried.residual)) < size(floor.whitened(point.residual)) + promised / 2:
                    return tried
        return None


def fit_geometry(
    scan: CoarseScan, config: Config, rivals: Mapping[str, float], start: Mapping[str, float]
) -> dict[str, Fitted]:
    """Fit the `geometry` keys of `rivals`, each of which keeps its rival value unless the frames refute it.

    Hardening is fitted beside them as a nuisance, since it would otherwise hide them in a real scan.
    """
    fit = _Fit(scan, config, keys := list(rivals))
    plain, first = (np.array([each[key] for key in keys]) for each in (rivals, {**rivals, **start}))
    pixels = fit.pixels * scan.coarsening.factors[1] * scan.sample.pixel_ratio
    negligible = np.array([NEGLIGIBLE_PIXELS[key] for key in keys]) / pixels
    values = first
    is_free, point, is_stale = np.ones(len(keys), bool), fit.at(values), True
    for _ in range(MOST_ROUNDS):
        if is_stale:
            signatures, twin = fit.linearized(point)
        questions = [
            Question(
                signatures[index] * is_free[index],
                step,
                negligible[index],
                yields=keys[index] == "axis_column",
            )
            for index, step in enumerate(plain - point.values)
        ]
        verdict = judge([*questions, Question(signatures[-1])], point.residual, twin)
        steps, best = verdict.steps[:-1], point.values + verdict.best[:-1]
        if fit.effort == 1 and any(
            share for key, share in zip(keys, verdict.credences, strict=False) if key != "axis_column"
        ):
            # An unfinished solve can pass for a fault. Most scans have none, and are spared the longer
            # solves.
            fit.effort = THOROUGH
            point, is_stale = fit.at(point.values), True
            continue
        if (is_absurd := is_free & (np.abs(point.values + steps - plain) > fit.reach)).any():
            # Far enough out, any frames are explained, since no two of them see the same thing.
            is_free &= ~is_absurd
            point, is_stale = fit.at(values := np.where(is_free, first, plain)), True
            continue
        promised = size(verdict.floor.whitened(np.tensordot(steps, np.array(signatures[:-1]), 1)))
        if promised < 1:
            values = point.values + steps
            break
        if not (further := fit.stepped(point, steps, verdict.floor, promised)):
            break
        point, values, is_stale = further, further.values, np.abs(steps * fit.pixels).max() > LINEAR_PIXELS
    parts = (values, best, verdict.errors, verdict.credences, pixels)
    return {key: Fitted(*(float(part[index]) for part in parts)) for index, key in enumerate(keys)}
