"""The default stopping rule: whether x is the answer, as nearly as the dtype and the method allow.

It asks two things. The value must be *accurate*, by a test that reads x alone. And x must be
*refined*: either it is right to its rounding error, or the method cannot improve it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core import control, reductions, trees
from jaxfw._core.trees import Tree
from jaxfw._driver.quadratic_model import Findings, Model, Point, flat
from jaxfw.problem import Linearisation, Problem
from jaxfw.sets.base import known_to_contain
from jaxfw.solvers.base import Budget


class _Accuracy(NamedTuple):
    value: float  # The error that the value may have, as a share of it. The manual promises this.
    gap: float  # The same share, for a method that can show x to be refined only by a gap.
    move: float  # A Newton step that is this share of x leaves it as it is.
    newton: float  # The error in an entry of the gradient, as a share of its terms.
    first_order: float  # The same for methods that pay for every digit.


# By bytes in a float. In float32 a Newton step is right to about 16 roundings.
_ACCURACY = {
    4: _Accuracy(1e-3, 1e-4, 5e-5, 2e-6, 2e-5),
    8: _Accuracy(1e-6, 1e-7, 1e-8, 1e-10, 1e-8),
}
_MARGIN = 0.25  # The model's fall is an estimate, from a gradient that is rounded.
_SLOW = 0.9  # Steps on a rounded Hessian shrink by a steady factor, which can be near 1.


def is_answer(
    problem: Problem,
    x: Tree,
    local: Linearisation,
    gap: Array,
    budget: Budget,
    *,
    is_due: Array,
    is_still: Array,
    has_stalled: Array,
) -> Array:
    """Whether the value is accurate and x is refined.

    The gap is a slope times the set's width, so it can stay large at the answer. The value is
    accurate if the gap, or else the fall of the quadratic model, is a small share of it.

    Args:
        problem, x, local: the point, with its exact value and gradient.
        gap: the best bound on its error.
        budget: the method's, which says how far it can refine x.
        is_due: if False, so is the answer. Under vmap, such an instance keeps no other waiting.
        is_still: whether its Newton steps have stopped moving x.
        has_stalled: whether it can do no more.
    """
    accuracy, domain, eps = _ACCURACY[gap.dtype.itemsize], problem.domain, trees.epsilon(gap)
    penalty = domain.penalty(x)
    size = jnp.abs(local.value + penalty)
    if local.gradient is None:
        return (
            is_due & (gap <= accuracy.value * size) & ((gap <= accuracy.gap * size) | has_stalled)
        )
    if (excess := problem.objective.excess(x, local.image)) is not None:
        size = jnp.minimum(size, excess + penalty)
    point, is_exact, is_newton = Point(problem, x, local), gap == 0, budget.takes_newton_steps
    if domain.has_free:  # No bound, but an exact 0 still says it all.
        gap = jnp.full_like(gap, jnp.inf) if point.can_step else gap

    def examine() -> Array:
        share = accuracy.newton if is_newton else accuracy.first_order
        model, rounding = Model.at(point, share), 16 * eps * point.gap_terms
        # A constant in the objective adds to its value, and not to its terms.
        allowed = accuracy.value * jnp.minimum(size, point.gap_terms + model.energy)
        is_proved = gap <= jnp.maximum(allowed, rounding)
        terms = model.energy + model.widest
        # A perfect fit has no value to take a share of. Its residuals are all rounding error.
        is_perfect = size <= accuracy.newton**2 * terms
        is_proved |= is_perfect & (excess is not None)
        floor = jnp.where(is_perfect, accuracy.newton**2 * terms, eps**2 * terms)
        fall = _MARGIN * allowed + floor + rounding

        noise = share * model.terms + accuracy.newton * jnp.abs(point.g)
        may_move = is_newton & ~is_still & ~has_stalled
        wants = Findings(is_due, is_due & ~is_proved, is_due & may_move)
        found = model.examine(noise, fall, accuracy.move * model.reach, wants, has_stalled)
        is_accurate, is_stationary = is_proved | found.falls_little, found.is_stationary

        projects = budget.takes_projected_steps and domain.offers("project")
        if projects and not point.can_step:
            is_stationary |= _is_fixed_point(model, noise)
        elif not (point.can_step and (is_newton or budget.takes_projected_steps)):
            # All that such a method can show is a gap, which bounds the square of x's error.
            is_stationary |= gap <= accuracy.gap * jnp.minimum(size, model.energy)
            is_stationary |= (gap <= rounding) & (not point.can_step)
        if is_newton:
            is_stationary &= is_still | found.moves_little
        if not point.can_step and not domain.has_costly_oracle:
            most = allowed + floor + rounding  # Like the gap, this is a bound, and needs no margin.
            is_accurate |= control.when(
                is_due & has_stalled & ~is_accurate, lambda: point.model_gap() <= most, is_accurate
            )
        passed = is_accurate & (is_stationary | has_stalled)
        return passed | _is_at_flat_origin(point, accuracy.first_order)

    return is_due & (is_exact | control.when(is_due & ~is_exact, examine, is_exact))


def latest_move(x: Tree, before: Tree, last_move: Array, has_stepped: Array) -> tuple[Array, Array]:
    """The most that a Newton step moved an entry, and whether x is now still.

    It is if the step was tiny, or so little shorter than the last that rounding must drive it.
    """
    move, peak = reductions.reduce_together(
        most=[jnp.abs(flat(x) - flat(before)), jnp.abs(flat(x))]
    )
    is_still = (move <= _ACCURACY[move.dtype.itemsize].move * peak) | (move >= _SLOW * last_move)
    return jnp.where(has_stepped, move, jnp.inf), has_stepped & is_still


def _is_fixed_point(model: Model, noise: Array) -> Array:
    """Whether a projected gradient step moves x by no more than ``noise`` in the gradient would."""
    point, stiffest = model.point, jnp.max(model.metric)
    target = flat(point.problem.domain.project(point.shaped(point.x - point.g / stiffest)))
    return stiffest * jnp.max(jnp.abs(target - point.x)) <= jnp.max(noise)


def _is_at_flat_origin(point: Point, share: float) -> Array:
    """Whether the origin is the answer, and x is next to it.

    There the objective has no scale of its own. So near means within a share of the set's size,
    or of 1 if that is less, as a wide bound must not count.
    """
    domain, x = point.problem.domain, point.x
    unit, origin = jnp.minimum(jnp.max(jnp.abs(point.vertex)), 1), point.shaped(0 * x)
    must_ask = domain.offers("contains") and not domain.starts_at_origin
    if not (must_ask or domain.starts_at_origin):  # Then x must be the origin, but for rounding.
        share = 4 * trees.epsilon(x)

    def is_least() -> Array:
        # The origin is no constant, as XLA would spend seconds folding a large gradient.
        is_flat = jnp.all(flat(point.problem.objective.gradient_at(origin)) == 0)
        return is_flat & known_to_contain(domain, origin) if must_ask else is_flat

    is_near = jnp.max(jnp.abs(x)) <= share * unit
    return control.when(is_near, is_least, is_near)
