"""Beam hardening from the views' agreement, which needs no uniform part.

A hardened beam reads long paths short. Unless the object is round, its views then disagree, and no volume
explains them. Blur does the like at edges, and is fitted beside the hardening.
"""

from typing import NamedTuple

import numpy as np

from cbct_mbir.estimate.measure.coarse import Coarsening
from cbct_mbir.estimate.measure.residual import Explainer, bend, size, squared_gradient
from cbct_mbir.estimate.measure.verdict import Question, Verdict, credence, judge, lead
from cbct_mbir.estimate.shading.flattening import FITTED_RANGE
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.recon.analytic.shadow import longest_path
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.scan import Scan

# A bend that changes the usual line integral by this share could come from any small error in the model.
NEGLIGIBLE_BEND = 0.02
WARINESS = 2.0  # a bend shows at edges, and so does the error of coarse voxels
STRONGEST_BEND = 0.8  # the share of the usual corrected line integral that its square may make


class Agreed(NamedTuple):
    """The hardening that the views' agreement shows."""

    accepted: Hardening  # shrunk, if it is doubtful
    whole: Hardening
    share: float  # of the whole that is accepted
    withheld: float  # the bend that is not, as a share of the usual line integral


class _Solved(NamedTuple):
    """What a solve makes of some frames."""

    model: Floats  # the projections of the volume that best explains them
    residual: Floats
    twin: Floats  # the residual of the model, solved for again


def _integrals(scan: Scan, view: int) -> Floats:
    frame = scan.transmission(slice(view, view + 1))
    return as_floats(line_integrals(frame, faintest_transmission(scan), scan.hardening)[0])


class Consistency:
    """Judges corrections of a scan's line integrals by the residual of its coarse frames."""

    def __init__(self, scan: Scan, pixel_ratio: int) -> None:
        self.coarsening = coarsening = Coarsening.of(scan.scanner, pixel_ratio)
        frames = (_integrals(scan, view) for view in coarsening.views.tolist())
        shrunk = [[*map(coarsening.frame, (frame, frame**2, squared_gradient(frame)))] for frame in frames]
        self.integrals, self.squares, gradients = map(np.stack, zip(*shrunk, strict=True))
        scanner = coarsening.scanner(scan.scanner.select_views(coarsening.views))
        self.explainer = Explainer(scanner, self.integrals)
        self.projector = self.explainer.projector(scanner)
        self.blur = Question(self.explainer.signature(self.projector, gradients))
        self.plain = self._solved(self.integrals)

    def _solved(self, frames: Floats) -> _Solved:
        volume, residual = self.explainer.solve(self.projector, frames)
        model = self.projector.forward(volume)
        return _Solved(model, residual, self.explainer.solve(self.projector, model)[1])

    def _judged(self, solved: _Solved, change: Floats, rival: float, negligible: float) -> Verdict:
        """How much of a `change` the solved frames need."""
        # A round object leaves so faint a signature that it needs a twin of its own.
        needed = self._solved(-change)
        question = Question(needed.residual - needed.twin, rival, negligible, WARINESS)
        return judge([question, self.blur], solved.residual, solved.twin)

    def _unexplained(self, solved: _Solved) -> Floats:
        """The residual of the solved frames, less their twin's and what blur explains."""
        return judge([self.blur], solved.residual, solved.twin).left

    def _level(self, frames: Floats) -> float:
        """The multiple of the line integrals that is nearest to these frames."""
        return float(np.sum(frames * self.integrals, dtype=float)) / (size(self.integrals) ** 2 + 1e-300)

    def amount_of(self, corrected: Scan) -> tuple[float, float]:
        """The share of a correction with which the views agree best, and its error."""
        frames = np.stack(
            [self.coarsening.frame(_integrals(corrected, view)) for view in self.coarsening.views.tolist()]
        )
        # The scale is kept, or the residual would fall as the frames grew fainter.
        change = frames / np.float32(self._level(frames)) - self.integrals
        verdict = self._judged(self.plain, change, 0.0, 0.0)
        return float(verdict.best[0]), float(verdict.errors[0])

    def hardening(self) -> Agreed:
        """The quadratic correction with which the views agree best."""
        level, amount = max(self._level(self.squares), 1e-12), 0.0
        bent = self.squares - np.float32(level) * self.integrals

        def corrected(amount: float) -> _Solved:
            return self._solved(self.integrals + np.float32(amount) * bent) if amount else self.plain

        for _ in range(3):
            solved = corrected(amount)
            # The signature comes from the model, since the noise in the squares is that of the residual too.
            verdict = self._judged(solved, bend(solved.model), -amount, NEGLIGIBLE_BEND / level)
            previous, amount = amount, min(max(amount + float(verdict.steps[0]), 0.0), STRONGEST_BEND / level)
            if abs(amount - previous) < verdict.errors[0]:
                break
        if amount:
            # The signature misses that a bend also steepens the edges, whose aliasing can feign it on a tube.
            amount *= credence(lead(self._unexplained(corrected(amount)), self._unexplained(self.plain)))
        limit = float(f"{FITTED_RANGE * longest_path(self.integrals):.4g}")
        best = min(max(previous + float(verdict.best[0]), 0.0), STRONGEST_BEND / level)
        accepted, whole = (
            Hardening((1.0, float(f"{each / (1 - level * each):.4g}")), limit) for each in (amount, best)
        )
        return Agreed(accepted, whole, amount / best if amount else 0.0, (best - amount) * level)
