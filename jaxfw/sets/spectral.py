"""Sets of matrices whose atoms have rank one. Their oracles iterate, and bound their own error."""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfw._core import DType, Numbers, Scalar, inputs, matmul, static, trees
from jaxfw._core.subclasses import is_users
from jaxfw._numerics import projections
from jaxfw._numerics.lanczos import SHORT_SIDE, WillDo, leading_of_all, leading_pair
from jaxfw.sets import factor_steps
from jaxfw.sets.abilities import Starts, Traits
from jaxfw.sets.balls import unit_and_norm
from jaxfw.sets.base import Atom, AtomicSet, Set, as_point, first_point, slack
from jaxfw.sets.factor_steps import FactorSteps, GradientStep, Operator, Terms

_SMALL_SIDE = 64  # Twice the rank that thin factors start with.


def _in_units(will_do: WillDo | None, gain: Callable[[Array], Array]) -> WillDo | None:
    return will_do and (lambda value, bound: will_do(gain(value), gain(bound)))


class RankOne(AtomicSet):
    """The hull of ``size·uvᵀ`` over unit vectors."""

    shape: tuple[int, ...] = static()

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape of the matrix."""
        return self.shape

    def operator(self, g: Array, reused: bool = False) -> Operator:
        """A gradient as a matrix. ``reused`` says that many products are to come."""
        return Operator.of(g)

    def whole(self, x: Array, terms: Terms) -> Operator:
        """A point as a matrix."""
        return Operator.of(x)

    def factor_steps(self) -> FactorSteps:
        raise NotImplementedError

    def _steps(self, nearest: Callable, best_gain: Callable, remainder: Callable) -> FactorSteps:
        def gradient_step(y: Array, terms: Terms, g: Array, atoms: Atom) -> GradientStep:
            point, slope, block = self.whole(y, terms), self.operator(g), self.factors(atoms)[1]
            return GradientStep(point, slope, block, point.times(block), slope.times(block))

        def distance(step: GradientStep, atoms: Atom, weights: Array) -> Array:
            return factor_steps.squared_distance(step.y, *self.factors(atoms), self.size * weights)

        is_small = self.offers("project") and min(self.sides) <= _SMALL_SIDE
        functions = gradient_step, partial(nearest, self.size), partial(best_gain, self.size)
        return FactorSteps(
            self.sides,
            math.prod(self.shape),
            is_small,
            *functions,
            distance,
            remainder,
            self._leading_atom,
        )

    @property
    def size(self) -> Array:
        raise NotImplementedError

    def resized(self, size: Array) -> Self:
        raise NotImplementedError

    def factors(self, atom: Atom) -> tuple[Array, Array]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        return self.size >= 0

    def _leading_atom(self, g: Array, will_do: WillDo | None) -> tuple[Atom, Scalar]:
        """``will_do`` is asked with the gain ``−⟨g, atom⟩`` so far, and a bound on the best."""
        raise NotImplementedError

    def oracle(self, g: Array, near: Atom = None) -> tuple[Atom, Scalar]:
        return self._leading_atom(g, None)

    def best_atom(self, g: Array) -> Atom:
        return self.oracle(g)[0]

    def expand(self, atom: Atom) -> Array:
        left, right = self.factors(atom)
        return jnp.outer(self.size * left, right)

    def score(self, atom: Atom, g: Array) -> Array:
        left, right = self.factors(atom)
        return self.size * trees.dot(matmul(left, g), right)

    def mix(self, atoms: Atom, weights: Array) -> Array:
        left, right = self.factors(atoms)
        return matmul(left.T * (self.size * weights)[None], right)

    def adapted(self, x: Array) -> Array:
        steps = factor_steps_of(self)
        return self.project(x) if steps and steps.is_small else x

    def reach(self, dtype: DType) -> Array:
        return self.size


def factor_steps_of(domain: Set) -> FactorSteps | None:
    """None for a user's subclass too, which may be another set than its factors describe."""
    if isinstance(domain, RankOne) and not is_users(type(domain)):
        return domain.factor_steps()
    return None


class Ball(RankOne):
    """A ball of the nuclear norm, however its points are written."""

    radius: Array

    @property
    def size(self) -> Array:
        return self.radius

    def resized(self, size: Array) -> Self:
        return self.replace(radius=size)

    def factors(self, atom: Atom) -> tuple[Array, Array]:
        return atom

    def first_atom(self, dtype: DType) -> Atom:
        return tuple(jnp.zeros(length, dtype) for length in self.sides)

    def _leading_atom(self, g: Array, will_do: WillDo | None) -> tuple[Atom, Scalar]:
        unit, norm = unit_and_norm(g)
        is_wide, own = self.sides[0] < self.sides[1], self.operator(unit, reused=True)
        there, back = own[::-1] if is_wide else own
        enough = _in_units(will_do, lambda value: self.radius * norm * jnp.sqrt(jnp.abs(value)))
        if will_do and (side := min(self.sides)) <= SHORT_SIDE:
            top = leading_of_all(lambda v: back(there(v)), side, unit.dtype)
        else:
            top = leading_pair(lambda v: back(there(v)), min(self.sides), unit, enough)
        left, reached = unit_and_norm(there(top.vector))
        # The bracket's last bits are rounding, which a gap does not count in any other set either.
        bound = jnp.sqrt(jnp.maximum(top.bound - top.rounding, 0))
        atom = (top.vector, -left) if is_wide else (-left, top.vector)
        return atom, self.radius * norm * jnp.maximum(bound - reached, 0)

    def factor_steps(self) -> FactorSteps:
        def remainder(weights: Array) -> tuple[Array, Array]:
            return jnp.maximum(1 - jnp.sum(weights), 0), self.zeros(weights.dtype)

        return self._steps(factor_steps.nearest_in_ball, factor_steps.best_gain_in_ball, remainder)

    def diameter(self) -> Array:
        return 2 * self.radius


