"""Finds each method's best setting, so that none is compared at a disadvantage."""

import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from operator import add, itemgetter
from pathlib import Path
from typing import Any

from experiments.commands import make

Ladders = Mapping[
    str, tuple[Sequence[object], object]
]  # for each config key, its values and the first to try
Loss = Callable[[dict[str, Any]], float]

RMSE = itemgetter("rmse")
# Moves include a diagonal: beta times Huber's threshold sets the strength at edges, so valleys run that way.
MOVES = {1: [(1,), (-1,)], 2: [(1, 0), (-1, 0), (1, -1), (-1, 1), (0, 1), (0, -1)]}
WORTHWHILE = 0.995  # a move must bring the loss below this share of its present value

BETAS = [float(f"{10 ** (step / 3):.1g}") for step in range(3, 28)]  # 10, 20, 50, 100, ...
HUBER_THRESHOLDS = [1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2]
WINDOWS = {"reconstruction.window": (["ramp", "shepp-logan", "cosine", "hamming", "hann"], "cosine")}


def best_of(
    name: Path, job: list[object], ladders: Ladders, against: list[object], loss: Loss = RMSE
) -> dict[str, Any]:
    """Walk along `ladders` to the setting with the least loss, and return its summary and scores.

    `job` holds the arguments of `reconstruct`. `against` is the reference volume, and any region options.
    """

    def trial(rungs: tuple[int, ...]) -> dict[str, Any]:
        values = {key: ladders[key][0][rung] for key, rung in zip(ladders, rungs, strict=True)}
        volume = name / f"{'-'.join(map(str, rungs))}.h5"
        summary = make(
            volume, "reconstruct", *job, *(f"--set={key}={value}" for key, value in values.items())
        )
        scores = make(volume.with_stem(f"{volume.stem}-score"), "evaluate", "compare", volume, *against)
        words = (f"{value:g}" if isinstance(value, float) else value for value in values.values())
        return {**scores, **summary, **scores["volumes"][0], "setting": ", ".join(map(str, words))}

    def error(rungs: tuple[int, ...]) -> float:
        on_ladders = all(
            0 <= rung < len(values) for rung, (values, _) in zip(rungs, ladders.values(), strict=True)
        )
        return loss(trial(rungs)) if on_ladders else math.inf

    here, previous = tuple(values.index(first) for values, first in ladders.values()), None
    while here != previous:
        previous = here
        for move in MOVES[len(ladders)]:
            while error(there := tuple(map(add, here, move))) < WORTHWHILE * error(here):
                here = there
    best = trial(here)
    return best | {"volume": shutil.copy(best["volume"], name.with_suffix(".h5"))}
