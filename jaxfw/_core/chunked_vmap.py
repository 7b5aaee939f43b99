"""Under vmap on a CPU, run the instances a chunk at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import closures, trees
from jaxfw._core.trees import Tree

_CACHE_BYTES = 128 << 10  # Of a chunk's own arrays, which then fit a core's cache.
_LARGE_BYTES = 256 << 10  # Of an instance, whose kernels are then long enough by themselves.
_FEWEST, _MOST = 16, 256  # Instances: enough to vectorise, and few to wait for the slowest.

Flat = Callable[[Sequence[Array]], Tree]


def in_chunks(compute: Callable[[], Tree], fewest: int = _FEWEST, together: bool = True) -> Tree:
    """``compute()``, without derivatives.

    A chunk stays in the cache, and waits only for its own slowest instance. Instances that are
    large, or not to run ``together``, go one at a time, and so take only their own branches.
    """
    function, arrays = closures.hoisted(compute)
    chunked = jax.custom_batching.custom_vmap(function)

    @chunked.def_vmap
    def over_batch(size: int, batched: Any, arrays: Sequence[Array]) -> tuple[Tree, Tree]:
        owns = batched[0]
        own = trees.nbytes([u for u, is_own in zip(arrays, owns, strict=True) if is_own])
        each, shared = own // max(size, 1), trees.nbytes(arrays) - own
        if jax.default_backend() != "cpu" or trees.may_be_sharded():
            out = _at_once(function, owns)(arrays)
        elif not together or each > max(_LARGE_BYTES, shared):
            out = _in_turn(chunked, arrays, owns)
        else:
            single = [
                jax.ShapeDtypeStruct(u.shape[n:], u.dtype)
                for u, n in zip(arrays, owns, strict=True)
            ]
            shapes = jax.eval_shape(function, single)
            # Shared data is read once for each chunk, so much of it asks for long ones.
            fitting = max(_CACHE_BYTES, shared) // (each + trees.nbytes(shapes))
            out = _map(function, arrays, owns, shapes, size, int(np.clip(fitting, fewest, _MOST)))
        return out, jax.tree.map(lambda _: True, out)

    return chunked(lax.stop_gradient(arrays))


def _at_once(function: Flat, owns: Sequence[bool]) -> Flat:
    return jax.vmap(function, ([0 if own else None for own in owns],))


def _in_turn(function: Flat, arrays: Sequence[Array], owns: Sequence[bool]) -> Tree:
    def of_instance(rows: Sequence[Array | None]) -> Tree:
        return function([u if row is None else row for u, row in zip(arrays, rows, strict=True)])

    return lax.map(of_instance, [u if own else None for u, own in zip(arrays, owns, strict=True)])


def _map(
    function: Flat,
    arrays: Sequence[Array],
    owns: Sequence[bool],
    shapes: Tree,
    size: int,
    length: int,
) -> Tree:
    whole, pairs = _at_once(function, owns), list(zip(arrays, owns, strict=True))
    if size < 2 * length:
        return whole(arrays)

    def add_chunk(index: Array, out: Tree) -> Tree:
        start = jnp.minimum(index * length, size - length)  # The last overlaps the one before.
        chunk = [lax.dynamic_slice_in_dim(u, start, length) if is_own else u for u, is_own in pairs]
        return jax.tree.map(
            lambda u, new: lax.dynamic_update_slice_in_dim(u, new, start, 0), out, whole(chunk)
        )

    empty = jax.tree.map(lambda u: jnp.zeros((size, *u.shape), u.dtype), shapes)
    return lax.fori_loop(0, -(-size // length), add_chunk, empty)
