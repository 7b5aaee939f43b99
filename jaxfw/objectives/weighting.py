"""Weights for the rows of a sum."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import inputs
from jaxfw._core.aliases import DType, Numbers


def as_row_weights(weights: Numbers, n: int, each: str, dtype: DType | None) -> Array:
    """(n,) weights whose mean is 1. Bad ones that are traced come back negative or NaN."""
    given = inputs.shaped_as_vector(weights, "weights", n, each)
    dtype = inputs.float_dtype(given.dtype) if dtype is None else dtype
    if not (known := inputs.concrete(given)):
        given = jnp.asarray(given, dtype)
        given /= lax.stop_gradient(jnp.max(jnp.abs(given)))
        return given / jnp.mean(jnp.abs(given))
    return inputs.as_floats(checked_weights(known[0], "weights"), "weights", dtype)


def checked_weights(given: np.ndarray, name: str) -> np.ndarray:
    """The same on the host, in float64."""
    own = given.astype(np.float64)
    inputs.require(np.isfinite(own).all(), f"{name} has NaN or infinite entries. Use 0 for those.")
    inputs.require(own.min() >= 0, f"{name} has negative entries. Use 0 to leave a row out.")
    inputs.require(own.any(), f"{name} is all zero. Give some row a positive weight.")
    own /= own.max()
    return own / own.mean()


def are_valid(weights: Array | None) -> Array | bool:
    return True if weights is None else jnp.all(weights >= 0)


def weighed(weights: Array | None, terms: Array) -> Array:
    """A row without weight counts for nothing, even if its term has overflowed."""
    if weights is None:
        return terms
    return weights * jnp.where((weights != 0) | jnp.isfinite(terms), terms, 0)
