"""The named methods, each a preset of the solvers' parts, and the automatic choice."""

from jaxfw.methods.choice import automatic
from jaxfw.methods.relay import Relay
from jaxfw.problem import Problem
from jaxfw.solvers.base import Solver


def solver_for(given: Problem | Solver) -> tuple[Solver, Relay | None]:
    """The method that was named, or else the automatic choice and any turns that it takes."""
    if isinstance(given, Solver):
        return given, None
    solver = automatic(given)
    return solver, Relay.around(solver)
