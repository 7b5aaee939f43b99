"""Loops and branches whose cost follows what is in use, also under vmap."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core.aliases import Flag
from jaxfw._core.scheduling import by_platform
from jaxfw._core.trees import Tree, where


def ceil_div(count: Array, size: int) -> Array:
    """For counts of at least 0, which spares the sign handling of ``//``."""
    return lax.div(count + (size - 1), np.asarray(size, count.dtype))


@jax.custom_batching.custom_vmap
def shared_max(count: Array) -> Array:
    """``count``, or under vmap its maximum over the batch.

    A loop whose length the batch shares updates its buffers in place. Any other loop selects
    between the old and the new buffers at every iteration.
    """
    return count


@shared_max.def_vmap
def _shared_max_rule(_size: int, _batched: Any, count: Array) -> tuple[Array, bool]:
    return shared_max(jnp.max(count, axis=0)), False


def while_any(
    goes_on: Callable[[Tree], Array], iterate: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """``lax.while_loop`` for a ``iterate`` that leaves a finished instance as it is."""
    return lax.while_loop(lambda carry: shared_max(goes_on(carry)), iterate, start)


def loop(
    goes_on: Callable[..., Array], iterate: Callable[..., tuple], *start: Tree, shared: bool = False
) -> Any:
    """``lax.while_loop``, or if ``shared`` a ``while_any``, whose carry is passed as arguments."""
    run = while_any if shared else lax.while_loop
    return run(lambda carry: goes_on(*carry), lambda carry: tuple(iterate(*carry)), start)


def repeat(iterate: Callable[..., tuple], *start: Tree, shared: bool = False) -> Any:
    """A ``loop`` that runs at least once. ``iterate`` also returns whether to go on."""
    first = (*start, jnp.bool_(True))
    return loop(lambda *own: own[-1], lambda *own: iterate(*own[:-1]), *first, shared=shared)[:-1]


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """``compute()`` where ``condition`` holds. Under vmap it runs only if it must."""
    needed = shared_max(condition.astype(jnp.int32)) > 0
    return lax.cond(needed, lambda: where(condition, compute(), otherwise), lambda: otherwise)


def update_when(condition: Array, update: Callable[[Tree], Tree], old: Tree) -> Tree:
    """``when``, on a CPU as a loop that runs once or never. A branch would copy ``old``."""
    update = jax.jit(update)  # It is then traced only once.

    def iterate(index: Array, old: Tree) -> Tree:
        # Without the branch, XLA would lift the update out of the loop and always compute it.
        return lax.cond(index == 0, lambda: where(condition, update(old), old), lambda: old)

    return by_platform(
        lambda: lax.fori_loop(0, shared_max(condition.astype(jnp.int32)), iterate, old),
        lambda: when(condition, lambda: update(old), old),
    )


def branch(condition: Flag, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """``lax.cond``, which under vmap runs an arm only if some instance needs it."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_true))
    return when(condition, if_true, when(~condition, if_false, blank))


def at_least_size(
    compute: Callable[[int], Tree], used: Array, sizes: Sequence[int], capacity: int
) -> Tree:
    """``compute(size)`` at the least of ``sizes`` that covers ``used``, or else at ``capacity``.

    Shapes are fixed, yet on a CPU work that grows like the square or cube should follow what is in
    use. An accelerator takes the whole, as a choice would make its host wait.
    """
    if not sizes or (isinstance(used, np.integer) and used == capacity):
        return compute(capacity)

    def narrow() -> Tree:
        index = jnp.sum(shared_max(used) > jnp.array(sizes, jnp.int32))
        return lax.switch(index, [*(functools.partial(compute, size) for size in sizes), whole])

    whole = jax.jit(lambda: compute(capacity))  # It is then traced only once.
    return by_platform(narrow, whole)


def on_leading(compute: Callable[[int], Array], used: Array, capacity: int) -> Array:
    """``at_least_size`` for an array with an axis or two over atoms, padded to ``capacity``."""
    sizes = [size for size in (32, 64, 96, 256) if size < capacity]
    if capacity > 512:  # A capacity that has grown is not mostly empty.
        sizes = [capacity * quarters // 4 for quarters in (2, 3)]

    def padded(size: int) -> Array:
        return jnp.pad(compute(size), (0, capacity - size)) if size < capacity else compute(size)

    return at_least_size(padded, used, sizes, capacity)
