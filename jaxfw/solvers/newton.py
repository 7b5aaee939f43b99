"""What solvers share that move to the minimiser of a quadratic model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxfw._core import Node, Tree, control, reductions, trees
from jaxfw._parts.line_search import trusted_change, value_noise
from jaxfw.problem import Linearisation, Problem
from jaxfw.sets.base import slack
from jaxfw.solvers.base import Budget, Solver, Threshold, always
from jaxfw.solvers.state import ActiveT, State

MAX_STEPS = 10_000  # By default. Far more than any run that converges takes.
_PATIENCE = 4  # A Newton step that gains nothing seldom has one after it that does.
_MAX_TRIES = 40  # Nearly each at least halves the step, which is then below the rounding of x.
_SUFFICIENT = 1e-4  # Armijo's usual share of the fall that the slope promises.
_WALL = 4  # A step that ends so much steeper than it began has run into a logarithm's wall.
_SHORT_OF_WALL = 0.9  # As in interior-point methods, most of the way keeps the fast convergence.
# Up to these, a run spends more on calling its kernels than in them, even without optimisation.
_FEW_ENTRIES, _LITTLE_WORK = 32, 8192
_TRACING_ALLOWANCE = 32  # Each solve traces a user's function, which takes some milliseconds too.


class Trial(Node):
    size: Array
    x: Tree
    local: Linearisation
    curvature: Array  # The second derivative along the step, as measured.
    next_size: Array
    accepted: Array
    tries: Array


def search(
    problem: Problem,
    state: State,
    local: Linearisation,
    slope: Array,
    predicted: Array,
    point_at: Callable[[Array], tuple[Tree, Tree]],
    along: Callable[[Tree], Array],
    linearise: Callable[[Tree, Tree], Linearisation] | None = None,
) -> Trial:
    """Go to the model's minimiser, or as far toward it as lowers the objective.

    The first try nearly always does, so each try computes the next step's gradient too.
    ``predicted`` is the model's second derivative along the whole way.
    ``point_at`` maps a share of the way to the point, and to its image or None.
    ``along`` is a gradient's inner product with the whole way.
    ``linearise`` stands in for the problem's, if there is a cheaper certificate.
    """
    linearise = linearise or functools.partial(problem.linearise, near=local.atom)
    plain_slope, is_quadratic = along(local.gradient), problem.objective.is_quadratic
    terms = reductions.dot_and_size(local.gradient, state.x)[1]
    wide, noise = value_noise(local.value, state.scale), value_noise(local.value, terms)
    # A concave quadratic can fall on a way that starts uphill. But rounding can make a Hessian seem
    # concave, so only the curvature that is measured can accept the step.
    promised = jnp.where(is_quadratic & (slope > 0), slope + predicted / 2, slope)

    def attempt(last: Trial) -> Trial:
        size = last.next_size
        x, image = point_at(size)
        there = linearise(x, image)
        curvature = size * (along(there.gradient) - plain_slope)
        # The slope counts the atoms' penalties, which the values leave out.
        excess = there.value - local.value - size * plain_slope
        # A value's terms can be far larger than it. Where the model holds, slopes are safe anyway.
        as_modelled = is_quadratic | (jnp.abs(curvature / size**2 - predicted) <= predicted / 8)
        doubt = jnp.where(as_modelled, jnp.maximum(wide, noise), noise)
        change = size * slope + trusted_change(excess, curvature / 2, doubt)
        descends = (change <= _SUFFICIENT * size * promised) & jnp.isfinite(there.gap)
        # From there, Newton steps would only double the distance to the wall each time.
        at_wall = (size == 1) & (curvature > -(1 + _WALL) * promised + noise)
        accepted = (descends & ~at_wall) | (size == 0)
        shrink = jnp.where(curvature > 0, jnp.clip(-size * slope / curvature, 0.1, 0.5), 0.1)
        shrink = jnp.where(
            (size == 1) & (descends | ~jnp.isfinite(there.gap)), _SHORT_OF_WALL, shrink
        )
        hopeless = (last.tries + 2 >= _MAX_TRIES) | (-size * slope <= trees.epsilon(x) * noise)
        next_size = jnp.where(accepted, size, jnp.where(hopeless, 0, shrink * size))
        tries = last.tries + (~last.accepted).astype(jnp.int32)
        return Trial(size, x, there, curvature / size**2, next_size, accepted, tries)

    size = jnp.where(promised < 0, 1, 0).astype(slope.dtype)
    start = Trial(size, state.x, local, size, size, jnp.bool_(False), jnp.int32(0))
    return control.while_any(lambda trial: ~trial.accepted, attempt, start)


class NewtonState(State[ActiveT]):
    local: Linearisation  # Exact, and at x.


StateT = TypeVar("StateT", bound=NewtonState)


def moved_on(state: StateT, trial: Trial, **changes: Tree) -> StateT:
    """The state after the step that ``search`` found."""
    passes = state.passes + trial.tries.astype(state.passes.dtype)
    return state.replace(
        x=trial.x, local=trial.local, steps=state.steps + 1, passes=passes, **changes
    )


class SecondOrderSolver(Solver[StateT]):
    """Its steps are few and costly. Each leaves the exact value and gap in ``state.local``."""

    def should_certify(self, state: StateT, threshold: Threshold) -> Array:
        return jnp.bool_(True)

    def certify(self, state: StateT, far: Threshold | None = None) -> Linearisation:
        return state.local

    def resume(self, state: StateT) -> StateT:
        fresh = self.linearise(state.x)
        error = jnp.abs(fresh.gap - state.local.gap) + jnp.abs(fresh.value - state.local.value)
        # Keeping what agrees up to rounding makes the resumed run the same bit for bit.
        same = error <= value_noise(fresh.value, jnp.minimum(state.scale, 1e4 * fresh.gap))
        # The image can differ while the value agrees, as when the data is centred another way.
        drift = (trees.subtract(fresh.image, state.local.image), fresh.gap * 0)
        same &= trees.norm(drift) <= slack(drift) * trees.norm((fresh.image, fresh.gap * 0))
        return state.replace(local=trees.where(same, fresh.replace(**vars(state.local)), fresh))

    @property
    def budget(self) -> Budget[StateT]:
        problem = self.problem
        entries = trees.size(problem.domain.template(problem.dtype))
        # JAX takes the Hessian of a function as a gradient for each entry.
        is_builtin = problem.objective.traits.is_builtin
        work = problem.work * (1 if is_builtin else entries / _TRACING_ALLOWANCE)
        return dataclasses.replace(
            super().budget,
            max_steps=MAX_STEPS,
            patience=always(_PATIENCE),
            takes_newton_steps=True,
            is_brief=entries <= _FEW_ENTRIES and work <= _LITTLE_WORK,
        )
