"""The line search: how far to step along a direction."""

from cbct_mbir.recon.objective.terms import Line, Parabola

NEWTON_STEPS = 6  # at most, for a penalty that is not quadratic; each is a pass over the volume
LINE_TOLERANCE = 0.02  # relative to the step: conjugate directions need no better
BACKTRACKS = 6  # each cuts the step to a third; if all fail, the directions restart


def predicted_step(line: Line, start: Parabola, *, is_quadratic: bool) -> float:
    """The step that minimises the data's parabola plus the penalties. `start` is their parabola at zero."""
    step, penalty, stiffness = 0.0, start, start.curvature
    for remaining in reversed(range(1 if is_quadratic else NEWTON_STEPS)):
        curvature = line.data.curvature + stiffness
        move = -(line.data.moved(step).slope + penalty.slope) / curvature if curvature > 0 else 0.0
        step += move
        if not remaining or abs(move) <= LINE_TOLERANCE * abs(step):
            break
        # The bounding parabola overstates the curvature, so continue with the secant of the slope.
        slope, penalty = penalty.slope, line.penalties(step)
        stiffness = max((penalty.slope - slope) / move, 0.0)
    return step


def backtrack(line: Line, step: float, cost: float) -> tuple[float, float]:
    """Shorten `step` until it does not raise `cost`. Returns the step, zero if that fails, and its cost."""
    for _ in range(BACKTRACKS if step else 0):
        if (tried := line.cost(step)) <= cost + line.rounding:
            return step, min(tried, cost)
        step /= 3
    return 0.0, cost
