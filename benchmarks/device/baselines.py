"""What a user could write in plain JAX. Each stops at the same Frank-Wolfe gap as jaxfw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

_STEPS_PER_TEST, _MOST_STEPS = 10, 3000
_POWER_ITERATIONS = 10


class Plain(NamedTuple):
    """A problem, as these methods need it."""

    gradient: Callable[[Array], Array]
    project: Callable[[Array], Array]
    support: Callable[[Array], Array]  # The most of ⟨g, ·⟩ on the set.
    start: Array
    tol: float


def _until_certified(problem: Plain, step: Callable[[Any], Any], first: Any) -> Array:
    """The last gap. A state begins with its x."""

    def stretch(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state = lax.fori_loop(0, _STEPS_PER_TEST, lambda _, own: step(own), carry[0])
        g = problem.gradient(state[0])
        return state, carry[1] + _STEPS_PER_TEST, jnp.vdot(g, state[0]) + problem.support(-g)

    start = first, jnp.int32(0), jnp.float32(jnp.inf)
    return lax.while_loop(lambda u: (u[2] > problem.tol) & (u[1] < _MOST_STEPS), stretch, start)[2]


def _lipschitz(problem: Plain) -> Array:
    """The Hessian's norm at the start, where for these objectives it is largest."""
    times = jax.linearize(problem.gradient, problem.start)[1]
    vector = jax.random.normal(jax.random.key(0), problem.start.shape)
    vector = lax.fori_loop(0, _POWER_ITERATIONS, lambda _, u: times(u / jnp.linalg.norm(u)), vector)
    return 1.1 * jnp.linalg.norm(vector)


def projected_gradient(problem: Plain) -> Array:
    """With Nesterov's momentum, and restarts."""
    size = 1 / _lipschitz(problem)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, before, age = state
        y = x + age / (age + 3) * (x - before)
        new = problem.project(y - size * problem.gradient(y))
        return new, x, jnp.where(jnp.vdot(y - new, new - x) > 0, 0, age + 1)

    return _until_certified(problem, step, (problem.start, problem.start, jnp.float32(0)))


def with_optax(problem: Plain) -> Array:
    """Heavy-ball momentum and a projection. Adam's scaled steps would end at another point."""
    optimiser = optax.sgd(1 / _lipschitz(problem), momentum=0.9)

    def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
        updates, memory = optimiser.update(problem.gradient(state[0]), state[1])
        return problem.project(optax.apply_updates(state[0], updates)), memory

    return _until_certified(problem, step, (problem.start, optimiser.init(problem.start)))


METHODS = {"projected gradient": projected_gradient, "optax": with_optax}
