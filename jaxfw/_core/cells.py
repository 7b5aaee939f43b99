"""Reads and writes of single entries, for the scalar loops of a sequential routine.

XLA copies an array whose old value is read beside a write to it. So each trip of such a loop first
writes, then reads what the next trip needs, and carries that along as scalars. An entry may also be
read only to be written back changed.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

NAMES = ("read_cell", "write_cell")  # By which ``kernels`` knows the calls.


def _corner(array: Array, place: tuple[Array, ...]) -> list[Array]:
    # XLA clamps every index, and an unsigned one at only one end.
    zeros = [jnp.uint32(0)] * (array.ndim - len(place))
    return [*(u.astype(jnp.uint32) for u in place), *zeros]


@jax.jit
def read_cell(array: Array, *place: Array) -> Array:
    """``array[place]``, for indices of at least 0. One past the end is the last."""
    shape = array.shape[len(place) :]
    return lax.dynamic_slice(array, _corner(array, place), (1,) * len(place) + shape).reshape(shape)


@jax.jit
def write_cell(array: Array, value: Array, *place: Array) -> Array:
    """The array with ``value`` at ``place``."""
    value = lax.expand_dims(value, range(len(place)))
    return lax.dynamic_update_slice(array, value, _corner(array, place))
