"""Judges findings by the residual: how far each beats its rival, beyond what a faultless scan would show.

Two things leave a residual in a faultless scan. The first is the solve, which stops early and cannot fill the
missing cone. A twin shows that: the projections of the scan's own volume, solved for again. Its residual is
taken off. The second is whatever the model lacks, such as noise, aliasing and detail finer than the voxels.
Some of that lies along any quantity's signature by chance, and this sets the quantity's error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, overload

import numpy as np

from cbct_mbir.estimate.measure.residual import size
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

# The correlation that a signature may have by chance with what is left of a sound scan. The part that all
# views share is one frame, and a smooth one: an uneven beam, or the rim of a round body.
CHANCE, SHARED_CHANCE = 0.04, 0.3
VIEW_RUNS = 8  # of successive views, which must agree on a finding
DOUBTFUL, CERTAIN = 3.0, 5.0  # errors, by which a finding leads its rival
SEEMS_NEEDED = 2.0  # errors, under which a sound scan stays; from here a correction is worth trying or naming


@overload
def credence(lead: float) -> float: ...
@overload
def credence(lead: Array) -> Array: ...
def credence(lead: float | Array) -> float | Array:
    """The share of a correction that is applied, if it leads its rival by this many errors."""
    share = np.clip((lead - DOUBTFUL) / (CERTAIN - DOUBTFUL), 0, 1)
    return share if isinstance(lead, np.ndarray) else float(share)


@dataclass(frozen=True)
class Floor:
    """How much of a residual chance could explain: of the part that varies between views, and of the rest."""

    varying: float
    shared: float

    @classmethod
    def of(cls, *residuals: Floats) -> Self:
        """The floor that these residuals set together."""
        whole = CHANCE * math.hypot(*map(size, residuals)) + 1e-12
        shared = math.hypot(*(size(each.mean(axis=0)) * math.sqrt(len(each)) for each in residuals))
        return cls(whole, max(SHARED_CHANCE * shared, whole))

    def whitened(self, residual: Array) -> Doubles:
        """A residual as a flat vector, whose length is in errors."""
        mean = residual.mean(axis=0, dtype=float)
        return np.asarray((residual - mean) / self.varying + mean / self.shared).ravel()


def lead(challenger: Floats, rival: Floats) -> float:
    """The errors by which one residual beats another. It is negative if the rival is the better.

    For the best value of a quantity, this is its distance from the rival over its error.
    """
    floor = Floor.of(min(challenger, rival, key=size))
    new, old = floor.whitened(challenger), floor.whitened(rival)
    return (size(old) ** 2 - size(new) ** 2) / (size(old - new) + 1e-300)


class Question(NamedTuple):
    """One quantity to be judged."""

    signature: Floats  # how a unit of it changes the residual
    rival: float | None = None  # the step to its rival value; None for a nuisance, which is always fitted
    negligible: float = 0.0  # a change that is too small to matter, which counts as an error
    wariness: float = 1.0  # a factor on its error, if its signature is unusually like the floor
    yields: bool = False  # whether its rival is a guess, which gives way before any plain value does


@dataclass(frozen=True)
class Verdict:
    """The change that each quantity should make, and how sure that is."""

    steps: Doubles  # to the values that are accepted
    best: Doubles  # to the values that fit best, given what was accepted of the more doubtful quantities
    errors: Doubles
    credences: Doubles  # 0 where the rival stands
    floor: Floor
    left: Floats  # what no quantity explains


def _normal_equations(signatures: Array, wanted: Floats, floor: Floor) -> tuple[Doubles, Doubles]:
    """The signatures' Gram matrix, and their overlaps with the residual."""
    slopes = np.array([floor.whitened(each) for each in signatures])
    gram = slopes @ slopes.T
    return gram + np.diag(1e-6 * np.diag(gram) + 1e-12), slopes @ floor.whitened(wanted)


def judge(questions: Sequence[Question], residual: Floats, twin: Floats) -> Verdict:
    """Fit the signatures to a residual, and shrink each doubtful quantity towards its rival.

    The most doubtful is settled first and the rest are fitted again, so that of two that can stand in for
    each other, one remains.
    """
    signatures, wanted = np.array([question.signature for question in questions]), residual - twin
    floor = Floor(*[CHANCE * size(wanted) + 1e-12] * 2)
    for _ in range(2):  # the floor and the fit depend on each other
        fitted = np.linalg.solve(*_normal_equations(signatures, wanted, floor))
        left = wanted - np.tensordot(fitted.astype(np.float32), signatures, 1)
        floor = Floor.of(left, twin)
    gram, overlaps = _normal_equations(signatures, wanted, floor)
    # What is left pulls each run of views its own way. If they disagree, as when the object moves, that is
    # error.
    runs = np.arange(VIEW_RUNS) * len(left) // VIEW_RUNS
    by_view = [
        (floor.whitened(each) * floor.whitened(left)).reshape(len(left), -1).sum(axis=1)
        for each in signatures
    ]
    pulls = np.add.reduceat(np.transpose(by_view), np.unique(runs))
    (steps, best, errors), credences = np.zeros((3, len(gram))), np.ones(len(gram))
    is_open, wariness = np.ones(len(gram), bool), np.array([question.wariness for question in questions])
    while is_open.any():
        inverse = np.linalg.inv(gram[np.ix_(is_open, is_open)])
        steps[is_open] = best[is_open] = inverse @ (overlaps - gram[:, ~is_open] @ steps[~is_open])[is_open]
        disagreement = np.sum((pulls[:, is_open] @ inverse) ** 2, axis=0)
        errors[is_open] = np.sqrt(np.diag(inverse) * wariness[is_open] ** 2 + disagreement)
        doubtful = [
            (question.yields, margin, index, question.rival)
            for index, question in enumerate(questions)
            if is_open[index]
            and question.rival is not None
            and (margin := abs(best[index] - question.rival) / math.hypot(errors[index], question.negligible))
            < CERTAIN
        ]
        if not doubtful:
            break
        _, margin, index, rival = min(doubtful)
        is_open[index], credences[index] = False, credence(margin)
        steps[index] = rival + credences[index] * (best[index] - rival)
    return Verdict(steps, best, errors, credences, floor, left)
