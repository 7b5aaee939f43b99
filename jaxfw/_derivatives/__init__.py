"""Derivatives of a solve, by implicit differentiation on the optimal face."""

# They register their face maps.
from jaxfw._derivatives import balls, constraints, networks, polytopes  # noqa: F401
