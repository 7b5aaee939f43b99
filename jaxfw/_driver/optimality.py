"""Whether a point is the answer, as nearly as the dtype and the method allow.

The gap is a slope times the set's width, so no share of it can tell that alone. A point passes if
its gap is small beside its own value. Or else each optimality condition must hold to the rounding
error of its own terms, and the quadratic model must predict no fall that matters.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfw._core import control, reductions, trees
from jaxfw._core.trees import Tree
from jaxfw._numerics.curvature import positive
from jaxfw.problem import Linearisation, Problem, gap_to


class _Accuracy(NamedTuple):
    value: float  # The error that the value may have, as a share of it.
    last_value: float  # The same once the method can do no more.
    newton: float  # The error in an entry of the gradient, as a share of its terms.
    first_order: float  # The same for methods that pay for every digit.


# By bytes in a float. In float32 a Newton step is right to about 16 roundings.
_ACCURACY = {4: _Accuracy(1e-4, 3e-3, 2e-6, 2e-5), 8: _Accuracy(1e-7, 1e-5, 1e-10, 1e-8)}
_LENIENCE = 8  # For the entries, once the method can do no more.
_MODEL_ITERATIONS = 24  # Enough for the few flat directions that nearly equal columns make.
_LONGER = 256  # A step that is so much longer shows slopes below the rounding of x.


def is_answer(
    problem: Problem,
    x: Tree,
    local: Linearisation,
    gap: Array,
    *,
    takes_newton_steps: bool,
    is_last: Array,
    has_successor: bool,
    has_shrunk: Array,
) -> Array:
    """The default stopping rule.

    Args:
        problem, x, local: the point, with its exact value and gradient.
        gap: the best bound on its error.
        takes_newton_steps: such a method is held to every entry, as that costs it one more step.
        is_last: whether the method can do no more.
        has_successor: whether another would then go on, so that a rough value need not do.
        has_shrunk: whether the gap is a tiny share of the start's. That counts only where the
            objective is least at the origin, and so has no scale of its own.
    """
    accuracy, penalty = _ACCURACY[gap.dtype.itemsize], problem.domain.penalty(x)
    settles = is_last & (not has_successor)
    share = jnp.where(settles, accuracy.last_value, accuracy.value).astype(gap.dtype)
    size = jnp.abs(local.value + penalty)
    if local.gradient is None:
        return gap <= share * size
    if (excess := problem.objective.excess(x, local.image)) is not None:
        size = jnp.minimum(size, excess + penalty)

    point = _Point(problem, x, local, accuracy, is_last)
    if problem.domain.has_free:  # No bound, but an exact 0 still says it all.
        plain = gap == 0
        gap = jnp.full_like(gap, jnp.inf) if point.can_step else gap
    else:
        rounding = jnp.where(is_last, _LENIENCE * accuracy.newton, 4 * trees.epsilon(gap))
        plain = gap <= rounding.astype(gap.dtype) * point.gap_terms
    gap_will_do = is_last | (not (takes_newton_steps and point.can_step))
    plain |= gap_will_do & (gap <= share * jnp.minimum(size, point.gap_terms))

    def examine() -> Array:
        model = _Model.at(point, accuracy.newton if takes_newton_steps else accuracy.first_order)
        small_gap = gap <= share * jnp.minimum(size, point.gap_terms + model.energy)
        passed = (gap_will_do & small_gap) | model.is_least(share * size, small_gap)
        if not point.can_step and not problem.domain.has_costly_oracle:
            passed |= control.when(
                is_last & ~passed, lambda: point.model_gap() <= share * size, passed
            )
        return passed | control.when(has_shrunk & ~passed, point.is_at_flat_origin, passed)

    return plain | control.when(~plain, examine, plain)


@dataclasses.dataclass(frozen=True)
class _Point:
    """The point under review, as flat vectors. It lives within one traced check."""

    problem: Problem
    tree: Tree
    local: Linearisation
    accuracy: _Accuracy
    is_last: Array

    @property
    def x(self) -> Array:
        return _flat(self.tree)

    @property
    def g(self) -> Array:
        return _flat(self.local.gradient)

    @property
    def vertex(self) -> Array:
        return _flat(self.problem.domain.expand(self.local.atom))

    @property
    def gap_terms(self) -> Array:
        """The size of the gap's terms at x. An entry that rests on its bound adds none."""
        return trees.dot(jnp.abs(self.g), jnp.where(self.vertex == self.x, 0, jnp.abs(self.x)))

    @property
    def can_step(self) -> bool:
        return self.problem.domain.offers("scaled_step")

    def shaped(self, flat: Array) -> Tree:
        return ravel_pytree(self.tree)[1](flat)

    def step(self, g: Array, metric: Array) -> Array:
        """Where a scaled step leads. Ignoring the set can only make it longer."""
        if not self.can_step:
            return self.x - g / metric
        domain = self.problem.domain
        return _flat(domain.scaled_step(self.tree, self.shaped(g), self.shaped(metric)))

    def bent(self, vector: Array) -> Array:
        objective = self.problem.objective
        return _flat(objective.hessian_times(self.tree, self.local.image, self.shaped(vector)))

    def penalty(self, flat: Array) -> Array:
        return self.problem.domain.penalty(self.shaped(flat))

    def model_gap(self) -> Array:
        """A bound on the model's fall, by Frank-Wolfe steps too short for x itself to take.

        They take out the slope that the rounding of x leaves along stiff directions.
        """
        domain, x = self.problem.domain, self.x

        def iterate(_: Array, carry: tuple) -> tuple:
            move, g, fall, best = carry
            atom, gap = gap_to(domain, self.shaped(x + move), self.shaped(g))
            way = _flat(domain.expand(atom)) - x - move
            bent = self.bent(way)
            size = jnp.nan_to_num(jnp.clip(gap / jnp.abs(trees.dot(way, bent)), 0, 1))
            return move + size * way, g + size * bent, fall + size * gap, jnp.fmin(best, fall + gap)

        start = (jnp.zeros_like(x), self.g, jnp.zeros((), x.dtype), self.local.gap)
        return lax.fori_loop(0, 2 * _MODEL_ITERATIONS, iterate, start)[3]

    def is_at_flat_origin(self) -> Array:
        near = jnp.max(jnp.abs(self.x)) <= self.accuracy.first_order * jnp.max(jnp.abs(self.vertex))
        origin = 0 * self.x  # At a constant, XLA would spend seconds folding a large gradient.
        slopes = _flat(self.problem.objective.gradient_at(self.shaped(origin)))
        return (near | self.is_last) & jnp.all(slopes == 0)


