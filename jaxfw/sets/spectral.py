"""Sets of matrices whose atoms have rank one. Their oracles iterate, and bound their own error."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxfw._core import inputs, trees
from jaxfw._core.aliases import DType, Numbers, Scalar
from jaxfw._core.trees import matmul, static
from jaxfw._numerics import projections
from jaxfw._numerics.lanczos import WillDo, leading_pair
from jaxfw._numerics.matrices.pattern import Pattern
from jaxfw.sets.balls import unit_and_norm
from jaxfw.sets.base import Atom, AtomicSet, as_point, slack

_SMALL_SIDE = 64  # Twice the rank that thin factors start with.
_ROUNDINGS = 8  # Of the largest singular value, which a decomposition leaves in the others.

Terms = Sequence[tuple[Atom, Array]]


class Operator(NamedTuple):
    """A matrix by its products with vectors, or with the rows of a thin matrix."""

    times: Callable[[Array], Array]  # v ↦ M v
    transposed: Callable[[Array], Array]  # u ↦ Mᵀ u

    @classmethod
    def of(cls, matrix: Array) -> "Operator":
        def times(v: Array) -> Array:
            return matmul(matrix, v) if v.ndim == 1 else jnp.inner(v, matrix, precision="highest")

        return cls(times, lambda u: matmul(u, matrix))


class Tilted(NamedTuple):
    """``y − size·g`` for any size, and both parts' products with a block of vectors, (k, n)."""

    y: Operator
    g: Operator
    block: Array
    y_block: Array
    g_block: Array

    @classmethod
    def of(cls, domain: "RankOne", y: Array, terms: Terms, g: Array, atoms: Atom) -> "Tilted":
        """``terms`` are the atoms and weights of y, and ``atoms`` seed the block."""
        point, slope = domain.whole(y, terms), domain.operator(g)
        block = domain.factors(atoms)[1]
        return cls(point, slope, block, point.times(block), slope.times(block))


def _in_units(will_do: WillDo | None, gain: Callable[[Array], Array]) -> WillDo | None:
    return will_do and (lambda value, bound: will_do(gain(value), gain(bound)))


def _orthonormal(rows: Array) -> Array:
    return jnp.linalg.qr(rows.T)[0].T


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

    def nearest_in_span(self, tilted: Tilted, size: Array) -> tuple[Atom, Array]:
        """The atoms and weights of the nearest point, as far as one block iteration finds it."""
        raise NotImplementedError

    def best_gain(self, tilted: Tilted) -> Array:
        """The most that ``−⟨g, atom⟩`` can be in the span of the block, if that is orthonormal."""
        raise NotImplementedError

    def slack(self, weights: Array) -> Array:
        """The weight that is left for the first atom."""
        return jnp.zeros_like(weights[0])

    @property
    def size(self) -> Array:
        raise NotImplementedError

    def resized(self, size: Array) -> Self:
        raise NotImplementedError

    def factors(self, atom: Atom) -> tuple[Array, Array]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        return self.size >= 0

    def oracle(self, g: Array, will_do: WillDo | None = None) -> tuple[Atom, Scalar]:
        """``will_do`` is asked with the gain ``−⟨g, atom⟩`` so far, and a bound on the best."""
        raise NotImplementedError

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
        return self.project(x) if self.is_small else x

    @property
    def is_plain(self) -> bool:
        """False for a user's subclass, which may be another set than its factors describe."""
        return type(self).__module__ == __name__

    @property
    def is_small(self) -> bool:
        """Whether a whole decomposition costs no more than a step on thin factors."""
        return self.is_plain and self.offers("project") and min(self.sides) <= _SMALL_SIDE

    def reach(self, dtype: DType) -> Array:
        return self.size


