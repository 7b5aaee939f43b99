"""Polytopes with few vertices, on which a point is its own weight vector."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import DType, Numbers, Scalar, inputs, reductions, static, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._numerics import matrices, projections, scaled_steps
from jaxfw._numerics.box_qp import Bounds, BoxModel
from jaxfw._numerics.isotonic import isotonic
from jaxfw._numerics.matrices import Axes, Directions
from jaxfw.sets import faces
from jaxfw.sets.abilities import Faces, ModelSolver, Proximal, Starts, Traits
from jaxfw.sets.base import (
    AtomicSet,
    as_point,
    inner_range,
    is_between,
    projecting_with,
    slack,
    unit_metric,
)
from jaxfw.sets.model_solvers import by_pivots, in_entries


class EnumeratedSet(AtomicSet):
    """A polytope whose atoms are numbered, and can all be scored at the cost of one point."""

    shape: tuple[int, ...] = static()

    @property
    def atom_count(self) -> int:
        raise NotImplementedError

    def scores(self, g: Array) -> Array:
        """``⟨g, atom⟩`` for every atom, plus its penalty."""
        raise NotImplementedError

    def combine(self, weights: Array) -> Array:
        """The point with these weights on the atoms."""
        raise NotImplementedError

    def decompose(self, x: Array) -> Array:
        """Weights that ``combine`` maps to ``x``."""
        raise NotImplementedError

    def tidied(self, x: Array, weights: Array) -> Array:
        """A point that is in the set up to rounding, put in it. ``weights`` are its own."""
        return self.combine(weights)

    def directions(self, atoms: Array) -> Directions:
        """A stack of atoms, in the form in which products with them are cheapest."""
        raise NotImplementedError

    def on_entries(self, entries: Array) -> Self:
        """For a set whose vertices lie on axes, that of some flat positions with the rest at 0."""
        own = jax.tree.map(lambda u: jnp.ravel(u)[entries] if jnp.ndim(u) else u, self)
        return own.replace(shape=entries.shape)

    def best_atom(self, g: Array) -> Array:
        return reductions.argmin(self.scores(g))

    def expand(self, atom: Array) -> Array:
        directions = self.directions(atom[None])
        if isinstance(directions, Axes):
            directions = directions.dense(self.zeros(directions.lengths.dtype))
        return directions[0]


def between_atoms(unit: EnumeratedSet, hessian: Array) -> Array:
    atoms = unit.directions(lax.iota(jnp.int32, unit.atom_count))
    return matrices.along(atoms, matrices.along(atoms, hessian).T)


def weights_of(amounts: Array, whole: Array) -> Array:
    """Shares of ``whole``. A set that is a single point puts all weight on its first atom."""
    first = (jnp.arange(len(amounts)) == 0).astype(amounts.dtype)
    return jnp.where(whole > 0, jnp.maximum(amounts, 0) / jnp.where(whole > 0, whole, 1), first)


class Simplex(EnumeratedSet):
    """The points ``x >= 0`` with ``sum x = total``.

    Args:
        n: the length of x, or its shape.
        total: at least 0.

    >>> import jaxfw as fw
    >>> fw.sets.Simplex(3).lmo([3, 1, 2]).tolist()
    [0.0, 1.0, 0.0]
    """

    total: Array

    traits = Traits(atoms_follow_set=True, has_axis_vertices=True)

    def __init__(self, n: int | tuple[int, ...], total: Numbers = 1) -> None:
        self._fill(
            shape=inputs.as_shape(n, "n"), total=inputs.as_scalar(total, "total", at_least=0)
        )

    @property
    def atom_count(self) -> int:
        return math.prod(self.shape)

    def is_valid(self) -> Array:
        return self.total >= 0

    def starting_points(self, dtype: DType) -> Starts:
        return Starts(inner=lambda: jnp.full(self.shape, self.total / self.atom_count))

    def scores(self, g: Array) -> Array:
        return self.total * g.ravel()

    def combine(self, weights: Array) -> Array:
        return self.total * weights.reshape(self.shape)

    def decompose(self, x: Array) -> Array:
        return weights_of(x.ravel(), self.total)

    def directions(self, atoms: Array) -> Axes:
        return Axes(atoms, jnp.broadcast_to(self.total, atoms.shape))

    def face_geometry(self) -> Faces:
        return faces.between_bounds(self._face_lmo)._replace(take_step=self._take_step)

    def _face_lmo(self, g: Array, x: Array, negligible: Scalar = 0) -> Array:
        free = faces.movable(x, g, 0, jnp.inf, negligible, summed=True)
        return jnp.where(free, faces.at_least(g, free) * jnp.sum(jnp.where(free, x, 0)), x)

    def _take_step(self, x: Array, direction: Array, size: Array) -> Array:
        moved = faces.take_step(0, jnp.inf, x, direction, size)
        # Steps away from a vertex would magnify any error in the sum.
        return moved * jnp.where(self.total > 0, self.total / jnp.sum(moved), 0)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        total = self.total.astype(x.dtype)
        allowed = slack(x) * total
        return jnp.all(x >= -allowed) & (jnp.abs(jnp.sum(x) - total) <= allowed)

    def project(self, x: Numbers) -> Array:
        return self._project_near(as_point(x), jnp.ones(self.shape))

    def proximal_operator(self) -> Proximal:
        return projecting_with(self, self._project_near)

    def _project_near(self, x: Array, near: Array) -> Array:
        return projections.onto_simplex(x, self.total.astype(x.dtype), near != 0)

    def scaled_step(self, x: Array, g: Array, metric: Array) -> Array:
        return scaled_steps.with_sum(x, g, metric, 2 * self.total, self.total)

    def model_solver(self) -> ModelSolver:
        return by_pivots(self, math.prod(self.shape), self._as_box, takes_root=True)

    def _as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        bounds = Bounds(0.0, jnp.inf, self.total)
        return in_entries(bounds, self.total, x, g, hessian)

    def diameter(self) -> Array:
        return self.total * (math.sqrt(2) if self.atom_count > 1 else 0)


def _sums_from_below(matrix: Array) -> Array:
    """Each row plus all later ones. A CPU adds them fastest one at a time."""

    def in_turn() -> Array:
        zeros = jnp.zeros_like(matrix[0])
        return lax.scan(lambda total, own: (total + own,) * 2, zeros, matrix, reverse=True)[1]

    return by_platform(in_turn, lambda: lax.cumsum(matrix, 0, reverse=True))


class Ordered(EnumeratedSet):
    """The points with ``lower <= x₁ <= … <= xₙ <= upper``.

    Atom j is ``lower`` in its first j entries and ``upper`` in the rest.

    Args:
        n: the length of x.
        lower, upper: finite scalars. For no bound, give a large one.

    >>> import jaxfw as fw
    >>> fw.sets.Ordered(3, -1, 1).lmo([1, -3, 2]).tolist()
    [-1.0, 1.0, 1.0]
    """

    lower: Array
    upper: Array

    def __init__(self, n: int, lower: Numbers, upper: Numbers) -> None:
        inputs.require_bounds(lower=lower, upper=upper)
        lower, upper = inputs.as_scalar(lower, "lower"), inputs.as_scalar(upper, "upper")
        if known := inputs.concrete(lower, upper):
            inputs.require(known[0] <= known[1], "lower is above upper. Swap them.")
        self._fill(shape=(inputs.as_count(n, "n"),), lower=lower, upper=upper)

    @property
    def atom_count(self) -> int:
        return self.shape[0] + 1

    def is_valid(self) -> Array:
        return self.lower <= self.upper

    def starting_points(self, dtype: DType) -> Starts:
        count = self.shape[0] + 2
        return Starts(
            inner=lambda: jnp.linspace(*inner_range(self.lower, self.upper), count)[1:-1],
            smallest=lambda: jnp.clip(self.zeros(dtype), self.lower, self.upper),
        )

    def scores(self, g: Array) -> Array:
        before = jnp.cumulative_sum(g, include_initial=True)
        return self.lower * before + self.upper * (before[-1] - before)

    def combine(self, weights: Array) -> Array:
        x = self.lower + (self.upper - self.lower) * jnp.cumsum(weights[:-1])
        # A parallel cumulative sum rounds unevenly, which would break ties and even the order.
        x = lax.cummax(jnp.where(weights[:-1] > 0, x, self.lower))
        return jnp.minimum(x, self.upper)

    def decompose(self, x: Array) -> Array:
        rises = jnp.diff(x, prepend=self.lower, append=self.upper)
        return weights_of(rises, self.upper - self.lower)

    def tidied(self, x: Array, weights: Array) -> Array:
        """Rebuilt from wide bounds, x would lose its digits."""
        x = lax.cummax(jnp.where(weights[:-1] > 0, x, self.lower))
        at_top = lax.cummax(weights[1:], reverse=True) == 0
        return jnp.where(at_top, self.upper, jnp.clip(x, self.lower, self.upper))

    def directions(self, atoms: Array) -> Array:
        risen = jnp.arange(self.shape[0], dtype=atoms.dtype)[None] >= atoms[:, None]
        return jnp.where(risen, self.upper, self.lower)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        in_order = jnp.all(x >= lax.cummax(x) - slack(x) * jnp.max(jnp.abs(x)))
        return in_order & is_between(x, *trees.cast((self.lower, self.upper), x.dtype))

    def project(self, x: Numbers) -> Array:
        return Ordered.scaled_step(*unit_metric(self, x))

    def scaled_step(self, x: Array, g: Array, metric: Array) -> Array:
        return jnp.clip(isotonic(x - g / metric, metric), self.lower, self.upper)

    def model_solver(self) -> ModelSolver:
        return by_pivots(self, self.atom_count, self._as_box)

    def _as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        # The variables are the changes in the n + 1 rises from ``lower`` to ``upper``.
        zero, width = jnp.zeros_like(self.lower), self.upper - self.lower
        rises = jnp.maximum(jnp.diff(x, prepend=self.lower, append=self.upper), 0)
        slopes = jnp.append(lax.cumsum(g, reverse=True), zero)

        def point_of(changes: Array) -> Array:
            return self.tidied(x + jnp.cumsum(changes[:-1]), rises + changes)

        between = _sums_from_below(_sums_from_below(jnp.pad(hessian, (0, 1))).T)
        model = (between, slopes, jnp.zeros_like(rises))
        return BoxModel(*model, Bounds(-rises, jnp.inf, zero), width, point_of)

    def diameter(self) -> Array:
        return (self.upper - self.lower) * math.sqrt(self.shape[0])
