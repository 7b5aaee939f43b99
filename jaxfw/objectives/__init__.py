"""Smooth functions to minimise."""

from jaxfw.objectives.base import Objective
from jaxfw.objectives.functions import finite_sum, smooth
from jaxfw.objectives.quadratics import quadratic
from jaxfw.objectives.regressions import least_squares, linear_model, logistic, poisson

__all__ = [
    "Objective",
    "finite_sum",
    "least_squares",
    "linear_model",
    "logistic",
    "poisson",
    "quadratic",
    "smooth",
]
