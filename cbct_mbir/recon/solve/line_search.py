"""How far to go along a direction."""

from cbct_mbir.recon.objective.terms import Line, Parabola

NEWTON_STEPS = 6  # at most, for a penalty that is not quadratic; each is a pass over the volume
LINE_TOLERANCE = 0.02  # of the step: conjugate directions need no better
BACKTRACKS = 6  # each to a third, after which the directions restart


def predicted_step(line: Line, start: Parabola, *, is_quadratic: bool) -> float:
    """Where the data's parabola plus the penalties is least. `start` is the penalties' parabola at zero."""
    step, penalty, stiffness = 0.0, start, start.curvature
    for remaining in reversed(range(1 if is_quadratic else NEWTON_STEPS)):
        curvature = line.data.curvature + stiffness
        move = -(line.data.moved(step).slope + penalty.slope) / curvature if curvature > 0 else 0.0
        step += move
        if not remaining or abs(move) <= LINE_TOLERANCE * abs(step):
            break
        # The bounding parabola is too stiff, so go on by the secant of the slope.
        slope, penalty = penalty.slope, line.penalties(step)
        stiffness = max((penalty.slope - slope) / move, 0.0)
    return step


def backtrack(line: Line, step: float, cost: float) -> tuple[float, float]:
    """`step`, shortened until it does not raise the present `cost`, or else zero; and the cost there."""
    for _ in range(BACKTRACKS if step else 0):
        if (tried := line.cost(step)) <= cost + line.rounding:
            return step, min(tried, cost)
        step /= 3
    return 0.0, cost
