"""A user's matrix, in whatever form, as one of ours."""

import sys
from typing import Any

import jax
import numpy as np

from jaxfw._core import inputs, trees
from jaxfw._numerics.matrices import centring
from jaxfw._numerics.matrices.base import Matrix
from jaxfw._numerics.matrices.dense import Dense
from jaxfw._numerics.matrices.slabs import cut_into_slabs
from jaxfw._numerics.matrices.sparse import Sparse


def as_scipy(value: Any, name: str) -> Any:
    """``value`` as a SciPy sparse matrix, or None if it is dense."""
    # Looking in sys.modules spares the import to those who have no such array.
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse and isinstance(value, jax_sparse.JAXSparse):
        return _from_jax_sparse(value, name)
    if hasattr(getattr(value, "sparse", None), "to_coo"):  # A pandas frame of sparse columns.
        filled = any(dtype.fill_value != 0 for dtype in value.dtypes)
        return None if filled else value.sparse.to_coo()
    scipy_sparse = sys.modules.get("scipy.sparse")
    return value if scipy_sparse and scipy_sparse.issparse(value) else None


def _from_jax_sparse(value: Any, name: str) -> Any:
    import scipy.sparse

    inputs.require(
        not trees.is_traced(value),
        f"{name} is a traced sparse array. Build the objective outside jit and pass it in.",
    )
    inputs.require(
        value.ndim == 2 and hasattr(value, "n_dense"), f"{name} must be a 2-D BCOO or BCSR array."
    )
    with jax.ensure_compile_time_eval():
        coo = value.to_bcoo() if hasattr(value, "to_bcoo") else value
        coo = coo.update_layout(n_batch=0, n_dense=0) if coo.n_batch or coo.n_dense else coo
    data, indices = np.asarray(coo.data), np.asarray(coo.indices)
    stored = (indices < value.shape).all(axis=1)  # Padding has indices out of bounds.
    return scipy.sparse.coo_array((data[stored], indices[stored].T), shape=value.shape)


def as_matrix(value: Any, name: str, centres: bool = False, weights: Any = None) -> Matrix:
    """Convert an array, a frame, or a SciPy or JAX sparse matrix. Sparse data stays sparse.

    ``centres`` says that the model has an intercept, which can absorb the columns' means.
    """
    if isinstance(value, Matrix):
        inputs.require(
            centres or value.centre is None,
            f"{name} was centred for a model with an intercept. Pass the data itself.",
        )
        return value
    sparse = as_scipy(value, name)
    array = inputs.as_numbers(value, name) if sparse is None else sparse
    inputs.require(
        array.ndim == 2 and 0 not in array.shape,
        f"{name} must be a matrix with at least one row and column, not shape {array.shape}.",
    )
    shape = (int(array.shape[0]), int(array.shape[1]))
    rows = centring.rows_by_weight(weights, shape[0]) if centres else None
    if sparse is None and centres:
        shifted, centre = centring.centred(array, name, None, rows)
        return Dense(shape, shifted, centre=centre)
    if sparse is None:
        return Dense(shape, inputs.as_floats(array, name))
    inputs.require(sparse.dtype.kind in "biuf", f"{name} must be real, not {sparse.dtype}.")
    dtype = inputs.float_dtype(sparse.dtype)
    # Small integers would wrap around when duplicates are summed.
    columns = (sparse.astype(dtype) if sparse.dtype.kind in "iu" else sparse).tocsc()
    if not columns.has_canonical_format:
        columns = columns.copy()
        columns.sum_duplicates()
    columns, centre = centring.centred_where_full(columns, rows) if centres else (columns, None)
    centre = None if centre is None else inputs.as_floats(centre, name, dtype)
    return Sparse(shape, *cut_into_slabs(columns, dtype, name), centre=centre)
