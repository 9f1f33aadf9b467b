"""Which method suits a problem."""

from torch_cminimax.problems import Classification, Problem, Regression

_CHEAP_JACOBIAN = 70
_MOST_WITH_CURVATURE = 520
"""Up to so many parameters, a row takes ``ContinualNewton`` at most a few times as long as ``AutoSaddle``."""


def parameter_count(problem: Problem) -> int:
    return sum(parameter.numel() for parameter in problem.parameters())


def suits_newton(problem: Problem, most_rows: int | None) -> bool:
    """Among fewer rows than twice the parameters, each that leaves a window or a memory calls for a Jacobian."""
    size = parameter_count(problem)
    has_room = not isinstance(most_rows, int) or most_rows >= 2 * size or size <= _CHEAP_JACOBIAN
    return is_smooth_and_convex(problem) and size <= _MOST_WITH_CURVATURE and has_room


def is_smooth_and_convex(problem: Problem) -> bool:
    is_built_in = type(problem) in (Classification, Regression)
    return is_built_in and problem.hidden is None and problem.objective is None