class NuclearBall(Ball):
    """The matrices whose singular values sum to at most ``radius``. An atom is two unit vectors.

    The oracle finds the leading singular pair by Lanczos's iteration, and the gap counts what that
    may have missed. Only ``contains`` and ``project`` take a whole decomposition.

    Args:
        shape: (rows, columns).
        radius: at least 0.

    >>> import jaxfw as fw
    >>> abs(fw.sets.NuclearBall((2, 2), radius=2).lmo([[1, 0], [0, -3]])).round(3).tolist()
    [[0.0, 0.0], [0.0, 2.0]]
    """

    traits = Traits(atoms_follow_set=True, starts_at_origin=True)

    def __init__(self, shape: tuple[int, int], radius: Numbers) -> None:
        inputs.require(
            isinstance(shape, tuple | list) and len(shape) == 2,
            f"shape must be (rows, columns), not {shape!r}.",
        )
        radius = inputs.as_radius(radius)
        self._fill(shape=inputs.as_shape(tuple(shape), "shape"), radius=radius)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        norm = jnp.sum(jnp.linalg.svdvals(jnp.nan_to_num(x)))
        return (norm <= self.radius.astype(x.dtype) * (1 + slack(x))) & jnp.all(jnp.isfinite(x))

    def project(self, x: Numbers) -> Array:
        x = as_point(x)
        left, values, right = jnp.linalg.svd(x, full_matrices=False)
        kept = projections.onto_l1_ball(values, self.radius.astype(x.dtype), values > 0)
        return matmul(left * kept[None], right)


class Spectraplex(RankOne):
    """The symmetric positive semidefinite matrices with a given trace. An atom is a unit vector.

    The oracle finds the lowest eigenpair as ``NuclearBall`` does its singular pair.

    Args:
        n: x is (n, n).
        trace: at least 0.

    >>> import jaxfw as fw
    >>> abs(fw.sets.Spectraplex(2).lmo([[3, 0], [0, 1]])).round(3).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """

    trace: Array

    def __init__(self, n: int, trace: Numbers = 1) -> None:
        trace = inputs.as_scalar(trace, "trace", at_least=0)
        self._fill(shape=(inputs.as_count(n, "n"),) * 2, trace=trace)

    @property
    def size(self) -> Array:
        return self.trace

    def resized(self, size: Array) -> Self:
        return self.replace(trace=size)

    def starting_points(self, dtype: DType) -> Starts:
        n = self.shape[0]
        return Starts(inner=lambda: self.trace / n * jnp.eye(n, dtype=dtype))

    def factors(self, atom: Atom) -> tuple[Array, Array]:
        return atom, atom

    def first_atom(self, dtype: DType) -> Atom:
        return jnp.zeros(self.shape[0], dtype).at[0].set(1)

    def _leading_atom(self, g: Array, will_do: WillDo | None) -> tuple[Atom, Scalar]:
        unit, norm = unit_and_norm(-(g / 2 + g.T / 2))
        enough = _in_units(will_do, lambda value: self.trace * norm * value)
        top = leading_pair(lambda v: matmul(v, unit), len(g), unit, enough)
        missed = top.bound - trees.dot(matmul(top.vector, unit), top.vector)
        return top.vector, self.trace * norm * jnp.maximum(missed - top.rounding, 0)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        trace = self.trace.astype(x.dtype)
        allowed = slack(x) * trace
        lowest = jnp.linalg.eigvalsh(jnp.nan_to_num(x))[0]
        symmetric = jnp.all(jnp.abs(x - x.T) <= allowed)
        return symmetric & (jnp.abs(jnp.trace(x) - trace) <= allowed) & (lowest >= -allowed)

    def project(self, x: Numbers) -> Array:
        values, vectors = jnp.linalg.eigh(as_point(x))
        kept = projections.onto_simplex(values, self.trace.astype(values.dtype), values == values)
        return matmul(vectors * kept[None], vectors.T)

    def operator(self, g: Array, reused: bool = False) -> Operator:
        return Operator.of(g / 2 + g.T / 2)

    def factor_steps(self) -> FactorSteps:
        def remainder(weights: Array) -> tuple[Array, Array]:
            return jnp.zeros_like(weights[0]), first_point(self, weights.dtype)

        nearest, best_gain = factor_steps.nearest_with_trace, factor_steps.best_gain_with_trace
        return self._steps(nearest, best_gain, remainder)

    def diameter(self) -> Array:
        return self.trace * (2**0.5 if self.shape[0] > 1 else 0)
