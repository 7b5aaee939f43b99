"""Put a solver together from a method's options."""

from typing import Any

from jaxfw import gradients, inputs, step_sizes
from jaxfw.directions import Direction, FacePairwise, Pairwise
from jaxfw.problem import Problem
from jaxfw.sampling import Independent
from jaxfw.solvers.base import Solver
from jaxfw.solvers.frank_wolfe import FrankWolfe, Stepper
from jaxfw.solvers.stochastic import StochasticFrankWolfe


def require_problem(problem: Any, takes_free: bool = False) -> None:
    inputs.require(
        isinstance(problem, Problem),
        f"problem must be a fw.Problem(objective, domain), not {type(problem).__name__}.",
    )
    inputs.require(
        takes_free or not problem.domain.has_free,
        "problem has free variables, which this method cannot move. Use fw.in_face.",
    )


def pairwise_direction(problem: Problem, active_set: bool) -> Direction:
    require_problem(problem)
    inputs.require(
        active_set or problem.domain.offers("face_lmo"),
        "active_set=False needs a set that knows its faces, such as a Simplex. Leave it out.",
    )
    return Pairwise() if active_set else FacePairwise()


def assemble(
    problem: Problem,
    gradient: Any,
    direction: Direction,
    step_size: Any,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """A Frank-Wolfe solver from its three choices. ``gradient=None`` is the exact one."""
    require_problem(problem)
    if gradient is None:
        stepper = Stepper(
            direction, step_sizes.as_step_size(step_size, problem), bool(caratheodory)
        )
        return FrankWolfe(problem, capacity, stepper).checked()

    problem, gradient = gradients.prepare(problem, gradient)
    if step_size is None and not gradient.suits_searches:
        step_size = step_sizes.OpenLoop()
    row_constants = None
    if (
        isinstance(step_size, step_sizes.ShortStep)
        and step_size.lipschitz is None
        and isinstance(gradient, gradients.Sampled)
        and isinstance(gradient.sampler, Independent)
        and (constants := problem.row_lipschitz()) is not None
    ):
        row_constants = constants[0] + constants[1]
    else:
        step_size = step_sizes.as_step_size(step_size, problem)
    stepper = Stepper(direction, step_size, bool(caratheodory))
    return StochasticFrankWolfe(problem, capacity, gradient, stepper, row_constants).checked()
