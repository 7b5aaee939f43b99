"""Floats that cross to a callback and back, whose thread cannot see a ``jax.enable_x64`` block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core.aliases import DType
from jaxfw._core.scheduling import by_float64


class Wire(NamedTuple):
    """The form in which floats cross, and the way into it and out of it on each side."""

    pack: Callable[[Array], Array]
    unpack: Callable[[Array], Array]
    pack_on_host: Callable[[np.ndarray], np.ndarray]
    unpack_on_host: Callable[[np.ndarray], np.ndarray]


def _as_pair(u: Any) -> Any:
    """A float64 as two float32 that add up to it, to the 48 bits that a TPU keeps."""
    numpy = np if isinstance(u, np.ndarray) else jnp
    # XLA may skip a rounding that it can see through.
    high = u.astype(np.float32) if numpy is np else lax.optimization_barrier(u.astype(np.float32))
    rounded = numpy.where(numpy.isfinite(high), high, 0).astype(u.dtype)
    low = numpy.where(numpy.isfinite(high), u - rounded, 0)
    return numpy.stack([high, low.astype(np.float32)], axis=-1)


def _from_pair(pairs: Any) -> Any:
    return pairs.astype(np.float64).sum(axis=-1)


PLAIN = Wire(*[lambda u: u] * 4)
PAIRS = Wire(_as_pair, _from_pair, _as_pair, _from_pair)
BYTES = Wire(
    lambda u: lax.bitcast_convert_type(u, jnp.uint8),
    lambda u: lax.bitcast_convert_type(u, jnp.float64),
    lambda u: u[..., None].view(np.uint8),
    lambda u: u.view(np.float64)[..., 0],
)


def crossing(dtype: DType, call: Callable[[Wire], Array]) -> Array:
    """``call`` of the wire that keeps all digits of the dtype on this platform."""
    if dtype.itemsize < 8:
        return call(PLAIN)
    return by_float64(lambda: call(BYTES), lambda: call(PAIRS))
