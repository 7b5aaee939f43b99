"""What solvers share that move to the minimiser of a quadratic model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw import control, trees
from jaxfw.lines import trusted_change, value_noise
from jaxfw.problem import Linearisation, Problem
from jaxfw.solvers.base import Solver, State
from jaxfw.trees import Node, Tree

_MAX_TRIES = 40


class Trial(Node):
    size: Array
    x: Tree
    local: Linearisation
    bend: Array  # The second derivative along the step, as measured.
    next_size: Array
    accepted: Array
    tries: Array


def search(
    problem: Problem,
    state: State,
    local: Linearisation,
    slope: Array,
    point_at: Callable[[Array], tuple[Tree, Tree]],
    along: Callable[[Tree], Array],
) -> Trial:
    """Go to the model's minimiser, or as far toward it as lowers the objective.

    The first try nearly always does, so each try computes the next step's gradient too.
    ``point_at`` maps a share of the way to the point, and to its image or None.
    ``along`` is a gradient's inner product with the whole way.
    """
    noise, plain_slope = value_noise(local.value, state.scale), along(local.gradient)

    def attempt(last: Trial) -> Trial:
        size = last.next_size
        x, image = point_at(size)
        there = problem.linearise(x, image)
        bend = size * (along(there.gradient) - plain_slope)
        # The slope counts the atoms' penalties, which the values leave out.
        excess = there.value - local.value - size * plain_slope
        change = size * slope + trusted_change(excess, bend / 2, noise)
        accepted = ((change <= 1e-4 * size * slope) & jnp.isfinite(there.gap)) | (size == 0)
        shrink = jnp.where(bend > 0, jnp.clip(-size * slope / bend, 0.1, 0.5), 0.1)
        hopeless = (last.tries + 2 >= _MAX_TRIES) | (-size * slope <= trees.epsilon(x) * noise)
        next_size = jnp.where(accepted, size, jnp.where(hopeless, 0, shrink * size))
        tries = last.tries + (~last.accepted).astype(jnp.int32)
        return Trial(size, x, there, bend / size**2, next_size, accepted, tries)

    size = jnp.where(slope < 0, 1, 0).astype(slope.dtype)
    start = Trial(size, state.x, local, size, size, jnp.bool_(False), jnp.int32(0))
    return control.while_any(lambda trial: ~trial.accepted, attempt, start)


class NewtonSolver(Solver):
    """Its steps are few and dear. Each leaves the exact value and gap in ``state.local``."""

    def is_due(self, state: Any, threshold: Any) -> Array:
        return jnp.bool_(True)

    def certify(self, state: Any) -> Linearisation:
        return state.local

    def resumed(self, state: Any) -> State:
        fresh = self.problem.linearise(state.x)
        error = jnp.abs(fresh.gap - state.local.gap) + jnp.abs(fresh.value - state.local.value)
        # Keeping what agrees up to rounding makes the resumed run the same bit for bit.
        same = error <= value_noise(fresh.value, state.scale)
        return state.replace(local=trees.where(same, state.local, fresh))

    def patience(self, state: Any) -> Any:
        return 4

    @property
    def default_max_steps(self) -> int:
        return 10_000
