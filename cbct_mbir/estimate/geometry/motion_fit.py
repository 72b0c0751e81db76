"""The object's rigid motion, as the pose in each view that lets a volume explain the frames best.

Each round is a Gauss-Newton step in the poses and the volume together. The poses are eliminated, which leaves
conjugate gradients on the volume alone. Their prior is total variation in time: it keeps them steady where
the frames say little, as of a move along the rays, and lets a jerk through.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy

from cbct_mbir.calibration import CIRCLING_KEYS
from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.estimate.geometry.joint_fit import NUDGE_PIXELS, CoarseScan
from cbct_mbir.estimate.measure.residual import ITERATIONS, size
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.settings import Config

MOST_ROUNDS, REWEIGHTINGS = 12, 3
SETTLED_PIXELS = 0.005  # coarse pixels; the rounds end at a smaller RMS change
# The prior's scale: the usual change of pose between views, in coarse pixels. Below the second it is
# quadratic.
USUAL_STEP, STILL_STEP = 0.003, 0.001
CORRELATED_PIXELS = 6  # of the smoothed residual, which make one degree of freedom


def pose_units(scan: CoarseScan, config: Config) -> Doubles:
    """The mm or degrees of each of a pose's six numbers that move the field's rim by a coarse pixel.

    It is zero for those that one row of pixels cannot see.
    """
    scanner = scan.scanner(config, scan.views)
    pixel = scanner.pixel_at_axis_mm[1]
    units = np.repeat([pixel, np.degrees(pixel / scanner.field_radius_mm)], 3)
    return np.asarray(units * ([1, 1, 0, 0, 0, 1] if scanner.is_fan_beam else 1))


def _with_poses(config: Config, poses: Array) -> Config:
    return config.updated("geometry", motion=tuple(map(tuple, poses.tolist())))


def pose_changes(scan: CoarseScan, config: Config, volume: Floats, model: Floats) -> list[Floats]:
    """How a volume's projections, the `model`, change as each number of the poses grows by a unit."""
    poses = np.array(config.geometry.motion or np.zeros((scan.frames.raw.shape[0], 6)))
    return [
        (scan.projector(_with_poses(config, poses + nudge)).forward(volume) - model)
        / np.float32(NUDGE_PIXELS)
        for nudge in np.diag(NUDGE_PIXELS * pose_units(scan, config))
        if nudge.any()
    ]


class _Elimination:
    """Solves a residual for the unknowns: each view's pose, and then the values that all views share."""

    def __init__(self, changes: Floats, count: int) -> None:
        """`changes` are weighted, as [view, quantity, pixel]. The first `count` quantities are the pose's."""
        views, quantities = changes.shape[:2]
        self.changes, self.count = changes, count
        own = np.arange(views * count).reshape(views, count)
        self.places = np.hstack([own, np.tile(own.size + np.arange(quantities - count), (views, 1))])
        self.gram = np.zeros((self.places.max() + 1,) * 2)
        np.add.at(
            self.gram, (self.places[:, :, None], self.places[:, None]), changes @ changes.swapaxes(1, 2)
        )
        self.prior = np.zeros_like(self.gram)

    def weigh(self, steps: Doubles, variance: float) -> None:
        """Set the quadratic prior that touches total variation at these sizes of step between views."""
        views = len(self.changes)
        differences = scipy.sparse.eye_array(views - 1, views, k=1) - scipy.sparse.eye_array(views - 1, views)
        stiffness = scipy.sparse.diags_array(variance / (USUAL_STEP * np.hypot(steps, STILL_STEP)))
        own = slice(views * self.count)
        self.prior[own, own] = np.kron(
            (differences.T @ stiffness @ differences).toarray(), np.eye(self.count)
        )
        # The ridge holds the object's place, which the volume could take over.
        self.factor = scipy.linalg.cho_factor(self.gram + self.prior + variance * np.eye(len(self.gram)))

    def solve(self, residual: Floats, current: Doubles | None = None) -> Doubles:
        """The steps that best explain a residual. The prior pulls on the `current` values too, if given."""
        overlaps = (self.changes @ residual.reshape(len(residual), -1, 1))[..., 0]
        pull = np.bincount(self.places.ravel(), overlaps.ravel())
        return np.asarray(
            scipy.linalg.cho_solve(
                self.factor, pull - (0 if current is None else self.prior @ current), check_finite=False
            )
        )

    def left(self, residual: Floats, current: Doubles | None = None) -> Floats:
        """What is left of a residual after those steps."""
        steps = as_floats(self.solve(residual, current)[self.places])
        return residual - (steps[:, None] @ self.changes).reshape(residual.shape)


