"""Finds frames that were taken before the turn began, or after it ended."""

import numpy as np

from cbct_mbir.correct.stored_geometry import stated_arc_deg
from cbct_mbir.estimate.geometry.joint_fit import CoarseScan
from cbct_mbir.estimate.measure.coarse import Coarsening
from cbct_mbir.estimate.measure.verdict import lead
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.settings import Config

MOST_STANDING = 0.25  # the share of the views that is searched at each end
STANDING_CHANGE = 0.75  # a frame stands if it changes by less than this share of those that follow


def _standing(changes: Doubles) -> int:
    """How many of these changes between successive frames come before a clear rise, or else 0."""
    ratios = [
        changes[:count].mean() / (changes[count : count + 3].min() + 1e-30)
        for count in range(1, len(changes) - 2)
    ]
    return int(np.argmin(ratios)) + 1 if min(ratios, default=1) < STANDING_CHANGE else 0


def moving_views(sample: Sample, config: Config) -> tuple[int, int] | None:
    """Propose a value for `scan.views`, if the frames at either end hardly differ though their angles do."""
    frames, views = sample.frames, sample.frames.correction.views
    if not stated_arc_deg(frames.raw, config):
        return None
    coarsening, count = (
        Coarsening.of(frames.scanner(config), sample.pixel_ratio),
        int(MOST_STANDING * len(views)),
    )
    lost = []
    for indices in (range(count + 1), range(len(views) - 1, len(views) - 2 - count, -1)):
        coarse = np.array([coarsening.frame(frames.integrals(frames.view(index))) for index in indices])
        lost.append(_standing(np.diff(coarse, axis=0).std(axis=(1, 2), dtype=float)))
    if not any(lost):
        return None
    return int(views[lost[0]]) if lost[0] else 0, int(views[-1 - lost[1]]) + 1 if lost[
        1
    ] else frames.raw.shape[0]


def standing_lead(scan: CoarseScan, standing: Config, turning: Config) -> float:
    """The errors by which a volume explains all the views better if those that `standing` drops did not turn.

    `turning` holds the best settings under which every view turned.
    """
    first, stop = standing.scan.views or (0, None)
    projector = scan.projector(standing, np.clip(scan.views, first, stop and stop - 1))
    return lead(scan.explainer.solve(projector, scan.integrals)[1], scan.residual(turning))
