"""The named methods, each a preset of the solvers' parts, and the automatic choice."""

from jaxfw.methods.deterministic import corrective
from jaxfw.problem import Problem
from jaxfw.solvers.base import Solver


def automatic(problem: Problem) -> Solver:
    """The method that ``solve`` uses when it is given none."""
    return corrective(problem)
