"""Cut a sparse matrix's columns or rows into slabs of a fixed length."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfw._core import UNCHECKED, DType, control, inputs, trees

SLAB = 8  # About one vector register. Longer slabs would mostly hold padding.
# Entry k is a mask of k places, as one word. Filling through a mask is faster than by indices.
_FIRST_OF_EIGHT = np.tri(SLAB + 1, SLAB, -1, bool).view(np.uint64).ravel()

Layout = tuple[Array, Array, Array, Array]  # Values, inner indices, owners and first slabs.


def slab_sums(values: Array, indices: Array, vector: Array) -> Array:
    # Written out, the sum fuses with the gather. A reduction would store every term.
    terms = values * vector.at[indices].get(**UNCHECKED)
    return trees.total([terms[:, i] for i in range(SLAB)])


def round_up(count: int) -> int:
    """At most an eighth more than ``count``, from few enough sizes that they recur."""
    unit = max(64, 1 << max(0, count.bit_length() - 4))
    return max(1, -(-count // unit)) * unit


def cut_into_slabs(compressed: Any, dtype: DType, name: str) -> Layout:
    """Lay out a SciPy CSC or CSR matrix."""
    lengths = np.diff(compressed.indptr)
    counts = (lengths + (SLAB - 1)) // SLAB
    starts = np.cumulative_sum(counts, dtype=np.int32, include_initial=True)
    slabs = round_up(int(starts[-1]))
    filled = np.zeros(slabs, np.uint8)
    filled[: starts[-1]] = SLAB
    used = np.flatnonzero(lengths)
    filled[starts[used + 1] - 1] = (lengths[used] - 1) % SLAB + 1
    stored = _FIRST_OF_EIGHT[filled].view(bool)

    def spread(entries: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        out = inputs.aligned_empty((slabs, SLAB), dtype)
        out.fill(0)
        with np.errstate(over="ignore"):
            out.ravel()[stored] = entries[: compressed.indptr[-1]]
        return out

    values = spread(compressed.data, dtype)
    inputs.require(np.isfinite(values).all(), inputs.not_finite(name, dtype))
    counts[-1] += slabs - starts[-1]  # The last column owns the padding.
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return inputs.to_device((values, spread(compressed.indices, np.int32), owners, starts))


def transpose_on_host(shape: tuple[int, int], columns: Layout) -> Layout:
    import scipy.sparse

    values, rows, _, starts = map(np.asarray, columns)
    stored = SLAB * int(starts[-1])
    parts = (values.ravel()[:stored], rows.ravel()[:stored], SLAB * starts.astype(np.int64))
    by_rows = scipy.sparse.csc_array(parts, shape=shape).tocsr()
    by_rows.eliminate_zeros()
    return cut_into_slabs(by_rows, values.dtype, "A")


def transpose_traced(shape: tuple[int, int], columns: Layout) -> Layout:
    """The same under jit, by a sort, and with room for the worst padding."""
    values, rows, owners, _ = columns
    n = shape[0]
    slabs = round_up(len(values) + n)
    rows = jnp.where(values != 0, rows, n).ravel()
    order = jnp.argsort(rows)
    rows = rows[order]
    firsts = jnp.searchsorted(rows, jnp.arange(n + 1, dtype=jnp.int32))
    starts = jnp.cumulative_sum(
        control.ceil_div(jnp.diff(firsts), SLAB), dtype=jnp.int32, include_initial=True
    )
    places = SLAB * starts[rows] + jnp.arange(len(rows), dtype=jnp.int32) - firsts[rows]

    def spread(entries: Array) -> Array:
        out = jnp.zeros(slabs * SLAB, entries.dtype)
        return out.at[places].set(entries.ravel()[order], mode="drop").reshape(slabs, SLAB)

    row_of = jnp.searchsorted(starts[1:-1], jnp.arange(slabs, dtype=jnp.int32), side="right")
    return spread(values), spread(jnp.repeat(owners, SLAB)), row_of, starts
