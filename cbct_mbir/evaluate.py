"""Measures resolution, noise and error: the Python form of `cbct-mbir evaluate`.

A volume is a `Volume` or a path. Positions and sizes are (z, y, x), in mm. Each function returns a `Report`.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from numpy.typing import ArrayLike

from cbct_mbir.api import Volume
from cbct_mbir.api.values import FilePath, Frames, Settings, as_stored, opened
from cbct_mbir.choices import BONE_THRESHOLD, COMPARED_METHODS, TASK_CONTRAST
from cbct_mbir.errors import InputError
from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.jobs.design import evaluate_designs
from cbct_mbir.jobs.evaluate import VolumeInput, evaluate_comparison, evaluate_edge, evaluate_noise
from cbct_mbir.jobs.quality import evaluate_quality
from cbct_mbir.jobs.report import Report
from cbct_mbir.jobs.requests import with_calibration
from cbct_mbir.jobs.sweep import Sweep
from cbct_mbir.metrics.regions import Point
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.settings.reconstruction import Method

__all__ = ["compare", "design", "edge", "noise", "quality", "tradeoff"]


def _input(volume: Volume | FilePath, name: str = "volume") -> VolumeInput:
    if isinstance(volume, Volume):
        return VolumeInput(name, lambda: as_stored(volume))
    if not isinstance(volume, str | os.PathLike):
        raise InputError(f"A volume must be a Volume or a path, not {type(volume).__name__}.")
    return VolumeInput.at(Path(volume))


def _point(values: Sequence[float]) -> Point:
    if len(values) != 3:
        raise InputError(f"A place or size takes three numbers, z, y and x, not {len(values)}.")
    return (float(values[0]), float(values[1]), float(values[2]))


def edge(volume: Volume | FilePath, center_mm: Sequence[float], radius_mm: float) -> Report:
    """Measure the width and MTF of the edge of a disc, rod or sphere."""
    return evaluate_edge(_input(volume), _point(center_mm), radius_mm)


def noise(
    volume: Volume | FilePath, center_mm: Sequence[float], radius_mm: float, *, height_mm: float = 0.0
) -> Report:
    """Measure the variance and noise power spectrum in a uniform cylinder, or in one slice if no height."""
    return evaluate_noise(_input(volume), _point(center_mm), radius_mm, height_mm)


def compare(
    *volumes: Volume | FilePath,
    center_mm: Sequence[float] | None = None,
    size_mm: Sequence[float] | None = None,
    bone_threshold: float = BONE_THRESHOLD,
) -> Report:
    """Measure the RMSE, SSIM and bone overlap of each volume against the last, which is the reference.

    The region is the box of `center_mm` and `size_mm`, or by default wherever the volumes overlap.
    """
    names = [*(f"volume {index}" for index in range(len(volumes) - 1)), "reference"]
    center, size = (None if values is None else _point(values) for values in (center_mm, size_mm))
    return evaluate_comparison(list(map(_input, volumes, names)), center, size, bone_threshold)


def quality(
    volume: Volume | FilePath,
    frames: Frames,
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    backend: str = "auto",
) -> Report:
    """Measure the resolution that a volume's data support, and map its noise, from the scan that made it.

    The map is the curve `noise_map`, in cells of four voxels a side.
    """
    return evaluate_quality(
        _input(volume), lambda layer: opened(frames, layer.values, flat, dark), select_backend(backend)
    )


def tradeoff(
    frames: Frames,
    config: Settings | None = None,
    *,
    center_mm: Sequence[float],
    radius_mm: float,
    clean: Frames | None = None,
    methods: Sequence[Method] = COMPARED_METHODS,
    betas: Sequence[float] = (),
    resolutions_mm: Sequence[float] = (),
    variance: float | None = None,
    solve_matched: bool = False,
    points: FilePath | None = None,
    backend: str = "auto",
    calibration: FilePath | None = None,
) -> Report:
    """Measure noise against resolution at a disc, for each method, as beta varies.

    The second method is matched to the first at `variance`, which is FDK's by default. `clean` is the same
    scan without noise. Finished points are kept in the folder `points`, if one is given.
    """
    with ExitStack() as resources:
        scans = [frames] if clean is None else [frames, clean]
        sweep = Sweep(
            [with_calibration(resources.enter_context(opened(scan, config)), calibration) for scan in scans],
            _point(center_mm),
            float(radius_mm),
            methods=methods,
            betas=list(map(float, betas)),
            widths=list(map(float, resolutions_mm)),
            folder=None if points is None else Path(points),
            backend=select_backend(backend),
        )
    return sweep.report(variance, solve_matched=solve_matched)


def design(
    config: Settings,
    center_mm: Sequence[float],
    *,
    variations: Sequence[Settings] = ({},),
    task: str = "sphere",
    size_mm: float | None = None,
    contrast_per_mm: float = TASK_CONTRAST,
    variance: float | None = None,
) -> Report:
    """Predict resolution, noise and a task's detectability at a place, for the scanner of a simulation.

    Each of the `variations` is a config that wins over `config`, and makes one design. `task` is sphere or
    line-pair. Unless a design has a strength, it gets that for `variance`, or else the best for the task.
    """
    return evaluate_designs(
        [mapping_layer(config)],
        [[mapping_layer(each)] for each in variations],
        _point(center_mm),
        task=task,
        size_mm=size_mm,
        contrast_per_mm=contrast_per_mm,
        variance=variance,
    )
