"""Cheap steps that find out whether a problem is well conditioned, before Newton steps are paid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._core import Tree, compiling, control, devices, trees
from jaxfw._parts.starts import Start
from jaxfw.problem import Linearisation, Problem
from jaxfw.sets.base import first_point
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.solvers.storage import ROUND_CAPACITY

_MARGIN = 0.5  # Of the tolerance, as the certificate rounds in its own way.
_PATIENCE = 32  # Steps, within which the least gap must halve. These steps are far from monotone.


def opening(problem: Problem, threshold: Callable[[Array, Array], Array], steps: Array) -> Start:
    """A warm start from up to so many ``steps``, or NaN if they found none that is of use.

    They are projected gradient steps of Barzilai and Borwein's length, which takes one gradient
    each. They end when the gap meets ``threshold(value, first gap)``, or stops falling.
    """
    tuning = devices.Tuning(is_small=True) if devices.is_outermost() else None
    given = jax.lax.stop_gradient((problem, threshold)) if tuning is None else (problem, threshold)
    return compiling.Jitted(_opening, (), tuning)(*given, steps)


def _opening(problem: Problem, threshold: Callable[[Array, Array], Array], steps: Array) -> Start:
    problem, dtype = trees.cast(problem, problem.dtype), problem.dtype
    domain, origin = problem.domain, first_point(problem.domain, dtype)
    proximal = domain.proximal_operator()
    assert proximal is not None and proximal.step is not None

    def measured(x: Tree) -> tuple[Linearisation, Array, Array]:
        local = problem.linearise(x)
        return local, problem.certified_gap(x, local), local.value + domain.penalty(x)

    def step(here: tuple, best: tuple, scale: Array, count: Array, due: Array) -> tuple:
        """x is measured first, so that the program holds one gradient."""
        x, last_x, last_g, size = here
        local, gap, value = measured(x)
        moved, scale = x - last_x, jnp.where(count == 0, local.gap, scale)
        way = domain.expand(local.atom) - x
        length, rise = trees.dot(moved, moved), trees.dot(moved, local.gradient - last_g)
        size = jnp.where(
            count == 0, trees.dot(way, way) / local.gap, jnp.where(rise > 0, length / rise, size)
        )
        following = proximal.step(x - size * local.gradient, size, x, proximal.init(dtype))[0]
        best_x, least, mark = best
        is_met = gap <= _MARGIN * threshold(value, scale)
        mark, due = trees.where(gap <= mark / 2, (gap, count + _PATIENCE), (mark, due))
        best = (*trees.where(gap < least, (x, gap), (best_x, least)), mark)
        goes_on = ~is_met & (count < jnp.minimum(due, steps)) & jnp.isfinite(gap)
        return (following, x, local.gradient, size), best, scale, count + 1, due, goes_on

    far, none = jnp.asarray(jnp.inf, dtype), jnp.int32(0)
    start = ((origin, origin, origin, far), (origin + jnp.nan, far, far), far, none, none)
    _, (x, *_), _, count, due = control.repeat(step, *start)
    is_useful = steps > 0
    if isinstance(domain, EnumeratedSet):  # Rounds would have to drop a crowd of atoms first.
        is_met = count <= jnp.minimum(due, steps)
        is_useful &= is_met | (jnp.sum(domain.decompose(x) > 0) <= ROUND_CAPACITY // 2)
    return Start(jnp.where(is_useful, x, jnp.nan), None)