@dataclasses.dataclass(frozen=True)
class _Model:
    """The quadratic model at a point, with a scale for each entry that no change of units alters.

    Attributes:
        diagonal: of the Hessian.
        metric: that, plus the curvature at which an entry's slope would move it by its own size.
        noise: the slope that counts as none, for each entry.
        energy: ``Σ diagonal x²``, the size of the model's terms.
        floor: the fall that rounding explains.
    """

    point: _Point
    diagonal: Array
    metric: Array
    noise: Array
    energy: Array
    floor: Array

    @classmethod
    def at(cls, point: _Point, share: float) -> "_Model":
        curvature = point.problem.objective.curvature(point.tree, point.local.image)
        diagonal, terms = _flat(curvature.diagonal), _flat(curvature.terms)
        sizes, slopes, eps = jnp.abs(point.x), jnp.abs(point.g), trees.epsilon(diagonal)
        energy, work, peak, widest = reductions.reduce_together(
            sums=[diagonal * sizes**2, slopes * sizes],
            most=[sizes, jnp.where(diagonal > 0, terms * (terms / diagonal), 0)],
        )
        # An entry near 0 has no size of its own, and takes on the rounding error of the others.
        blur = jnp.where(point.is_last, eps, eps / 16).astype(sizes.dtype) / share
        borrowed = blur * jnp.fmin(jnp.sqrt(energy / diagonal), peak)
        sizes = jnp.maximum(sizes, borrowed)
        terms = jnp.maximum(terms, diagonal * sizes)
        lengths = jnp.fmin(jnp.maximum(terms / diagonal, sizes), (energy + work + widest) / slopes)
        at_origin = jnp.where(peak == 0, eps * jnp.max(jnp.abs(point.vertex)), 0)
        lengths = jnp.fmax(lengths, at_origin)
        metric = positive(diagonal + jnp.where(slopes > 0, slopes / lengths, 0))
        lenience = jnp.where(point.is_last, _LENIENCE, 1).astype(sizes.dtype)
        floor = (lenience * point.accuracy.newton) ** 2 * (energy + widest)
        noise = lenience * share * (terms + slopes)
        return cls(point, diagonal, metric, noise, energy, floor + 8 * eps * point.gap_terms)

    def is_least(self, allowed: Array, small_gap: Array) -> Array:
        """Whether the conditions hold, and the model falls by no more than ``allowed``.

        The first iteration takes a scaled step. The others are conjugate gradients on the face of
        x, as slopes that are lost in rounding can still lead far along a flat direction.
        """
        point, metric, eps = self.point, self.metric, trees.epsilon(self.metric)
        x, limit = point.x, allowed + self.floor
        # The share of a curved boundary, and the least curvature that can be told from none.
        damping = (metric - self.diagonal) / _LONGER + eps / 8 * metric

        def iterate(carry: tuple) -> tuple:
            g, way, last, fall, iterations, _ = carry
            reach = jnp.where(iterations == 0, 1, _LONGER).astype(x.dtype)
            target = point.step(g, metric / reach)
            move = (target - x) / reach
            energy = trees.dot(metric * move, move)

            def first() -> tuple:
                unmet = jnp.where(jnp.abs(metric * move) <= self.noise, 0, metric * move**2)
                holds = jnp.sum(unmet) <= jnp.where(point.is_last, allowed, 0)
                gain = point.penalty(x) - point.penalty(target) - trees.dot(g, move) - energy / 2
                gain = jnp.where(small_gap, 0, jnp.maximum(gain, 0))
                return g, way, jnp.inf + energy, jnp.where(holds, gain, jnp.inf)

            def later() -> tuple:
                new = move + energy / last * way
                bent = point.bent(new) + damping * new
                size = jnp.where(energy > 0, energy / jnp.abs(trees.dot(new, bent)), 0)
                return g + size * bent, new, energy, fall + size * energy / 2

            g, way, last, fall = lax.cond(control.shared_max(iterations) == 0, first, later)
            resolved = energy <= (eps / 64) ** 2 * self.energy
            harmless = (iterations > 0) & (resolved | (energy <= eps / 8 * limit))
            goes_on = (fall <= limit) & ~small_gap & ~harmless & (iterations < _MODEL_ITERATIONS)
            return g, way, last, fall, iterations + 1, goes_on

        zero = jnp.zeros((), x.dtype)
        start = (point.g, jnp.zeros_like(x), zero, zero, jnp.int32(0), jnp.bool_(True))
        return lax.while_loop(lambda carry: carry[5], iterate, start)[3] <= limit


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]
