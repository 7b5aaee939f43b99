"""Polytopes with few vertices, on which a point is its own weight vector."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import inputs, reductions, trees
from jaxfw._core.aliases import DType, Numbers, Scalar
from jaxfw._core.trees import static
from jaxfw._numerics import matrices, projections, scaled_steps
from jaxfw._numerics.box_qp import Bounds, BoxModel
from jaxfw._numerics.matrices import Axes, Directions
from jaxfw.sets import faces
from jaxfw.sets.base import AtomicSet, OptionalMethod, as_point, inner_range, is_between, slack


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

    def best_atom(self, g: Array) -> Array:
        return reductions.argmin(self.scores(g))

    def expand(self, atom: Array) -> Array:
        directions = self.directions(atom[None])
        if isinstance(directions, Axes):
            directions = directions.dense(self.zeros(directions.lengths.dtype))
        return directions[0]


def _between_atoms(unit: EnumeratedSet, hessian: Array) -> Array:
    atoms = unit.directions(lax.iota(jnp.int32, unit.atom_count))
    return matrices.along(atoms, matrices.along(atoms, hessian).T)


def _weights_of(amounts: Array, whole: Array) -> Array:
    """Shares of ``whole``. A set that is a single point puts all weight on its first atom."""
    first = (jnp.arange(len(amounts)) == 0).astype(amounts.dtype)
    return jnp.where(whole > 0, jnp.maximum(amounts, 0) / jnp.where(whole > 0, whole, 1), first)


class Simplex(faces.BoundedEntries, EnumeratedSet):
    """The points ``x >= 0`` with ``sum x = total``.

    Args:
        n: the length of x, or its shape.
        total: at least 0.

    >>> import jaxfw as fw
    >>> fw.sets.Simplex(3).lmo([3, 1, 2]).tolist()
    [0.0, 1.0, 0.0]
    """

    total: Array

    has_axis_vertices = True

    def __init__(self, n: int | tuple[int, ...], total: Numbers = 1) -> None:
        self._fill(
            shape=inputs.as_shape(n, "n"), total=inputs.as_scalar(total, "total", at_least=0)
        )

    @property
    def atom_count(self) -> int:
        return math.prod(self.shape)

    def is_valid(self) -> Array:
        return self.total >= 0

    def inner_point(self, dtype: DType) -> Array:
        return jnp.full(self.shape, self.total / self.atom_count)

    def scores(self, g: Array) -> Array:
        return self.total * g.ravel()

    def combine(self, weights: Array) -> Array:
        return self.total * weights.reshape(self.shape)

    def decompose(self, x: Array) -> Array:
        return _weights_of(x.ravel(), self.total)

    def directions(self, atoms: Array) -> Axes:
        return Axes(atoms, jnp.broadcast_to(self.total, atoms.shape))

    def face_lmo(self, g: Array, x: Array, negligible: Scalar = 0) -> Array:
        free = faces.movable(x, g, 0, jnp.inf, negligible, summed=True)
        return jnp.where(free, faces.at_least(g, free) * jnp.sum(jnp.where(free, x, 0)), x)

    def stepped(self, x: Array, direction: Array, size: Array) -> Array:
        moved = super().stepped(x, direction, size)
        # Steps away from a vertex would magnify any error in the sum.
        return moved * jnp.where(self.total > 0, self.total / jnp.sum(moved), 0)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        total = self.total.astype(x.dtype)
        allowed = slack(x) * total
        return jnp.all(x >= -allowed) & (jnp.abs(jnp.sum(x) - total) <= allowed)

    def project(self, x: Numbers) -> Array:
        return self.project_near(as_point(x), jnp.ones(self.shape))

    def project_near(self, x: Array, near: Array) -> Array:
        return projections.onto_simplex(x, self.total.astype(x.dtype), near != 0)

    def scaled_step(self, x: Array, g: Array, metric: Array) -> Array:
        return scaled_steps.with_sum(x, g, metric, 2 * self.total, self.total)

    @property
    def box_size(self) -> int:
        return math.prod(self.shape)

    def as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        bounds = Bounds(0.0, jnp.inf, self.total)
        return BoxModel(
            hessian, g.ravel(), x.ravel(), bounds, self.total, lambda u: u.reshape(x.shape)
        )

    def diameter(self) -> Array:
        return self.total * (math.sqrt(2) if self.atom_count > 1 else 0)


class L1Ball(EnumeratedSet):
    """The points with ``‖x‖₁ <= radius``.

    Its atoms are the origin, which takes the weight that a point inside leaves over, then the n
    positive vertices, then the n negative ones.

    Args:
        n: the length of x, or its shape.
        radius: at least 0.

    >>> import jaxfw as fw
    >>> fw.sets.L1Ball(3, radius=2).lmo([3, 1, 2]).tolist()
    [-2.0, 0.0, 0.0]
    """

    radius: Array

    starts_at_origin = True
    has_axis_vertices = True

    def __init__(self, n: int | tuple[int, ...], radius: Numbers) -> None:
        self._fill(shape=inputs.as_shape(n, "n"), radius=inputs.as_radius(radius))

    @property
    def atom_count(self) -> int:
        return 2 * math.prod(self.shape) + 1

    def is_valid(self) -> Array:
        return self.radius >= 0

    def scores(self, g: Array) -> Array:
        scaled = self.radius * g.ravel()
        return jnp.concatenate([jnp.zeros(1, g.dtype), scaled, -scaled])

    def first_atom(self, dtype: DType) -> Array:
        return jnp.int32(0)

    def best_atom(self, g: Array) -> Array:
        """The same as from ``scores``, at half the cost."""
        index = reductions.argmin(-jnp.abs(g).ravel())
        slope = g.ravel().at[index].get(**trees.UNCHECKED)
        vertex = jnp.where(slope < 0, 1 + index, 1 + g.size + index)
        return jnp.where(jnp.abs(slope) > self.price, vertex, 0)

    @property
    def price(self) -> Scalar:
        """The penalty on a unit of any entry."""
        return 0

    def combine(self, weights: Array) -> Array:
        positive, negative = weights[1:].reshape(2, *self.shape)
        return self.radius * (positive - negative)

    def decompose(self, x: Array) -> Array:
        spare = self.radius - jnp.sum(jnp.abs(x))
        return _weights_of(jnp.concatenate([spare[None], x.ravel(), -x.ravel()]), self.radius)

    def directions(self, atoms: Array) -> Axes:
        n = math.prod(self.shape)
        lengths = jnp.where(atoms == 0, 0, jnp.where(atoms > n, -self.radius, self.radius))
        return Axes(jnp.maximum(jnp.where(atoms > n, atoms - n, atoms) - 1, 0), lengths)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        return jnp.sum(jnp.abs(x)) <= self.radius.astype(x.dtype) * (1 + slack(x))

    def project(self, x: Numbers) -> Array:
        return self.project_near(as_point(x), jnp.ones(self.shape))

    def project_near(self, x: Array, near: Array) -> Array:
        return projections.onto_l1_ball(x, self.radius.astype(x.dtype), near != 0)

    def scaled_step(self, x: Array, g: Array, metric: Array) -> Array:
        return scaled_steps.in_l1_ball(x, g, metric, self.radius, self.price, jnp.inf)

    @property
    def box_size(self) -> int:
        return self.atom_count

    def as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        # The variables are the radius left over, and each entry's positive and negative part.
        unit, radius = self.replace(radius=jnp.ones_like(self.radius)), self.radius
        parts = jnp.concatenate([(radius - jnp.sum(jnp.abs(x)))[None], x.ravel(), -x.ravel()])
        model = (_between_atoms(unit, hessian), unit.scores(g), jnp.maximum(parts, 0))
        return BoxModel(*model, Bounds(0.0, jnp.inf, radius), radius, unit.combine, False)

    def diameter(self) -> Array:
        return 2 * self.radius

    def reach(self, dtype: DType) -> Array:
        return self.radius


class L1Penalty(L1Ball):
    """No constraint, but the term ``weight ‖x‖₁`` added to the objective.

    This is the lifted set of Goldfarb, Iyengar and Zhou's semi-stochastic paper (section 2.1): an
    l1 ball large enough to hold every optimum, whose atoms each carry their penalty as a linear
    cost. ``result.value`` includes the penalty, and ``result.gap`` is the duality gap where that is
    tighter.

    Args:
        n: the length of x, or its shape.
        weight: λ, above 0.
        radius: a bound on the l1 norm of an optimum. ``Problem`` derives it for least squares,
            logistic and Poisson regression. Other objectives need it given.

    >>> import jaxfw as fw
    >>> lasso = fw.Problem(fw.objectives.least_squares([[1.0]], [3.0]), fw.sets.L1Penalty(1, 1.0))
    >>> round(float(fw.solve(lasso).x[0]), 4)
    2.0
    """

    weight: Array
    derives_radius: bool = static()

    rescales_warm_starts = False  # Its radius is only a bound, and says nothing of the answer.
    has_prox = True

    def __init__(
        self, n: int | tuple[int, ...], weight: Numbers, radius: Numbers | None = None
    ) -> None:
        super().__init__(n, 0 if radius is None else radius)
        weight = inputs.as_scalar(weight, "weight", at_least=0, strict=True)
        self._fill(weight=weight, derives_radius=radius is None)

    def offers(self, method: OptionalMethod) -> bool:
        return method != "project" and super().offers(method)  # A projection ignores the penalty.

    def bind(self, objective: Any) -> Self:
        if not self.derives_radius:
            return self
        excess = None if objective is None else objective.excess_at_origin(self.shape)
        if excess is None:
            raise ValueError(
                "L1Penalty cannot bound x for this objective. Pass radius=(f(0) - min f) / weight."
            )
        # An optimum is no worse than 0. The paper's bound lacks the division by λ.
        return self.replace(radius=excess / self.weight.astype(trees.dtype_of(excess)))

    def is_valid(self) -> Array:
        return super().is_valid() & (self.weight > 0)

    @property
    def price(self) -> Scalar:
        return self.weight

    def scores(self, g: Array) -> Array:
        cost = jnp.where(jnp.arange(self.atom_count) > 0, self.weight * self.radius, 0)
        return super().scores(g) + cost

    def penalty(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.abs(x))

    def prox(self, x: Array, size: Array, near: Array, memory: None) -> tuple[Array, None]:
        """The soft threshold, and then the projection."""
        shrunk = x - jnp.clip(x, -size * self.weight, size * self.weight)
        return self.project_near(shrunk, near), memory

    def dual_share(self, x: Array, g: Array, gap: Array) -> Array:
        return self.weight / jnp.maximum(jnp.max(jnp.abs(g)), self.weight)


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

    def inner_point(self, dtype: DType) -> Array:
        return jnp.linspace(*inner_range(self.lower, self.upper), self.shape[0] + 2)[1:-1]

    def smallest_point(self, dtype: DType) -> Array:
        return jnp.clip(self.zeros(dtype), self.lower, self.upper)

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
        return _weights_of(rises, self.upper - self.lower)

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
        x = as_point(x)
        rising = projections.isotonic(x, jnp.ones_like(x))
        return jnp.clip(rising, *trees.cast((self.lower, self.upper), x.dtype))

    def scaled_step(self, x: Array, g: Array, metric: Array) -> Array:
        return jnp.clip(projections.isotonic(x - g / metric, metric), self.lower, self.upper)

    @property
    def box_size(self) -> int:
        return self.atom_count

    def as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        # The variables are the changes in the n + 1 rises from ``lower`` to ``upper``.
        zero, width = jnp.zeros_like(self.lower), self.upper - self.lower
        unit = self.replace(lower=zero, upper=zero + 1)
        rises = jnp.maximum(jnp.diff(x, prepend=self.lower, append=self.upper), 0)
        slopes = jnp.append(lax.cumsum(g, reverse=True), zero)

        def point_of(changes: Array) -> Array:
            return self.tidied(x + jnp.cumsum(changes[:-1]), rises + changes)

        model = (_between_atoms(unit, hessian), slopes, jnp.zeros_like(rises))
        return BoxModel(*model, Bounds(-rises, jnp.inf, zero), width, point_of)

    def diameter(self) -> Array:
        return (self.upper - self.lower) * math.sqrt(self.shape[0])
