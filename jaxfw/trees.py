"""The pytree dataclass that everything here is made of, and arithmetic on pytrees."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Tree = Any
_SHORT = 16
_LONG = 4096
_GROUP = 256
_RUN = 8

# Options of ``array.at[...]`` for indices built here, whose checks would cost the most.
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
CLIPPED: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}


def static(**options: Any) -> Any:
    """Declare a field as a shape or a choice: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class _Declared:
    """Tells type checkers that subclasses are frozen dataclasses."""


class Node(_Declared):
    """A frozen dataclass registered with JAX.

    JAX rebuilds nodes from batched or placeholder leaves, so rebuilding skips ``__init__``.
    That leaves ``__init__`` free to convert and check what a user passes.
    """

    def __init_subclass__(cls) -> None:
        needs_init = "__init__" not in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=needs_init)(cls)
        fields = dataclasses.fields(cls)
        fixed = [f.name for f in fields if f.metadata.get("static") or f.name == "shape"]
        dynamic = [f.name for f in fields if f.name not in fixed]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, n) for n in dynamic], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Node) -> tuple[Iterable[Any], tuple[Any, ...]]:
            children, choices = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), choices

        def unflatten(choices: tuple[Any, ...], children: Iterable[Any]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + dynamic, (*choices, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in dataclasses.fields(self) if f.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _fill(self, **fields: Any) -> None:
        vars(self).update(fields)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not checked."""
        if unknown := changes.keys() - {f.name for f in dataclasses.fields(self)}:
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)}.")
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def total(terms: Tree) -> Array:
    """Add the leaves of a pytree together."""
    return functools.reduce(operator.add, jax.tree.leaves(terms))


def dot(a: Tree, b: Tree) -> Array:
    """The inner product of two pytrees."""

    def of_leaves(u: Array, v: Array) -> Array:
        # A long sum needs the accuracy of a tree of partial sums. A short one is a single kernel.
        return jnp.sum(u * v) if u.size > _LONG else matmul(u.ravel(), v.ravel())

    return total(jax.tree.map(of_leaves, a, b))


def dot_and_size(a: Tree, b: Tree) -> tuple[Array, Array]:
    """``dot(a, b)``, and the sum of its terms' magnitudes, which sets its rounding error."""

    def of_leaves(u: Array, v: Array) -> tuple[Array, ...]:
        if u.size <= _LONG or may_be_spread():
            return dot(u, v), dot(jnp.abs(u), jnp.abs(v))
        return fused([(u * v).ravel(), jnp.abs(u * v).ravel()])

    products, sizes = zip(*map(of_leaves, jax.tree.leaves(a), jax.tree.leaves(b)), strict=True)
    return total(products), total(sizes)


def fused(
    sums: Sequence[Array] = (), least: Sequence[Array] = (), most: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """Sums, then minima, then maxima along the last axis of arrays, in one kernel.

    On a CPU, XLA makes three or four kernels of each lone reduction, but leaves a joint one whole.
    Kernels dominate the time to compile a solver, and to run one on a small problem.
    """
    arrays = [*sums, *least, *most]
    kinds = [(lax.add, 0.0)] * len(sums) + [(lax.min, np.inf)] * len(least)
    kinds += [(lax.max, -np.inf)] * len(most)

    def merge(a: list[Array], b: list[Array]) -> list[Array]:
        return [kind(u, v) for (kind, _), u, v in zip(kinds, a, b, strict=True)]

    starts = [np.asarray(start, u.dtype) for u, (_, start) in zip(arrays, kinds, strict=True)]
    # Folding a long vector onto itself is vectorised, and keeps rounding from growing with it.
    while arrays[0].ndim == 1 and len(arrays[0]) > _LONG and not may_be_spread():
        even = len(arrays[0]) // _RUN * _RUN
        folded = lax.reduce([u[:even].reshape(_RUN, -1) for u in arrays], starts, merge, (0,))
        arrays = [jnp.append(head, u[even:]) for head, u in zip(folded, arrays, strict=True)]
    return tuple(lax.reduce(arrays, starts, merge, (arrays[0].ndim - 1,)))


def about_largest(sizes: Array) -> Array:
    """``argmax`` of a vector's magnitudes, but for their last bits."""
    return _packed(sizes, jnp.max)


def _packed(sizes: Array, pick: Any) -> Array:
    """With the index in its last bits, one integer finds both. On a CPU it is ten times as fast."""
    integer, mask = np.dtype(f"int{8 * sizes.dtype.itemsize}"), (1 << len(sizes).bit_length()) - 1
    keys = lax.bitcast_convert_type(jnp.abs(sizes), integer) & ~mask | lax.iota(integer, len(sizes))
    return (pick(keys) & mask).astype(jnp.int32)


def least(values: Array) -> Array:
    """``min`` of an array, which may miss a NaN. As integers a CPU finds it five times as fast."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")

    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    key = jnp.min(ordered(lax.bitcast_convert_type(values, integer)))
    return lax.bitcast_convert_type(ordered(key), values.dtype)


def argmin(values: Array) -> Array:
    """The first least entry of a vector."""
    if len(values) <= _SHORT:
        return lax.argmin(values, 0, jnp.int32)
    if len(values) <= _LONG:
        return _packed(values - least(values), jnp.min)
    groups = jnp.pad(values, (0, -len(values) % _GROUP), constant_values=np.inf).reshape(-1, _GROUP)
    group = lax.argmin(jnp.min(groups, axis=1), 0, jnp.int32)
    return group * _GROUP + lax.argmin(row(groups, group), 0, jnp.int32)


def norm(a: Tree) -> Array:
    return jnp.sqrt(dot(a, a))


def add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.add, a, b)


def subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def scale(factor: ArrayLike, a: Tree) -> Tree:
    return jax.tree.map(lambda u: factor * u, a)


def add_scaled(a: Tree, factor: ArrayLike, b: Tree) -> Tree:
    """``a + factor * b``."""
    return jax.tree.map(lambda u, v: u + factor * v, a, b)


def where(condition: ArrayLike, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def take(stack: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda u: u[index], stack)


def row(stack: Tree, index: Any, axis: int = 0) -> Tree:
    """``take`` for indices of at least 0, without their checks. One past the end is the last."""
    where = (*[slice(None)] * axis, index)
    return jax.tree.map(lambda u: jnp.asarray(u).at[where].get(**CLIPPED), stack)


def with_rows(stack: Tree, indices: Array, rows: Tree, axis: int = 0) -> Tree:
    """The stack with ``rows`` written at ``indices``. Those past the end are left out."""

    def write(u: Array, new: Array) -> Array:
        place = u.at[(*[slice(None)] * axis, indices)]
        return place.set(jnp.moveaxis(new, 0, axis), mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, stack, rows)


def matmul(a: Array, b: Array | np.ndarray) -> Array:
    """A product at full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision="highest")


def weighted_sum(weights: Array, stack: Tree) -> Tree:
    """Contract ``weights`` (k,) with the leading axis of every leaf."""
    return jax.tree.map(lambda u: jnp.tensordot(weights, u, 1, precision="highest"), stack)


def sum_rows(stack: Array) -> Array:
    """The sum over a long leading axis, in groups, so that rounding does not grow with it."""
    if may_be_spread():
        return jnp.sum(stack, axis=0)
    groups, rest = divmod(len(stack), _GROUP)

    def summed(rows: Array) -> Array:
        return weighted_sum(jnp.ones(len(rows), rows.dtype), rows)

    def of_group(group: Array) -> Array:
        return summed(lax.dynamic_slice_in_dim(stack, group * _GROUP, _GROUP))

    last = summed(stack[len(stack) - rest :])
    return last + sum_rows(lax.map(of_group, lax.iota(jnp.int32, groups))) if groups else last


def running_sum(values: Array) -> Array:
    """``cumsum`` of a vector. For many short ones, products are several times as fast on a CPU."""
    if len(values) > _RUN**2 * 4:
        return jnp.cumsum(values)
    runs = jnp.pad(values, (0, -len(values) % _RUN)).reshape(-1, _RUN)
    within = matmul(runs, np.tri(_RUN, dtype=values.dtype).T)
    before = matmul(within[:, -1], np.tri(len(runs), k=-1, dtype=values.dtype).T)
    return (within + before[:, None]).ravel()[: len(values)]


def inner_products(a: Tree, b: Tree) -> Array:
    """All inner products between two stacks of pytrees, (k, m)."""
    return total(
        jax.tree.map(lambda u, v: matmul(u.reshape(len(u), -1), v.reshape(len(v), -1).T), a, b)
    )


def is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating leaf the dtype, and leave the others."""
    return jax.tree.map(lambda u: jnp.asarray(u, dtype) if is_float(u) else u, tree)


def dtype_of(tree: Tree) -> Any:
    """The widest dtype among the floating leaves, or None without any."""
    dtypes = [u.dtype for u in jax.tree.leaves(tree) if is_float(u)]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=None)


def epsilon(tree: Tree) -> float:
    return float(jnp.finfo(dtype_of(tree)).eps)


def length(stack: Tree) -> int:
    return len(jax.tree.leaves(stack)[0])


def size(tree: Tree) -> int:
    return sum(math.prod(u.shape) for u in jax.tree.leaves(tree))


def nbytes(tree: Tree) -> int:
    arrays = (u for u in jax.tree.leaves(tree) if hasattr(u, "dtype"))
    return sum(math.prod(u.shape) * u.dtype.itemsize for u in arrays)


def shapes(tree: Tree) -> Tree:
    return jax.tree.map(jnp.shape, tree)


def may_be_spread() -> bool:
    """Whether traced arrays may be in pieces on devices, so that a slice would gather them."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual


def is_traced(tree: Tree) -> bool:
    return any(isinstance(u, jax.core.Tracer) for u in jax.tree.leaves(tree))
