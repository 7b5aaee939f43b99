"""Steps that end exactly on a bound, for sets whose faces are entries at their bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import reductions, trees


def _reach(x: Array, direction: Array, lower: Any, upper: Any) -> Array:
    room = jnp.where(direction < 0, x - lower, upper - x)
    return jnp.where(direction == 0, jnp.inf, jnp.maximum(room, 0) / jnp.abs(direction))


def movable(x: Array, g: Array, lower: Any, upper: Any, negligible: Any, summed: bool) -> Array:
    """The entries off their bounds, less those so near one that it is worth ``negligible`` in all.

    Crumbs would otherwise cut every step short, and each such step makes new ones. Where the
    entries have a fixed sum, only the differences in ``g`` count.
    """
    room = jnp.minimum(x - lower, upper - x).ravel()
    free, g = room > 0, g.ravel()
    count, low, high = reductions.fused(
        sums=[free.astype(x.dtype)],
        least=[jnp.where(free, g, jnp.inf)],
        most=[jnp.where(free, g, -jnp.inf)],
    )
    worth = room * (high - low if summed else jnp.abs(g))
    return (free & (worth * count >= negligible)).reshape(x.shape)


def at_least(scores: Array, allowed: Array) -> Array:
    """1 at the least of the allowed scores, and 0 elsewhere."""
    best = jnp.argmin(jnp.where(allowed, scores, jnp.inf))
    return jax.nn.one_hot(best, scores.size, dtype=scores.dtype).reshape(scores.shape)


def longest_step(x: Array, direction: Array, lower: Any, upper: Any) -> Array:
    return reductions.least(_reach(x, direction, lower, upper))


def stepped(x: Array, direction: Array, size: Array, lower: Any, upper: Any) -> Array:
    """``x + size·direction``. Entries that it brings to a bound get there exactly."""
    arrives = _reach(x, direction, lower, upper) <= size * (1 + 4 * trees.epsilon(x))
    inside = jnp.clip(x + size * direction, lower, upper)
    return jnp.where(arrives, jnp.where(direction < 0, lower, upper), inside)
