"""Sums and extremes, in the forms that XLA runs fast on a CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core.scheduling import by_float64, by_platform
from jaxfw._core.trees import LONG, Tree, dot, matmul, may_be_sharded, row, total, weighted_sum

_SHORT = 16  # Entries, up to which a plain argmin is as fast.
_GROUP = 256  # Entries that one vectorised reduction takes.
_RUN = 8  # About the floats in a vector register.
_GROUP_OF_SCORES = 16  # Scores in a group, of which top_k first sees only the best.


def reduce_together(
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

    def folded(arrays: list[Array]) -> tuple[Array, ...]:
        """Folding a long vector onto itself is vectorised, and keeps rounding from growing."""
        while len(arrays[0]) > LONG:
            even = len(arrays[0]) // _RUN * _RUN
            heads = lax.reduce([u[:even].reshape(_RUN, -1) for u in arrays], starts, merge, (0,))
            arrays = [jnp.append(head, u[even:]) for head, u in zip(heads, arrays, strict=True)]
        return tuple(lax.reduce(arrays, starts, merge, (0,)))

    if arrays[0].ndim > 1 or len(arrays[0]) <= LONG or may_be_sharded():
        return tuple(lax.reduce(arrays, starts, merge, (arrays[0].ndim - 1,)))

    def plain() -> tuple[Array, ...]:
        totals = (jnp.sum(u, dtype=u.dtype) for u in sums)
        return (*totals, *map(jnp.min, least), *map(jnp.max, most))

    return by_platform(lambda: folded(arrays), plain)


def dot_and_size(a: Tree, b: Tree) -> tuple[Array, Array]:
    """``dot(a, b)``, and the sum of its terms' magnitudes, which sets its rounding error."""

    def of_leaves(u: Array, v: Array) -> tuple[Array, ...]:
        if u.size <= LONG or may_be_sharded():
            return dot(u, v), dot(jnp.abs(u), jnp.abs(v))
        return reduce_together([(u * v).ravel(), jnp.abs(u * v).ravel()])

    products, sizes = zip(*map(of_leaves, jax.tree.leaves(a), jax.tree.leaves(b)), strict=True)
    return total(products), total(sizes)


def any_of(flags: Array) -> Array:
    """One kernel on a CPU, where ``jnp.any`` is four."""
    return dot(flags.astype(jnp.float32), flags.astype(jnp.float32)) > 0


def past_last(flags: Array) -> Array:
    """The length of a vector up to its last flag."""
    return jnp.max(jnp.where(flags, lax.iota(jnp.int32, len(flags)) + 1, 0))


def about_largest(sizes: Array) -> Array:
    """``argmax`` of a vector's magnitudes, but for their last bits."""
    return _packed(sizes, jnp.max)[0]


def about_largest_and_size(sizes: Array) -> tuple[Array, Array]:
    """The same, with about that magnitude. It spares storing the vector."""
    return _packed(sizes, jnp.max)


def _packed(sizes: Array, pick: Any) -> tuple[Array, Array]:
    """With the index in its last bits, one integer finds both. On a CPU it is ten times as fast."""
    integer, mask = np.dtype(f"int{8 * sizes.dtype.itemsize}"), (1 << len(sizes).bit_length()) - 1

    def by_bits(sizes: Array) -> tuple[Array, Array]:
        places = lax.iota(integer, len(sizes))
        key = pick(lax.bitcast_convert_type(sizes, integer) & ~mask | places)
        return (key & mask).astype(jnp.int32), lax.bitcast_convert_type(key & ~mask, sizes.dtype)

    def plain(sizes: Array) -> tuple[Array, Array]:
        return (lax.argmax if pick is jnp.max else lax.argmin)(sizes, 0, jnp.int32), pick(sizes)

    return _on_bits(by_bits, plain, jnp.abs(sizes))


def _on_bits(by_bits: Callable[[Array], Tree], plain: Callable[[Array], Tree], u: Array) -> Tree:
    if u.dtype.itemsize < 8:
        return by_bits(u)
    return by_float64(lambda: by_bits(u), lambda: plain(u))


def least(values: Array) -> Array:
    """``min`` of an array, which may miss a NaN. As integers a CPU finds it five times as fast."""
    return _on_bits(_least_bits, jnp.min, values)


def _least_bits(values: Array) -> Array:
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")

    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    key = jnp.min(ordered(lax.bitcast_convert_type(values, integer)))
    return lax.bitcast_convert_type(ordered(key), values.dtype)


def argmin(values: Array) -> Array:
    """The first least entry of a vector."""
    plain = functools.partial(lax.argmin, values, 0, jnp.int32)
    return plain() if len(values) <= _SHORT else by_platform(lambda: _argmin(values), plain)


def _argmin(values: Array) -> Array:
    if len(values) <= LONG:
        return _packed(values - least(values), jnp.min)[0]
    groups = jnp.pad(values, (0, -len(values) % _GROUP), constant_values=np.inf).reshape(-1, _GROUP)
    group = lax.argmin(jnp.min(groups, axis=1), 0, jnp.int32)
    return group * _GROUP + lax.argmin(row(groups, group), 0, jnp.int32)


def largest(scores: Array, count: int) -> Array:
    """The indices of the largest scores, best first, with ties at float32's precision."""
    scores = scores.astype(jnp.float32)  # On a CPU, top_k sorts everything in any other dtype.
    if len(scores) < 4 * _GROUP_OF_SCORES * count:
        return lax.top_k(scores, count)[1]
    # The best scores are in the groups with the largest maxima.
    groups = len(scores) // _GROUP_OF_SCORES
    firsts = groups * np.arange(_GROUP_OF_SCORES, dtype=np.int32)
    maxima = functools.reduce(jnp.maximum, [scores[first : first + groups] for first in firsts])
    candidates = jnp.append(
        firsts[:, None] + lax.top_k(maxima, count)[1][None],
        np.arange(_GROUP_OF_SCORES * groups, len(scores), dtype=np.int32),
    )
    return row(candidates, lax.top_k(row(scores, candidates), count)[1])


def sum_rows(stack: Array) -> Array:
    """The sum over a long leading axis, in groups, so that rounding does not grow with it."""
    if may_be_sharded():
        return jnp.sum(stack, axis=0)
    return by_platform(lambda: _sum_in_groups(stack), lambda: jnp.sum(stack, axis=0))


def _sum_in_groups(stack: Array) -> Array:
    groups, rest = divmod(len(stack), _GROUP)

    def summed(rows: Array) -> Array:
        return weighted_sum(jnp.ones(len(rows), rows.dtype), rows)

    def of_group(group: Array) -> Array:
        return summed(lax.dynamic_slice_in_dim(stack, group * _GROUP, _GROUP))

    last = summed(stack[len(stack) - rest :])
    if not groups:
        return last
    return last + _sum_in_groups(lax.map(of_group, lax.iota(jnp.int32, groups)))


def running_sum(values: Array) -> Array:
    """``cumsum`` of a vector. For many short ones, products are several times as fast on a CPU."""
    if len(values) > _RUN**2 * 4:
        return jnp.cumsum(values)
    runs = jnp.pad(values, (0, -len(values) % _RUN)).reshape(-1, _RUN)
    within = matmul(runs, np.tri(_RUN, dtype=values.dtype).T)
    before = matmul(within[:, -1], np.tri(len(runs), k=-1, dtype=values.dtype).T)
    return (within + before[:, None]).ravel()[: len(values)]