def _circlings(scan: CoarseScan, config: Config, units: Doubles) -> Doubles:
    """The motions that circle with the scanner, and so pass for the `CIRCLING_KEYS`, as [key, view, number].

    They are a shift along the detector's rows, and a turn about the central ray.
    """
    still = stored_scanner(scan.frames.raw, config.updated("geometry", motion=None, shifts_px=None))
    across = still.select_views(scan.views).vectors.column_step[:, :2] / still.pixel_mm[1]
    motions = np.zeros((2, len(across), 6))
    motions[0, :, :2], motions[1, :, 3:5] = across, across[:, ::-1] * [1, -1]
    return motions[..., units > 0]


def _calmest(poses: Doubles, motions: Doubles) -> Doubles:
    """The amounts of these motions whose removal leaves the poses with the least total variation."""
    steps, slopes, amounts = np.diff(poses, axis=0), np.diff(motions, axis=1), np.zeros(len(motions))
    for _ in range(MOST_ROUNDS * REWEIGHTINGS):
        lengths = np.linalg.norm(steps - np.tensordot(amounts, slopes, 1), axis=1, keepdims=True)
        roots = np.hypot(lengths, STILL_STEP) ** -0.5
        amounts = np.linalg.lstsq((slopes * roots).reshape(-1, steps.size).T, (steps * roots).ravel())[0]
    return amounts


def fit_motion(scan: CoarseScan, config: Config, sought: Collection[str]) -> dict[str, Any]:
    """Fit `geometry.motion` from rest, with the axis and the tilt if they are `sought`, as settings."""
    explainer, units, stored = scan.explainer, pose_units(scan, config), np.arange(scan.frames.raw.shape[0])
    is_flat = not units.all()
    keys = [
        key
        for key in CIRCLING_KEYS[: 1 if is_flat else 2]
        if key in sought and getattr(config.geometry, key) is not None
    ]
    key_units = [1 / scan.pixels_moved(key, config) for key in keys]
    circlings = _circlings(scan, config, units)[[CIRCLING_KEYS.index(key) for key in keys]]
    poses = np.zeros((len(scan.views), np.count_nonzero(units)))
    steps_between = np.full(len(poses) - 1, NUDGE_PIXELS)
    with Progress("Rounds of fitting the motion", MOST_ROUNDS) as progress:
        for _ in range(MOST_ROUNDS):
            projector = scan.projector(config)
            volume, residual = explainer.solve(projector, scan.integrals)
            changes = pose_changes(scan, config, volume, model := projector.forward(volume))
            for key, unit in zip(keys, key_units, strict=True):
                nudged = config.updated(
                    "geometry", **{key: getattr(config.geometry, key) + NUDGE_PIXELS * unit}
                )
                changes.append((scan.projector(nudged).forward(volume) - model) / np.float32(NUDGE_PIXELS))
            weighted = np.stack(
                [explainer.weighted(change).reshape(len(poses), -1) for change in changes], axis=1
            )
            unknowns, current = _Elimination(weighted, poses.shape[1]), np.pad(poses.ravel(), (0, len(keys)))
            left = residual
            for _ in range(REWEIGHTINGS):
                unknowns.weigh(steps_between, CORRELATED_PIXELS * size(left) ** 2 / left.size + 1e-20)
                left = unknowns.left(residual, current)
                change, left = explainer.descend(projector, left, ITERATIONS, unknowns.left)
                residual = residual - explainer.weighted(projector.forward(change))
                steps = unknowns.solve(residual, current)
                moved = steps[: poses.size].reshape(poses.shape)
                steps_between = np.linalg.norm(np.diff(poses + moved, axis=0), axis=1)
            if keys:
                # Axis and tilt look like motions that circle with the scanner, which the steps part slowly.
                by_pose, by_key = np.split(weighted, [poses.shape[1]], axis=1)
                feigned = np.einsum("kvn,vnp->vkp", circlings, by_pose)
                worth = np.sum(feigned * by_key, axis=(0, 2)) / np.sum(by_key**2 + 1e-30, axis=(0, 2))
                amounts = _calmest(poses + moved, circlings)
                moved = moved - np.tensordot(amounts, circlings, 1)
                steps[poses.size :] += amounts * worth
            poses += (moved := moved - moved.mean(axis=0))
            table = np.zeros((len(stored), 6))
            table[:, units > 0] = np.column_stack([np.interp(stored, scan.views, part) for part in poses.T])
            shared = {
                key: getattr(config.geometry, key) + float(step * unit)
                for key, step, unit in zip(keys, steps[poses.size :], key_units, strict=True)
            }
            config = _with_poses(config.updated("geometry", **shared), table * units)
            progress.advance()
            if np.sqrt(np.mean(moved**2)) < SETTLED_PIXELS:
                break
    motion = _with_poses(config, np.round(table * units, 5) + 0.0).geometry.motion
    return {"motion": motion, **{key: round(value, 3) for key, value in shared.items()}}
