"""What a set may offer beyond its oracle. Each ability is a record of functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core import DType, Tree, trees


def _nothing(*_: Any) -> None:
    return None


class Traits(NamedTuple):
    """Facts about a set, and then hints. A hint bears on speed, and never on a verdict."""

    atoms_follow_set: bool = False  #: Every atom stays in the set when the set's numbers change.
    rescales_warm_starts: bool = True  #: The answer grows with the set, so old atoms are of use.
    starts_at_origin: bool = False  #: The default start is 0, which saves a product with the data.
    needs_preparing: bool = False  #: ``prepared`` does something.
    has_free: bool = False  #: Some variables have no constraint.
    has_axis_vertices: bool = False  #: A hint that each vertex has one non-zero.
    dense_solutions: bool = False  #: A hint that an answer can take an atom for each entry.
    has_costly_oracle: bool = False  #: A hint that the oracle costs tens of proximal steps.
    resumes_oracle: bool = False  #: A hint that each block should keep its oracle's last answer.
    batches_well: bool = True  #: A hint that on a CPU many such sets gain from one vmap.
    scatters: bool = False  #: A hint that writing to scattered places is much of the work.


class Starts(NamedTuple):
    """Points of the set to start from. Each is a function, which returns None for no such point."""

    default: Callable[[], Tree] = _nothing  #: Without it, a run starts at the first atom.
    inner: Callable[[], Tree] = _nothing  #: For an objective that is infinite on the boundary.
    smallest: Callable[[], Tree] = _nothing  #: Near the origin, if the default can be far from it.


class Proximal(NamedTuple):
    """Proximal steps, which may be inexact, and use a ``memory`` and a point ``near`` their end.

    Attributes:
        step: ``(x, size, near, memory)`` to the point u of the set that minimises
            ``size·penalty(u) + ½‖u − x‖²``, and the new memory.
        scaled_step: ``(x, g, metric, near, memory)`` to the u that minimises
            ``⟨g, u − x⟩ + ½ Σ metric (u − x)² + penalty(u)``, and the new memory.
        has_penalty: whether ``step`` is more than a projection.
        init: a dtype to the first memory.
        usable_metric: a metric to one that is no smaller, and that ``scaled_step`` takes.
        dual_share: ``(x, g, gap)`` to an s in [0, 1] for which ``−s·g`` is a subgradient of the
            penalty at 0. It gives the duality gap.
    """

    step: Callable[[Tree, Array, Tree, Tree], tuple[Tree, Tree]] | None
    scaled_step: Callable[[Tree, Tree, Tree, Tree, Tree], tuple[Tree, Tree]] | None = None
    has_penalty: bool = False
    init: Callable[[DType], Tree] = _nothing
    usable_metric: Callable[[Tree], Tree] = lambda metric: metric
    dual_share: Callable[[Tree, Tree, Array], Array | None] = _nothing


class Faces(NamedTuple):
    """Steps within the smallest face that holds x.

    Attributes:
        lmo: ``(g, x, negligible=0)`` to the point of that face that minimises ``⟨g, ·⟩``. It may
            give up ``negligible`` of that value, to avoid a tiny step.
        max_step: ``(x, direction)`` to the longest step that stays in the set.
        take_step: ``(x, direction, size)`` to the new point, exactly on any bound that it reaches.
    """

    lmo: Callable[..., Tree]
    max_step: Callable[[Tree, Tree], Array]
    take_step: Callable[[Tree, Tree, Array], Tree]


class Visits(NamedTuple):
    """What the turns of some blocks change."""

    x: Array  #: (blocks, n)
    totals: Array  #: (n,) the sum of its rows.
    atoms: Any  #: Each block's last one.
    gaps: Array  #: (blocks,) as of its last turn.


class Turns(NamedTuple):
    """Sequential routines for a CPU, where all blocks see one gradient that is nowhere negative.

    Attributes:
        gap: ``(x, g, atoms)`` to the Frank-Wolfe gap. Its oracle goes on from the atoms.
        take: ``(visits, slopes, first, count)`` to the visits after ``count`` blocks have moved in
            turn. ``slopes`` is that of ``OfTotals``.
    """

    gap: Callable[[Array, Array, Any], Array]
    take: Callable[[Visits, Callable[..., tuple[Array, Array]], Array, int], Visits]


class NewtonFaces(NamedTuple):
    """Steps along all edges of a face at once, for a set whose atoms are bases of its faces.

    Attributes:
        direction: ``(x, g, diagonal, atom)`` to a feasible change in x, with each edge scaled by
            its curvature under the Hessian's ``diagonal``, and the gap to the atom.
        feasible_change: ``(x, wanted, atom)`` to a change near ``wanted`` that stays in the set.
        take_step: as in ``Faces``.
        turns: for a set of blocks, if it has them.
    """

    direction: Callable[[Tree, Tree, Tree, Any], tuple[Tree, Array]]
    feasible_change: Callable[[Tree, Tree, Any], Tree]
    take_step: Callable[[Tree, Tree, Array], Tree]
    turns: Turns | None = None


class ModelStep(NamedTuple):
    """Where a quadratic model is least, and its first two derivatives along ``target − x``."""

    target: Tree
    slope: Array
    curvature: Array
    multipliers: Tree = None  #: Whatever the solver's ``gap`` takes.


class QuadraticModel(NamedTuple):
    """``⟨gradient, u − x⟩ + ½ (u − x)ᵀ hessian (u − x) + penalty(u)``, as a function of u."""

    x: Tree
    gradient: Tree
    hessian: Array  #: (n, n), between the n entries of x, flattened.
    vertex: Tree  #: The oracle's answer to the gradient.
    gap: Array  #: The gap that it shows.
    is_exact: bool  #: Whether the objective is this quadratic.
    #: For wide data, an (m, n) R and an r with ``hessian = RᵀR + rI``.
    #: Whichever of the two a solver does not read is never computed.
    root: tuple[Array, Array] | None = None

    @property
    def slope_noise(self) -> Array:
        """The rounding error of a slope along a face, where large terms cancel."""
        x, g = trees.flat(self.x), trees.flat(self.gradient)
        return 8 * trees.epsilon(x) * trees.dot(jnp.abs(g), jnp.abs(x))

    def trusted(self, slope: Array, curvature: Array) -> Array:
        """The slope toward the minimiser. It is at most −curvature, which rounding can hide."""
        is_hidden = slope + curvature <= self.slope_noise
        return jnp.where(is_hidden, jnp.minimum(slope, -curvature), slope)

    def step_to(self, target: Array, multipliers: Tree = None) -> ModelStep:
        """The step to a minimiser, for an array x on a set without a penalty."""
        direction = (target - self.x).ravel()
        curvature = trees.dot(direction, trees.matmul(direction, self.hessian))
        slope = self.trusted(trees.dot(self.gradient.ravel(), direction), curvature)
        return ModelStep(target, slope, curvature, multipliers)


class Relaxation(NamedTuple):
    """For every point s of a set, ``⟨g, x − s⟩ <= ⟨g + push, x − s⟩ + slack``, whatever g is.

    So a model falls no further within the set than the pushed one does within the bounds.
    """

    push: Array
    slack: Array
    lower: Array
    upper: Array
    terms: Callable[[Array], Array]  #: The sizes of the terms of ``push``, from those of g.


class Duality(NamedTuple):
    """The multipliers of a start, and what the stopping rule makes of any."""

    blank: Callable[[DType], Tree]  #: Those that stand for none.
    holding: Callable[[Array], Tree]  #: From the constraints that hold a point, at little cost.
    best: Callable[[Array], Tree]  #: For a gradient, those whose gap is the Frank-Wolfe gap.
    relaxed: Callable[[Array, Array, Tree], Relaxation]  #: From x, g and multipliers.


class ModelSolver(NamedTuple):
    """How a Newton step minimises its quadratic model over the whole set.

    Attributes:
        minimise: a ``QuadraticModel`` to a ``ModelStep``.
        variables: how many its active-set method has, from which the automatic choice estimates
            its cost. None says that it is always the fastest method on this set.
        gap: ``(x, g, multipliers)`` to a point s and a bound on the Frank-Wolfe gap, by weak
            duality. It saves a call of the oracle. The multipliers are None at the start.
        duality: with this, a solve keeps its multipliers. They spare a warm start the oracle, and
            the stopping rule its scaled steps.
        takes_root: whether ``minimise`` reads a model's root, if it has one, and not its Hessian.
    """

    minimise: Callable[[QuadraticModel], ModelStep]
    variables: int | None = None
    gap: Callable[[Array, Array, Tree], tuple[Array, Array]] | None = None
    duality: Duality | None = None
    takes_root: bool = False
