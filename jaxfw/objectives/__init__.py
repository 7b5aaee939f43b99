"""Smooth functions to minimise."""

from jaxfw.objectives.base import Objective
from jaxfw.objectives.functions import finite_sum, smooth
from jaxfw.objectives.linear import least_squares, linear_model, logistic, poisson
from jaxfw.objectives.quadratics import quadratic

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
