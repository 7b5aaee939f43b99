"""What a solver may ask of a set."""

import dataclasses
import functools
import inspect
import itertools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfw._core import compiling, devices, inputs, trees
from jaxfw._core.aliases import DType, Numbers, Scalar
from jaxfw._core.trees import Node, Tree
from jaxfw._numerics.box_qp import BoxModel

Atom = Any
OptionalMethod = Literal[
    "contains",
    "project",
    "scaled_step",
    "model_minimum",
    "diameter",
    "face_lmo",
    "face_step",
    "stepped",
]


def _is_shape(node: object) -> bool:
    return isinstance(node, tuple) and all(isinstance(n, numbers.Integral) for n in node)


def map_shapes(function: Callable[[tuple[int, ...]], Any], shape: Any) -> Any:
    return jax.tree.map(function, shape, is_leaf=_is_shape)


def slack(x: Tree) -> float:
    """The relative error that ``contains`` forgives: well above rounding, and still tiny."""
    return trees.epsilon(x) ** (2 / 3)


def is_between(x: Array, lower: Scalar, upper: Scalar) -> Array:
    """Whether bounds hold up to rounding. One that is far off forgives nothing at the other."""
    size = jnp.minimum(jnp.max(jnp.abs(x)), jnp.maximum(jnp.abs(lower), jnp.abs(upper)))
    low, high = (slack(x) * jnp.maximum(size, jnp.abs(bound)) for bound in (lower, upper))
    return jnp.all((x >= lower - low) & (x <= upper + high))


