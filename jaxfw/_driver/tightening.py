"""More steps for a derivative, where a solve has stopped too early to show the optimal face."""

import jax.numpy as jnp
from jax import Array

from jaxfw._core import Tree, trees
from jaxfw._derivatives.implicit import Tightening
from jaxfw._driver import loop
from jaxfw._driver.stopping import Limits
from jaxfw._stopping import rule_for
from jaxfw.problem import Problem
from jaxfw.solvers import automatic, base
from jaxfw.solvers.schedules import NEVER, Schedule

_PATIENCES = 4  # The most steps, in units of those that it takes a method to notice a stall.


def tightening_for(solver: base.Solver, limits: Limits) -> Tightening | None:
    """None where more steps would gain nothing, which saves compiling them."""
    budget, shows_face = solver.budget, limits.rule.shows_face(solver.budget)
    is_exact = solver.problem.objective.is_quadratic and not solver.storage.capacity_for(2)
    if shows_face or (budget.takes_newton_steps and is_exact):
        return None
    return Tightening(_solve, is_needed=shows_face is False)


def _solve(problem: Problem, x: Tree) -> tuple[Tree, Array]:
    """The automatic choice, from x until it stalls."""

    def run(schedule: Schedule) -> tuple[Tree, Array]:
        solver = base.prepared(schedule.solver, problem.dtype)
        capacity = solver.storage.capacity_for(solver.storage.fixed_capacity)
        state = base.begin(solver, x, None, capacity)
        steps = jnp.asarray(_PATIENCES * solver.budget.patience(state), jnp.int32)
        limits = Limits(rule_for(trees.dtype_of(x), 0, 0), steps, jnp.int32(NEVER))
        done = loop.advance(solver, loop.first_run(solver, state, 0), None, limits, None)
        result = loop.result_of(solver, done, None)
        return result.x, result.stationarity

    return automatic.first_schedule(problem).on_each_platform(run)
