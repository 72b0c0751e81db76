"""Finds frames that were taken before the turn began, or after it ended."""

import numpy as np

from cbct_mbir.correct.stored_geometry import stated_arc_deg
from cbct_mbir.estimate.geometry.joint_fit import CoarseScan
from cbct_mbir.estimate.measure.coarse import Coarsening
from cbct_mbir.estimate.measure.verdict import lead
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings import Config

MOST_STANDING = 0.25  # the share of the views that is searched at each end
STANDING_CHANGE = 0.75  # a frame stands if it changes by less than this share of those that follow


def _standing(frames: Floats) -> int:
    """How many of these frames repeat the first, before the change between frames clearly rises."""
    changes = np.diff(frames, axis=0).std(axis=(1, 2), dtype=float)
    ratios = [
        changes[:count].mean() / (changes[count : count + 3].min() + 1e-30)
        for count in range(1, len(changes) - 2)
    ]
    if min(ratios, default=1) >= STANDING_CHANGE:
        return 0
    # A slow change hides in the noise from frame to frame, but adds up.
    calm = int(np.argmin(ratios)) + 1
    drifts = (frames[1 : calm + 1] - frames[0]).std(axis=(1, 2), dtype=float)
    usual = np.cumsum(changes[:calm]) / np.arange(1, calm + 1)
    return int(np.cumprod(STANDING_CHANGE * drifts <= usual).sum())


def moving_views(sample: Sample, config: Config) -> list[list[tuple[int, int]]]:
    """Propose values for `scan.views`, if the frames at either end hardly differ though their angles do.

    Each end is also proposed alone, since the object's own shape may calm the other. Each proposal is
    followed by those with one frame fewer, since noise may have misplaced the last.
    """
    frames, views = sample.frames, sample.frames.correction.views
    if not stated_arc_deg(frames.raw, config):
        return []
    coarsening = Coarsening.of(frames.scanner(config), sample.pixel_ratio)
    count, lost = int(MOST_STANDING * len(views)), []
    for indices in (range(count + 1), range(len(views) - 1, len(views) - 2 - count, -1)):
        coarse = np.array([coarsening.frame(frames.integrals(frames.view(index))) for index in indices])
        lost.append(_standing(coarse))

    def without(first: int, last: int) -> tuple[int, int]:
        return int(views[first]) if first > 0 else 0, int(views[-1 - last]) + 1 if last > 0 else stored

    stored, ends = frames.raw.shape[0], {(lost[0], 0), (0, lost[1]), (lost[0], lost[1])} - {(0, 0)}
    return [
        [without(first - fewer[0], last - fewer[1]) for fewer in np.ndindex(1 + (first > 1), 1 + (last > 1))]
        for first, last in sorted(ends)
    ]


def standing_lead(scan: CoarseScan, standing: Config, turning: Floats) -> float:
    """The errors by which a volume explains all the views better if those that `standing` drops did not turn.

    `turning` is the residual of the best settings under which every view turned.
    """
    first, stop = standing.scan.views or (0, None)
    projector = scan.projector(standing, np.clip(scan.views, first, stop and stop - 1))
    return lead(scan.explainer.solve(projector, scan.integrals)[1], turning)
