"""Step sizes for very many blocks, found for all of them at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import trees
from jaxfw._parts.line_search import best_step

_ITERATIONS = 16  # On road networks, these gain more than an exact step for each block in turn.

Times = Callable[[Array], Array]


def steps_at_once(
    times: Times, bound_times: Times, slopes: Array, curvatures: Array, limits: Array
) -> Array:
    """Accelerated projected steps on ``⟨slopes, γ⟩ + ½ γᵀHγ`` over ``0 <= γ <= limits``.

    The metric bounds H by its row sums, weighted by the step that each block would take alone. So
    blocks that would move in the same direction share the way. The result never raises the model.

    Args:
        times: the product with H.
        bound_times: the product with a symmetric matrix whose entries are at least ``|H|``.
        slopes, curvatures, limits: (B,), with H's diagonal as the second.
    """
    alone = best_step(slopes, curvatures, limits)
    moves = alone > 0
    metric = bound_times(alone) / jnp.where(moves, alone, 1)
    limits = jnp.where(moves, limits, 0)

    def iterate(count: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, before = pair
        age = count.astype(sizes.dtype)
        ahead = sizes + age / (age + 3) * (sizes - before)
        return best_step(slopes + times(ahead) - metric * ahead, metric, limits), sizes

    zeros = jnp.zeros_like(slopes)
    sizes, _ = lax.fori_loop(jnp.int32(0), jnp.int32(_ITERATIONS), iterate, (zeros, zeros))
    one = jnp.ones((), sizes.dtype)
    return sizes * best_step(trees.dot(slopes, sizes), trees.dot(sizes, times(sizes)), one)
