"""How far the image still is from the minimiser, judged by how its steps shrink."""

import math
from collections.abc import Sequence

FEWEST_STEPS = 4
STEPS_TO_COME = 8
MARGIN = 1.5


def remaining_error(steps: Sequence[float]) -> float:
    """The sum of all the steps to come, if they go on shrinking as they have. Infinite if they do not.

    Steps are RMS changes of the image, relative to its own RMS. The first few shrink quickly whatever is
    left, so the sum is never taken as less than several more steps of the present size.
    """
    if len(steps) >= 2 and not any(steps[-2:]):
        return 0.0
    if len(steps) < FEWEST_STEPS:
        return math.inf
    window = max(len(steps) // 4, 2)
    recent, earlier = sum(steps[-window:]), sum(steps[-2 * window : -window])
    if not 0 < recent < earlier:
        return math.inf
    shrink = recent / earlier
    return max(MARGIN * recent * shrink / (1 - shrink), STEPS_TO_COME * sum(steps[-2:]) / 2)
