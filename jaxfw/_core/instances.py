"""The ways in which the instances of a vmap can run: at once, in turn, or a chunk at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import jaxprs
from jaxfw._core.kernels import Flat

Owners = tuple[bool, ...]  # For one vmap, which of the arrays each instance has its own of.
Levels = tuple[Owners, ...]  # The outermost vmap comes first.


def over(jaxpr: Any, levels: Levels, schedule: Callable[[Flat, Owners], Flat]) -> Flat:
    one: Flat = functools.partial(jaxprs.evaluate, jaxpr)
    return functools.reduce(schedule, reversed(levels), one)


def at_once(function: Flat, owners: Owners) -> Flat:
    return jax.vmap(function, tuple(0 if own else None for own in owners))


def in_turn(function: Flat, owners: Owners) -> Flat:
    def of_all(*arrays: Array) -> Sequence[Array]:
        def of_instance(rows: Sequence[Array | None]) -> Sequence[Array]:
            return function(
                *(u if row is None else row for u, row in zip(arrays, rows, strict=True))
            )

        return lax.map(
            of_instance, [u if own else None for u, own in zip(arrays, owners, strict=True)]
        )

    return of_all


def in_chunks(of_chunk: Flat, owners: Owners, longest: int) -> Flat:
    """A chunk stays in the cache. Under plain vmap it waits only for its own slowest instance."""

    def of_all(*arrays: Array) -> Sequence[Array]:
        pairs = list(zip(arrays, owners, strict=True))
        size = next(len(u) for u, own in pairs if own)
        if size <= longest:
            return of_chunk(*arrays)
        count = -(-size // longest)
        length, traced = -(-size // count), jax.jit(of_chunk)

        def chunk_from(start: Array) -> list[Array]:
            return [lax.dynamic_slice_in_dim(u, start, length) if own else u for u, own in pairs]

        def add_chunk(index: Array, outputs: list[Array]) -> list[Array]:
            start = jnp.minimum(index * length, size - length)  # The last overlaps the one before.
            new = zip(outputs, traced(*chunk_from(start)), strict=True)
            return [lax.dynamic_update_slice_in_dim(u, rows, start, 0) for u, rows in new]

        shapes = jax.eval_shape(traced, *jax.eval_shape(chunk_from, 0))
        blanks = [jnp.zeros((size, *u.shape[1:]), u.dtype) for u in shapes]
        return lax.fori_loop(0, count, add_chunk, blanks)

    return of_all


def sharing(function: Callable[[Any, Any], Any], given: Any, shapes: Any) -> int:
    """How many instances of the innermost vmap have one ``function(given, ·)``, or else 0.

    A vmap outside a jit, or outside a loop, cannot be seen from within it.
    """
    seen: list[tuple[int, Any]] = []
    probe = jax.custom_batching.custom_vmap(lambda _: ())

    @probe.def_vmap
    def note(size: int, are_batched: Any, _: Any) -> tuple:
        seen.append((size, are_batched[0]))
        return (), ()

    leaves, structure = jax.tree.flatten(given)
    probe(lax.stop_gradient(leaves))
    if not seen:
        return 0
    (size, owners), forms = seen[0], map(jax.typeof, leaves)
    batch = [
        jax.ShapeDtypeStruct((size,) * own + u.shape, u.dtype)
        for u, own in zip(forms, owners, strict=True)
    ]
    axes = [0 if own else None for own in owners]
    try:
        of_leaves = jax.vmap(
            lambda u, v: function(jax.tree.unflatten(structure, u), v), (axes, None), None
        )
        jax.eval_shape(of_leaves, batch, shapes)
    except ValueError:  # Its result is batched.
        return 0
    return size