def inner_range(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The part of a range that is near the origin. Without other units, near means within 1."""
    nearest = jnp.clip(0, lower, upper)
    reach = jnp.maximum(jnp.abs(nearest), 1)
    return jnp.maximum(lower, nearest - reach), jnp.minimum(upper, nearest + reach)


def as_point(x: Numbers) -> Array:
    """A gradient or a point as a floating array, whatever form it was written in."""
    x = jnp.asarray(x)
    return x.astype(inputs.float_dtype(x.dtype))


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxfw.sets.") and kind.__name__ != "Foreign"


def _holds_only_built_in(structure: Any) -> bool:
    kind = (structure.node_data() or [object])[0]
    is_own = hasattr(kind, "lmo") and not _is_built_in(kind)
    return not is_own and all(map(_holds_only_built_in, structure.children()))


def _compiled_when_called_directly(method: Callable[..., Any]) -> Callable[..., Any]:
    """Outside jit, JAX compiles a loop anew at every call, and keeps each of those programs.

    A user's class is left alone, as it may read a setting that has changed.
    """
    compiled = compiling.Jitted(method)

    @functools.wraps(method)
    def call(self: "Set", *args: Any, **named: Any) -> Any:
        is_direct = devices.is_outermost() and _is_built_in(type(self)) and not self.needs_preparing
        if not (is_direct and _holds_only_built_in(jax.tree.structure(self))):
            return method(self, *args, **named)
        convert = getattr(self, "_as_point", as_point)
        args, named = tuple(map(convert, args)), {name: convert(u) for name, u in named.items()}
        return compiled(self, *args, **named)

    return call


class Set(Node):
    """A compact convex set. A subclass needs only ``shape`` and ``lmo``.

    A subclass is a frozen dataclass and a pytree, so its fields can be batched with ``jax.vmap``
    and changed without compiling again. ``shape`` is a tuple, or a pytree of tuples.

    It may add ``contains(x)``, without which a start of the user's is refused,
    ``project(x)`` and ``diameter()``. With ``scaled_step(x, g, metric)``, the point u that
    minimises ``⟨g, u − x⟩ + ½ Σ metric (u − x)²`` plus any penalty, the units of its entries cease
    to matter. It may also store its vertices as compact *atoms*, by overriding ``best_atom`` and
    ``expand`` together.

    >>> import jax, jax.numpy as jnp, jaxfw as fw
    >>> class Cube(fw.sets.Set):
    ...     shape: tuple
    ...     side: jax.Array
    ...     def lmo(self, g):
    ...         return jnp.where(g < 0, self.side, 0)
    >>> problem = fw.Problem(lambda x: jnp.sum((x - 3) ** 2), Cube((2,), 2.0))
    >>> fw.solve(problem).x.tolist()
    [2.0, 2.0]
    """

    atoms_follow_set: ClassVar[bool] = False
    """Whether every atom stays a point of the set when the set's numbers change."""

    rescales_warm_starts: ClassVar[bool] = True
    """Whether its size bears on the answer's, so that old atoms are worth carrying over."""

    has_prox: ClassVar[bool] = False
    """Whether ``prox`` is the proximal step of a penalty, and no mere projection."""

    starts_at_origin: ClassVar[bool] = False
    """Whether the default start is 0, which saves a product with the data."""

    needs_preparing: ClassVar[bool] = False
    """Whether ``prepared`` does anything."""

    resumes_oracle: ClassVar[bool] = False
    """Whether the oracle gains so much from its last answer that each block should keep that."""

    # Hints. They bear on speed and on the automatic choice, and never on the answer.

    has_axis_vertices: ClassVar[bool] = False
    """Whether each vertex has one non-zero, so that few atoms make a sparse x."""

    dense_solutions: ClassVar[bool] = False
    """Whether an answer can take about an atom for each entry."""

    has_costly_oracle: ClassVar[bool] = False
    """Whether the oracle costs as much as tens of proximal steps."""

    batches_well: ClassVar[bool] = True
    """Whether many of them gain from working together under vmap, on a CPU."""

    scatters: ClassVar[bool] = False
    """Whether writing to scattered places is much of its work."""

    if TYPE_CHECKING:  # ``offers`` goes by whether a set has these.

        @property
        def shape(self) -> Any: ...
        def contains(self, x: Tree) -> Array: ...
        def project(self, x: Tree) -> Tree: ...
        def scaled_step(self, x: Tree, g: Tree, metric: Tree) -> Tree: ...
        def model_minimum(self, x: Array, g: Array, hessian: Array) -> tuple[Array, Tree]: ...
        def duality_gap(self, x: Array, g: Array, multipliers: Tree) -> tuple[Array, Array]: ...
        def diameter(self) -> Array: ...
        def face_lmo(self, g: Tree, x: Tree, negligible: Scalar = 0) -> Tree: ...
        def face_step(self, x: Tree, g: Tree, diagonal: Tree, atom: Atom) -> tuple: ...
        def longest_step(self, x: Tree, direction: Tree) -> Array: ...
        def stepped(self, x: Tree, direction: Tree, size: Array) -> Tree: ...

    def __init_subclass__(cls) -> None:
        # One with its own __init__ and no fields is an ordinary class, and no pytree.
        if "__init__" not in vars(cls) or inspect.get_annotations(cls) or dataclasses.fields(cls):
            super().__init_subclass__()
        for name in ("lmo", "project", "contains", "scaled_step"):
            if name in vars(cls) and _is_built_in(cls):
                setattr(cls, name, _compiled_when_called_directly(vars(cls)[name]))

    @property
    def kind(self) -> str:
        """Sets of one kind can read each other's atoms."""
        return type(self).__name__

    @property
    def has_free(self) -> bool:
        """Whether some variables have no constraint, so that the set is not compact after all."""
        return False

    @property
    def box_size(self) -> int | None:
        """The number of variables of ``as_box``, or None for a set that has no such form."""
        return None

    def as_box(self, x: Array, g: Array, hessian: Array) -> BoxModel:
        """A quadratic model at ``x``, in variables that have bounds and at most a fixed sum.

        They are in the units of x. As weights of huge vertices they would lose their digits.
        """
        raise NotImplementedError

    def lmo(self, g: Tree) -> Tree:
        """The point of the set that minimises ``⟨g, ·⟩``, plus the penalty if there is one."""
        raise NotImplementedError(f"{type(self).__name__} must define lmo(g).")

    def offers(self, method: OptionalMethod) -> bool:
        """Whether the set has an optional method."""
        return hasattr(self, method) and not self._has_outgrown(method)

    def _has_outgrown(self, method: OptionalMethod) -> bool:
        """Whether a user's subclass has changed the set, and left such a method behind."""
        if method not in ("scaled_step", "model_minimum"):
            return False
        younger = itertools.takewhile(lambda kind: method not in vars(kind), type(self).__mro__)
        return any(vars(kind).keys() & {"lmo", "best_atom", "expand"} for kind in younger)

    def is_valid(self) -> Array | bool:
        """The checks of the constructor, for numbers that were traced there."""
        return True

    def bind(self, objective: Any) -> Self:
        """The set with anything filled in that depends on the objective."""
        return self

    def prepared(self, dtype: DType) -> Self:
        """The same set, holding whatever its oracle would otherwise work out at every call."""
        return self

    def zeros(self, dtype: DType) -> Tree:
        return map_shapes(lambda shape: jnp.zeros(shape, dtype), self.shape)

    def template(self, dtype: DTypeLike) -> Tree:
        """The shapes of a point, with no memory behind them."""
        return map_shapes(lambda shape: jax.ShapeDtypeStruct(shape, dtype), self.shape)

    def start(self, dtype: DType) -> Tree:
        """The default start, or None to start at ``first_atom``."""
        return None

    def first_atom(self, dtype: DType) -> Atom:
        return self.best_atom(self.zeros(dtype))

    def first_point(self, dtype: DType) -> Tree:
        start = self.start(dtype)
        return self.expand(self.first_atom(dtype)) if start is None else start

    def inner_point(self, dtype: DType) -> Tree:
        """A point off the boundary, for an objective that explodes there. None if unknown."""
        return None

    def smallest_point(self, dtype: DType) -> Tree:
        """A point near the origin, where the default start can be far from it. Else None."""
        return None

    def best_atom(self, g: Tree) -> Atom:
        """``lmo(g)`` as an atom."""
        # Any point is right at g = 0, where an oracle that normalises g would return NaN.
        flat = trees.total(jax.tree.map(jnp.count_nonzero, g)) == 0
        point = self.lmo(jax.tree.map(lambda u: jnp.where(flat, 1, u), g))
        inputs.require(
            trees.shapes(point) == trees.shapes(g),
            f"lmo returned shape {trees.shapes(point)}, but the set's shape is {self.shape}.",
        )
        return jax.tree.map(lambda u, like: jnp.asarray(u, like.dtype), point, g)

    def best_atom_near(self, g: Tree, near: Atom) -> Atom:
        return self.oracle_near(g, near)[0]

    def oracle(self, g: Tree) -> tuple[Atom, Scalar]:
        """``best_atom(g)``, and what a certificate must add to the gap that the atom shows."""
        return self.best_atom(g), 0.0

    def oracle_near(self, g: Tree, near: Atom) -> tuple[Atom, Scalar]:
        """``oracle(g)``, for which some sets can go on from an earlier answer."""
        return self.oracle(g)

    def adapted(self, x: Tree) -> Tree:
        """A point of this set near ``x``, which was one of a like set. Else ``x`` itself."""
        return x

    def next_atoms(self, g: Tree, count: int) -> Atom:
        """A stack of up to ``count`` atoms nearly as good as the best. None if that is costly."""
        return None

    def expand(self, atom: Atom) -> Tree:
        """The point that an atom stands for."""
        return atom

    def same_atom(self, a: Atom, b: Atom) -> Array:
        """Whether two atoms are one, which an oracle can reach along different sums."""

        def same(u: Array, v: Array) -> Array:
            if not trees.is_float(u):
                return jnp.all(u == v)
            return jnp.all(jnp.abs(u - v) <= 4 * trees.epsilon(u) * jnp.max(jnp.abs(v)))

        return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(same, a, b))))

    def score(self, atom: Atom, g: Tree) -> Array:
        """``⟨g, atom⟩`` plus the atom's penalty."""
        point = self.expand(atom)
        return trees.dot(g, point) + self.penalty(point)

    def mix(self, atoms: Atom, weights: Array) -> Tree:
        """The weighted sum of a stack of atoms."""
        return trees.weighted_sum(weights, jax.vmap(self.expand)(atoms))

    def project_near(self, x: Tree, near: Tree) -> Tree:
        """``project(x)``, for which some sets can use a point that is near the answer."""
        return self.project(x)

    def prox_memory(self, dtype: DType) -> Tree:
        """What ``prox`` starts from the first time."""
        return None

    def prox(self, x: Tree, size: Array, near: Tree, memory: Tree) -> tuple[Tree, Tree]:
        """The point of the set that minimises ``size·penalty + ½‖· − x‖²``, and a new memory."""
        return self.project_near(x, near), memory

    def evened(self, metric: Tree) -> Tree:
        """A metric no smaller, and of the kind that ``scaled_prox`` takes."""
        return metric

    def scaled_prox(
        self, x: Tree, g: Tree, metric: Tree, near: Tree, memory: Tree
    ) -> tuple[Tree, Tree]:
        """``scaled_step`` for a run of steps, which may be inexact and keep a memory."""
        return self.scaled_step(x, g, metric), memory

    def penalty(self, x: Tree) -> Array:
        """The term that a lifted set adds to the objective."""
        return jnp.zeros((), trees.dtype_of(x))

    def dual_share(self, x: Tree, g: Tree, gap: Array) -> Array | None:
        """Under a penalty, an s in [0, 1] for which ``−s·g`` is among its subgradients at 0."""
        return None

    def reach(self, dtype: DType) -> Array | None:
        """A bound on the l2 norm of the points, if the set has a diameter."""
        if not self.offers("diameter"):
            return None
        point = self.expand(self.first_atom(dtype))
        return jnp.sqrt(trees.dot(point, point)) + self.diameter()


def known_to_contain(domain: Set, x: Tree) -> Array:
    """``contains(x)``, or False for a set that cannot tell."""
    return jnp.all(jnp.asarray(domain.contains(x) if domain.offers("contains") else False))


class AtomicSet(Set):
    """A set whose atoms are compact, and independent of its numbers."""

    atoms_follow_set: ClassVar[bool] = True

    def best_atom(self, g: Array) -> Atom:
        raise NotImplementedError

    def lmo(self, g: Numbers) -> Array:
        g = as_point(g)
        domain = trees.cast(self, g.dtype)
        return domain.expand(domain.best_atom(g))
