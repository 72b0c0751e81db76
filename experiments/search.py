"""Finds each method's best setting, so that none is compared at a disadvantage."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.commands import make

Ladders = Mapping[
    str, tuple[Sequence[object], object]
]  # for each config key, its values and the first to try
WORTHWHILE = 0.995  # a smaller fall in the error ends the walk

BETAS = [float(f"{10 ** (step / 3):.1g}") for step in range(3, 28)]  # 1, 2, 5, 10, ...
HUBER_THRESHOLDS = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
WINDOWS = {"reconstruction.window": (["ramp", "shepp-logan", "cosine", "hamming", "hann"], "cosine")}


def best_of(name: Path, job: list[object], ladders: Ladders, against: list[object]) -> dict[str, Any]:
    """The summaries of the setting with the least RMSE. `against` is the reference, and any region.

    It walks along one ladder at a time, until no neighbouring rung of any is better.
    """

    def trial(rungs: dict[str, int]) -> dict[str, Any]:
        values = {key: ladders[key][0][rung] for key, rung in rungs.items()}
        volume = name / f"{'-'.join(map(str, rungs.values()))}.h5"
        summary = make(
            volume, "reconstruct", *job, *(f"--set={key}={value}" for key, value in values.items())
        )
        scores = make(volume.with_stem(f"{volume.stem}-score"), "evaluate", "compare", volume, *against)
        words = (f"{value:g}" if isinstance(value, float) else value for value in values.values())
        return {**scores, **summary, **scores["volumes"][0], "setting": ", ".join(map(str, words))}

    here, previous = {key: values.index(first) for key, (values, first) in ladders.items()}, None
    while here != previous:
        previous = here
        for key, (values, _) in ladders.items():
            for way in (1, -1):
                while 0 <= here[key] + way < len(values):
                    there = {**here, key: here[key] + way}
                    if trial(there)["rmse"] > WORTHWHILE * trial(here)["rmse"]:
                        break
                    here = there
    return trial(here)
