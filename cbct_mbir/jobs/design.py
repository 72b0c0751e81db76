"""Predicts and compares scanner designs."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbct_mbir.choices import DETECTION_TASKS
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.design.prediction import Design
from cbct_mbir.design.tasks import DetectionTask
from cbct_mbir.errors import InputError
from cbct_mbir.io.configs.phantoms import phantom_shapes
from cbct_mbir.jobs.report import Report, require_positive
from cbct_mbir.metrics.regions import Point
from cbct_mbir.plots.design import plot_designs
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.warnings import collected_warnings
from cbct_mbir.settings import ALTERNATIVES, SimulationSettings

TASK_VOXELS = 3  # the size of a task that is given none
CURVES = ("frequency_per_mm", "mtf", "nps")


def _dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings as one mapping, keyed as `--set` takes them."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def _check_all_are_used(varied: Sequence[Mapping[str, Any]]) -> None:
    """Refuse to vary two keys of which one replaces the other."""
    for settings, (section, keys) in itertools.product(varied, ALTERNATIVES):
        if len(rivals := [key for key in keys if settings.get(f"{section}.{key}") is not None]) > 1:
            raise InputError(
                f"{section}.{rivals[0]} and {rivals[1]} set the same thing. Vary only one of them."
            )


def evaluate_designs(
    layers: Sequence[Layer],
    variations: Sequence[Sequence[Layer]],
    center_mm: Point,
    *,
    task: str,
    size_mm: float | None,
    contrast_per_mm: float,
    variance: float | None,
) -> Report:
    """Predict the design that each variation makes of the settings in `layers`."""
    require_positive(size_mm=size_mm, contrast_per_mm=abs(contrast_per_mm), variance=variance)
    if task not in DETECTION_TASKS:
        raise InputError(f"The task must be {' or '.join(DETECTION_TASKS)}, not {task!r}.")
    if not np.isfinite(center_mm).all():
        raise InputError(f"The place must be finite, not {list(center_mm)}.")
    if not variations:
        raise InputError("There is no design to predict: the list of variations is empty.")
    varied = [
        {key: value for layer in own for key, value in _dotted(layer.values).items()} for own in variations
    ]
    _check_all_are_used(varied)
    configs = [validate([*layers, *own]) for own in variations]
    if variance and any(config.reconstruction.has_strength for config in configs):
        raise InputError("--variance sets the strength. Leave out reconstruction.beta and resolution_mm.")
    with collected_warnings() as warnings, Progress("Designs", len(configs)) as progress:
        designs = [
            Design(each, phantom_shapes(each.simulation or SimulationSettings()), center_mm)
            for each in configs
        ]
        size_mm = size_mm or float(f"{TASK_VOXELS * designs[0].system.voxel_mm[2]:.2g}")
        asked, predictions = DetectionTask(kind=task, size_mm=size_mm, contrast_per_mm=contrast_per_mm), []
        for design in designs:
            predictions.append(design.predict(asked, variance))
            progress.advance()
    rows = [
        {"settings": settings, **{key: value for key, value in vars(found).items() if key not in CURVES}}
        for settings, found in zip(varied, predictions, strict=True)
    ]
    return Report(
        summary={
            "center_mm": list(center_mm),
            "task": {"kind": task, "size_mm": size_mm, "contrast_per_mm": contrast_per_mm},
            "designs": rows,
            "best": int(np.argmax([found.detectability for found in predictions])),
            "warnings": list(dict.fromkeys(warnings)),
        },
        curves={name: np.array([getattr(found, name) for found in predictions]) for name in CURVES},
        draw=lambda path: plot_designs(path, varied, predictions, asked, center_mm),
        inputs=[
            path for layer in (*layers, *(each for own in variations for each in own)) for path in layer.files
        ],
        used=configs[0],
    )
