"""Finds each method's best setting by trying a list of them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from experiments.commands import make


def best_of(
    name: Path, job: list[object], choices: Iterable[list[str]], against: list[object]
) -> dict[str, Any]:
    """The summaries of the choice with the least RMSE. `against` is the reference, and any region."""
    choices = list(choices)
    volumes = [name.with_name(f"{name.name}-{index}.h5") for index in range(len(choices))]
    summaries = [
        make(path, "reconstruct", *job, *choice) for path, choice in zip(volumes, choices, strict=True)
    ]
    scores = make(name.with_name(f"{name.name}-scores.h5"), "evaluate", "compare", *volumes, *against)
    best = min(range(len(choices)), key=lambda index: scores["volumes"][index]["rmse"])
    chosen = ", ".join(word.partition(".")[2] for word in choices[best] if word != "--set").replace('"', "")
    return {**scores, **summaries[best], **scores["volumes"][best], "setting": chosen}
