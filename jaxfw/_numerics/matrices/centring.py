"""Take the columns' means out of a matrix whose model has an intercept.

The intercept absorbs them, so the problem stays the same. Left in, a column of years or Unix times
would lose its digits to cancellation in every product.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._core import DType, compiling, inputs, trees

_SAMPLED_ROWS = 1024  # Any shift near the mean will do, and so costs no pass over the data.

Rows = np.ndarray | None  # Those to take the mean of. None is an even sample of all.


def _sample(array: Any) -> Any:
    return array[:: -(-len(array) // _SAMPLED_ROWS)]


def rows_by_weight(weights: Any, n: int) -> Rows:
    """A sample whose mean is about the weighted one. A row without weight may hold anything.

    Traced weights are not used, as under vmap each instance would get a copy of the matrix.
    """
    if weights is None:
        return None
    known = inputs.concrete(inputs.shaped_as_vector(weights, "weights", n, "row of A"))
    if not known or not 0 < (most := known[0].max()) < np.inf or not 0 <= known[0].min() < most:
        return None
    totals, count = np.cumsum(known[0] / np.float64(most)), min(n, _SAMPLED_ROWS)
    return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


def centre_of(array: Any, rows: Rows = None) -> Any:
    """About the mean along the first axis. It is exact for a constant, which then becomes 0."""
    sample = _sample(array) if rows is None else array[rows]
    if isinstance(array, jax.Array):
        sample = jax.lax.stop_gradient(sample.astype(inputs.float_dtype(array.dtype)))
    else:
        sample = sample.astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        return sample[0] + (sample - sample[:1]).mean(axis=0)


def centred(
    array: Any, name: str, dtype: DType | None = None, rows: Rows = None
) -> tuple[Any, Any]:
    """A dense array less its centre, and that. It is rounded to ``dtype`` only afterwards."""
    dtype = inputs.float_dtype(array.dtype) if dtype is None else dtype
    if not isinstance(array, jax.Array):
        centre = centre_of(array, rows)
        centre = centre.astype(dtype) if array.dtype == dtype else centre
        return inputs.as_floats(array, name, dtype, centre), inputs.as_floats(centre, name, dtype)
    if trees.is_traced(array):
        return _centred_on_device(array, dtype, rows)
    with jax.ensure_compile_time_eval():
        shifted, centre = _centred_on_device(array, dtype, rows)
    return inputs.as_floats(shifted, name, dtype), centre


@functools.partial(compiling.jit, static_argnums=(1,))
def _centred_on_device(array: Any, dtype: DType, rows: Rows) -> tuple[Any, Any]:
    centre = centre_of(array, rows)
    return jnp.asarray(array.astype(centre.dtype) - centre[None], dtype), centre.astype(dtype)


def centred_where_full(columns: Any, rows: Rows = None) -> tuple[Any, np.ndarray | None]:
    """A CSC matrix with those columns centred that are over half full, and the means taken out.

    In any other the mean is below the spread, so it does no harm.
    """
    from scipy import sparse

    (n, p), means = columns.shape, np.zeros(columns.shape[1])
    full = np.flatnonzero(2 * np.diff(columns.indptr) > n)
    if not len(full):
        return columns, None
    means[full] = centre_of(columns[:, full].toarray(), rows)
    starts = n * np.searchsorted(full, np.arange(p + 1))
    entries = (np.repeat(means[full], n), np.tile(np.arange(n), len(full)), starts)
    return (columns - sparse.csc_array(entries, shape=(n, p))).tocsc(), means
