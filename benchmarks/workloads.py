"""The work that every contender is given, and the check that its answer must pass. It needs only NumPy."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np


@dataclass(frozen=True)
class Workload:
    """A test geometry: a full turn around a ball, with a centred flat detector. Lengths are in mm."""

    width: int
    slices: int
    voxel: float
    columns: int
    rows: int
    pixel: float
    source_to_axis: float
    source_to_detector: float
    ball_radius: float
    views: int = 90

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(self.views) * 360 / self.views

    @property
    def updates(self) -> int:
        return self.width**2 * self.slices * self.views

    def radii(self) -> np.ndarray:
        z, x = _centres(self.slices, self.voxel), _centres(self.width, self.voxel)
        return np.sqrt(z[:, None, None] ** 2 + x[:, None] ** 2 + x**2)

    def ball(self) -> np.ndarray:
        return np.clip((self.ball_radius - self.radii()) / self.voxel + 0.5, 0, 1).astype(np.float32)

    def chords(self) -> np.ndarray:
        offset = np.hypot(_centres(self.rows, self.pixel)[:, None], _centres(self.columns, self.pixel))
        miss = self.source_to_axis * offset / np.hypot(offset, self.source_to_detector)
        chords = 2 * np.sqrt(np.maximum(self.ball_radius**2 - miss**2, 0))
        return np.tile(chords.astype(np.float32), (self.views, 1, 1))


CONE = Workload(256, 96, 0.15, 224, 96, 0.388, 600, 1180, ball_radius=6)
FAN = Workload(1000, 1, 0.1, 1750, 1, 0.14, 600, 1200, ball_radius=40)
BENCH = Workload(600, 210, 0.15, 512, 176, 0.388, 600, 1180, ball_radius=40, views=720)
WHOLE = Workload(80, 48, 0.2, 80, 48, 0.388, 600, 1180, ball_radius=4, views=90)
AIR_PHOTONS = 10_000
RAYS_PER_SIDE = 6  # of a pixel


@dataclass(frozen=True)
class Contender:
    """One package's operators, from array to array. `axes` transposes [z, y, x] to its volume layout."""

    forward: Callable | None = None
    back: Callable | None = None
    fdk: Callable | None = None
    axes: tuple[int, int, int] = (0, 1, 2)


def _centres(count: int, step: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * step


def timed(work: Callable[[], object], repeats: int, clock: Callable[[], float] = time.process_time) -> float:
    """The seconds of the fastest of `repeats` runs of `work`. The caller must warm it up first."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        work()
        seconds.append(clock() - start)
    return min(seconds)


def measure(
    contender: Contender, work: Workload, repeats: int, clock: Callable[[], float] = time.process_time
) -> dict[str, float]:
    """Check that each of a contender's operators is right for a ball, and return the seconds of each."""

    def native(volume: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(volume.transpose(contender.axes))

    chords, seconds = work.chords(), {}
    if contender.fdk:
        level = contender.fdk(chords.copy())[native(work.radii() < 0.8 * work.ball_radius)].mean()
        assert abs(level - 1) < 0.01, f"FDK gives {level} for a ball of 1"
        seconds["fdk"] = timed(lambda: contender.fdk(chords), repeats, clock)
    if contender.forward and contender.back:
        ball = native(work.ball())
        projected = contender.forward(ball)
        error = np.linalg.norm(projected - chords) / np.linalg.norm(chords)
        mismatch = (
            np.vdot(contender.back(chords.copy()).astype(float), ball)
            / np.vdot(projected.astype(float), chords)
            - 1
        )
        assert error < 0.03 and abs(mismatch) < 0.01, f"projection error {error}, adjoint mismatch {mismatch}"
        # Dense input, so that nobody gains by skipping zeros.
        volume, frames = ball + 0.5, chords + 0.5
        seconds["forward"] = timed(lambda: contender.forward(volume), repeats, clock)
        seconds["back"] = timed(lambda: contender.back(frames), repeats, clock)
    return seconds


def _nested_balls() -> tuple[np.ndarray, np.ndarray]:
    """The true volume of three nested balls, and the counts of a noisy scan of them with no blur."""
    steps = {4.2: 0.1, 3: -0.05, 1.2: 0.1}  # the change of attenuation at each radius
    truth = sum(step * replace(WHOLE, ball_radius=radius).ball() for radius, step in steps.items())
    # A pixel counts over its whole area. One ray each would be sharper than any detector, and a solve that
    # models the area would overshoot at every edge.
    rows, columns = WHOLE.rows * RAYS_PER_SIDE, WHOLE.columns * RAYS_PER_SIDE
    fine = replace(WHOLE, views=1, rows=rows, columns=columns, pixel=WHOLE.pixel / RAYS_PER_SIDE)
    rays = np.exp(-sum(step * replace(fine, ball_radius=radius).chords() for radius, step in steps.items()))
    frame = rays.reshape(WHOLE.rows, RAYS_PER_SIDE, WHOLE.columns, RAYS_PER_SIDE).mean(axis=(1, 3))
    counts = np.random.default_rng(0).poisson(AIR_PHOTONS * frame, (WHOLE.views, *frame.shape))
    return truth, counts.astype(np.float32)


def measure_whole(reconstruct: Callable[[np.ndarray], np.ndarray], repeats: int) -> dict[str, float]:
    """Measure the relative error of a whole reconstruction of nested balls, and time `repeats` more.

    `reconstruct` takes counts, and returns a volume [z, y, x].
    """
    truth, counts = _nested_balls()
    error = float(np.linalg.norm(reconstruct(counts) - truth) / np.linalg.norm(truth))
    return {"error": error} | ({"seconds": timed(lambda: reconstruct(counts), repeats)} if repeats else {})


def measure_tuned(solve: Callable[..., np.ndarray], repeats: int) -> dict[str, dict[str, float]]:
    """Measure a solve at its default strength, and then at its best for 1 to 8 iterations.

    `solve` takes counts, the steps of smoothing to add to its default, and perhaps a limit on its iterations.
    The best strength is found with the truth in hand, by adding steps while the error falls.
    """
    default = measure_whole(partial(solve, steps=0), repeats)
    best, least = 0, default["error"]
    while (error := measure_whole(partial(solve, steps=best + 1), 0)["error"]) < least:
        best, least = best + 1, error
    return {"its default strength": default} | {
        f"{best} steps smoother, {count} iterations": measure_whole(
            partial(solve, steps=best, iterations=count), repeats
        )
        for count in (1, 2, 4, 8)
    }
