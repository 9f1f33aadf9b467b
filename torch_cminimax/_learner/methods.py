"""Which method suits a problem."""

from torch_cminimax.problems import Classification, Problem, Regression

_MOST_WITH_CURVATURE = 520
"""Up to so many parameters, a row takes ``ContinualNewton`` at most a few times as long as ``AutoSaddle``."""


def suits_newton(problem: Problem) -> bool:
    """Whether it is known to be smooth and nearly convex, and is small enough."""
    if not isinstance(problem, Classification | Regression) or type(problem) not in (
        Classification,
        Regression,
    ):
        return False
    size = sum(parameter.numel() for parameter in problem.parameters())
    return problem.hidden is None and problem.objective is None and size <= _MOST_WITH_CURVATURE
