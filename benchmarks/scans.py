"""Writes the large scans that the benchmarks read."""

import json
from pathlib import Path

import h5py
import numpy as np

PITCH_MM, AIR = 0.1, 20000
BALLS = 100


def write_job(
    folder: str,
    views: int,
    rows: int,
    columns: int,
    gain_error: float = 0.0,
    *,
    has_noise: bool = True,
    **settings: object,
) -> None:
    """Write job.yaml and scan.h5: exact chords through a long cylinder that holds beads and pores.

    The cone is 14 degrees to each side if the detector is square. `gain_error` is the spread of the pixels'
    gains, and `settings` are the config's `reconstruction`.
    """
    orbit, radius, rng = 2 * columns * PITCH_MM, 0.2 * columns * PITCH_MM, np.random.default_rng(0)
    down, across = np.ix_(*((np.arange(count) - (count - 1) / 2) * PITCH_MM for count in (rows, columns)))
    miss = orbit * across / np.hypot(across, 2 * orbit)
    body = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)) * np.hypot(1, down / np.hypot(across, 2 * orbit))
    reach, turn, height, size = rng.random((4, BALLS))
    reach, height = 0.85 * radius * np.sqrt(reach), (height - 0.5) * rows * PITCH_MM / 2
    balls = list(zip(reach, 2 * np.pi * turn, height, radius * (0.005 + 0.09 * size**3), strict=True))
    gains = 1 + gain_error * rng.standard_normal(body.shape, "f4")

    def paths(angle: float) -> np.ndarray:
        total = body.astype("f4")
        for number, (distance, place, below, own) in enumerate(balls):
            side, depth = distance * np.cos(place - angle), orbit + distance * np.sin(place - angle)
            scale = 2 * orbit / depth / PITCH_MM
            near = tuple(
                slice(
                    *(max(int(count / 2 + (at + sign * 1.1 * own) * scale) + 2 * sign, 0) for sign in (-1, 1))
                )
                for count, at in ((rows, below), (columns, side))
            )
            u, v = across[:, near[1]], down[near[0]]
            along2 = (u * side + v * below + 2 * orbit * depth) ** 2 / (u**2 + v**2 + 4 * orbit**2)
            chords = 2 * np.sqrt(np.maximum(own**2 - side**2 - below**2 - depth**2 + along2, 0))
            total[near] += chords if number % 2 else -chords
        return total

    with h5py.File(Path(folder, "scan.h5"), "w") as file:
        file["exchange/theta"] = np.arange(views) * 360 / views
        frames = file.create_dataset("exchange/data", (views, rows, columns), "u2" if has_noise else "f4")
        for view in range(views):
            mean = AIR * gains * np.exp(paths(2 * np.pi * view / views) * np.float32(-0.6 / radius))
            frames[view] = mean + np.sqrt(mean) * rng.standard_normal(mean.shape, "f4") if has_noise else mean
    geometry = {"source_to_axis_mm": orbit, "source_to_detector_mm": 2 * orbit, "pixel_mm": PITCH_MM}
    config = {
        "geometry": geometry | {"angles_deg": {"start": 0, "step": 360 / views}},
        "scan": {"air_level": AIR},
        "system": {"photons_per_count": 1, "detector_blur_fwhm_mm": PITCH_MM},
        "reconstruction": settings,
    }
    Path(folder, "job.yaml").write_text(json.dumps(config))
