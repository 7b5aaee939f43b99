"""Which blocks a step moves. ``N`` stands for none, where a step has fewer than B."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._parts.sampling import shuffled

ORDERS = ("uniform", "shuffled", "gap", "sequential")
_EVEN_SHARE = 0.2  # Of the visits, so that a block whose gap was once small is seen again.


def uniform(key: Array, size: int, count: int) -> Array:
    """A subset drawn afresh, as in the papers."""
    if size == 1:
        return jax.random.randint(key, (1,), 0, count, jnp.int32)
    return shuffled(key, jnp.arange(size, dtype=jnp.int32), count)


def sequential(position: Array, size: int, count: int) -> Array:
    """The blocks of a pass's step, in their own order."""
    return jnp.minimum(size * position + jnp.arange(size, dtype=jnp.int32), count)


def plan(order: str, key: Array, gaps: Array, size: int) -> Array:
    """The blocks of every step of a pass, (steps, size). Its O(N) cost is spread over them."""
    count = len(gaps)
    visits = -(-count // size) * size
    place_key, phase_key = jax.random.split(key)
    places = shuffled(place_key, jnp.arange(visits, dtype=jnp.int32), visits).reshape(-1, size)
    if order == "shuffled":
        return jnp.minimum(places, count)

    # Evenly spaced marks on the summed gaps give each block its share of visits to within one.
    mean = jnp.mean(gaps)
    shares = _EVEN_SHARE + (1 - _EVEN_SHARE) * jnp.where(mean > 0, gaps / mean, 1)
    ends = jnp.cumsum(shares) * (visits / jnp.sum(shares))
    marks = (ends[:-1] + jax.random.uniform(phase_key, (), gaps.dtype)).astype(jnp.int32)
    owners = jnp.cumsum(jnp.zeros(visits, jnp.int32).at[marks].add(1, mode="drop"), dtype=jnp.int32)
    return owners[places]


def without_repeats(chosen: Array, count: int) -> Array:
    repeated = jnp.any(jnp.tril(chosen[:, None] == chosen[None], -1), axis=1)
    return jnp.where(repeated, count, chosen)