class _Ball(RankOne):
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

    def oracle(self, g: Array, will_do: WillDo | None = None) -> tuple[Atom, Scalar]:
        unit, norm = unit_and_norm(g)
        is_wide, own = self.sides[0] < self.sides[1], self.operator(unit, reused=True)
        there, back = own[::-1] if is_wide else own
        enough = _in_units(will_do, lambda value: self.radius * norm * jnp.sqrt(jnp.abs(value)))
        top = leading_pair(lambda v: back(there(v)), min(self.sides), unit, enough)
        left, reached = unit_and_norm(there(top.vector))
        # The bracket's last bits are rounding, which a gap does not count in any other set either.
        bound = jnp.sqrt(jnp.maximum(top.bound - top.rounding, 0))
        atom = (top.vector, -left) if is_wide else (-left, top.vector)
        return atom, self.radius * norm * jnp.maximum(bound - reached, 0)

    def nearest_in_span(self, tilted: Tilted, size: Array) -> tuple[Atom, Array]:
        basis = _orthonormal(tilted.y_block - size * tilted.g_block)
        thin = tilted.y.transposed(basis) - size * tilted.g.transposed(basis)
        right, values, turn = jnp.linalg.svd(thin.T, full_matrices=False)
        # What rounding alone leaves of a singular value is no part of the rank.
        values = jnp.where(values > _ROUNDINGS * trees.epsilon(values) * values[0], values, 0)
        kept = projections.onto_l1_ball(values, self.radius, values > 0)
        return (matmul(turn, basis), right.T), kept / jnp.where(self.radius > 0, self.radius, 1)

    def best_gain(self, tilted: Tilted) -> Array:
        unit, norm = unit_and_norm(tilted.g_block)
        return self.radius * norm * jnp.sqrt(jnp.linalg.eigvalsh(matmul(unit, unit.T))[-1])

    def slack(self, weights: Array) -> Array:
        return jnp.maximum(1 - jnp.sum(weights), 0)

    def diameter(self) -> Array:
        return 2 * self.radius


class NuclearBall(_Ball):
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

    starts_at_origin = True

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


class ObservedBall(_Ball):
    """What the matrices of a nuclear-norm ball have at some entries. A point is (entries,).

    A point does not tell its matrix, so only atoms can show that it is in the set.
    """

    pattern: Pattern

    scatters = True

    @property
    def sides(self) -> tuple[int, ...]:
        return self.pattern.by_rows.count, self.pattern.by_columns.count

    def operator(self, g: Array, reused: bool = False) -> Operator:
        def product(slabs: Any) -> Callable[[Array], Array]:
            values = slabs.spread(g) if reused else g
            return lambda v: slabs.times(values, v.T).T

        return Operator(product(self.pattern.by_rows), product(self.pattern.by_columns))

    def whole(self, x: Array, terms: Terms) -> Operator:
        left = jnp.vstack([own * (self.radius * weights)[:, None] for (own, _), weights in terms])
        right = jnp.vstack([own for (_, own), _ in terms])
        return Operator(
            lambda v: matmul(matmul(v, right.T), left), lambda u: matmul(matmul(u, left.T), right)
        )

    def expand(self, atom: Atom) -> Array:
        return self.pattern.of_product(self.radius * atom[0][:, None], atom[1][:, None])

    def score(self, atom: Atom, g: Array) -> Array:
        return self.radius * trees.dot(atom[0], self.operator(g).times(atom[1]))

    def mix(self, atoms: Atom, weights: Array) -> Array:
        return self.pattern.of_product(atoms[0].T * (self.radius * weights)[None], atoms[1].T)

    def first_point(self, dtype: DType) -> Array:
        return self.zeros(dtype)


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

    def inner_point(self, dtype: DType) -> Array:
        return self.trace / self.shape[0] * jnp.eye(self.shape[0], dtype=dtype)

    def factors(self, atom: Atom) -> tuple[Array, Array]:
        return atom, atom

    def first_atom(self, dtype: DType) -> Atom:
        return jnp.zeros(self.shape[0], dtype).at[0].set(1)

    def oracle(self, g: Array, will_do: WillDo | None = None) -> tuple[Atom, Scalar]:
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

    def _spectrum(self, values: Array) -> Array:
        return projections.onto_simplex(values, self.trace.astype(values.dtype), values == values)

    def project(self, x: Numbers) -> Array:
        values, vectors = jnp.linalg.eigh(as_point(x))
        return matmul(vectors * self._spectrum(values)[None], vectors.T)

    def operator(self, g: Array, reused: bool = False) -> Operator:
        return Operator.of(g / 2 + g.T / 2)

    def nearest_in_span(self, tilted: Tilted, size: Array) -> tuple[Atom, Array]:
        # The old block stays in the span, or large negative eigenvalues would take it over.
        basis = _orthonormal(jnp.vstack([tilted.block, tilted.y_block - size * tilted.g_block]))
        images = tilted.y.times(basis) - size * tilted.g.times(basis)
        values, turn = (u[..., ::-1] for u in jnp.linalg.eigh(matmul(images, basis.T)))
        rank = len(tilted.block)
        kept = self._spectrum(values[:rank])
        weights = jnp.where(
            self.trace > 0, kept / self.trace, jnp.eye(1, rank, dtype=kept.dtype)[0]
        )
        return matmul(turn[:, :rank].T, basis), weights

    def best_gain(self, tilted: Tilted) -> Array:
        return -self.trace * jnp.linalg.eigvalsh(matmul(tilted.g_block, tilted.block.T))[0]

    def diameter(self) -> Array:
        return self.trace * (2**0.5 if self.shape[0] > 1 else 0)
