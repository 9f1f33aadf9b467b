"""Which method suits a problem."""

from torch_cminimax.problems import Classification, Problem, Regression

_MOST_WITH_CURVATURE = 520
"""Up to so many parameters, a row takes ``ContinualNewton`` at most a few times as long as ``AutoSaddle``."""


def suits_newton(problem: Problem) -> bool:
    size = sum(parameter.numel() for parameter in problem.parameters())
    return is_smooth_and_convex(problem) and size <= _MOST_WITH_CURVATURE


def is_smooth_and_convex(problem: Problem) -> bool:
    is_built_in = type(problem) in (Classification, Regression)
    return is_built_in and problem.hidden is None and problem.objective is None
