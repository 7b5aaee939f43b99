"""Dense and sparse matrices behind one interface, each laid out for XLA."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw import inputs, trees
from jaxfw.trees import Node, matmul, static

# Indices built here are in bounds, and the checks would cost as much as the products.
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
SLAB = 8
_SLABS_PER_TURN = 512
_CACHE_BYTES = 6 << 20
_ROWS_PER_SAMPLE = 8192

Residual = Callable[[Array, Any], Array]


class Axes(Node):
    """k multiples of unit vectors: the i-th is ``lengths[i]`` at flat position ``indices[i]``."""

    indices: Array
    lengths: Array

    def dense(self, like: Array) -> Array:
        """The vectors written out, (k, *like.shape)."""
        hits = self.indices[:, None] == jnp.arange(like.size, dtype=self.indices.dtype)
        return jnp.where(hits, self.lengths[:, None], 0).reshape(-1, *like.shape)

    def inner_products(self) -> Array:
        same = self.indices[:, None] == self.indices
        return jnp.where(same, self.lengths[:, None] * self.lengths, 0)


Directions = Any  # Axes, or a stack of points.


class Sample(Node):
    """Which rows an approximate product reads: ``parts`` interleaved parts, from ``first`` on."""

    first: Array
    parts: Array


class Matrix(Node):
    """An (n, p) linear operator."""

    shape: tuple[int, int] = static()

    def matvec(self, x: Array) -> Array:
        """``A @ x``."""
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        """``r @ A``."""
        raise NotImplementedError

    def matvec_axes(self, axes: Axes) -> Array:
        """``A`` times the sum of ``axes``, reading only their columns."""
        raise NotImplementedError

    def images(self, directions: Directions) -> Array:
        """``A`` times each of k directions, (k, n)."""
        raise NotImplementedError

    def row_norms_squared(self) -> Array:
        raise NotImplementedError

    def sweep(self, x: Array, residual: Residual, y: Any) -> tuple[Array, Array]:
        """``z = A @ x`` and ``residual(z, y) @ A``, where ``residual`` works row by row."""
        z = self.matvec(x)
        return z, self.rmatvec(residual(z, y))

    def gram(
        self, directions: Directions, weights: Array, centred: bool, sample: Sample | None
    ) -> Array:
        """``Dᵀ Aᵀ diag(weights) A D`` for k directions, (k, k).

        ``centred`` first takes the weighted mean out of each image. ``sample`` allows an
        estimate from some of the rows.
        """
        return _weighted_gram(self.images(directions), weights, centred)

    def norm_squared(self) -> Array:
        """The largest eigenvalue of ``AᵀA``, by power iteration with a 1 % margin."""
        start = jax.random.normal(jax.random.key(0), self.shape[1:], trees.dtype_of(self))

        def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = self.rmatvec(self.matvec(carry[0]))
            norm = jnp.linalg.norm(image)
            return image / jnp.where(norm > 0, norm, 1), norm

        return 1.01 * lax.fori_loop(0, 64, iterate, (start, jnp.zeros((), start.dtype)))[1]


def _weighted_gram(images: Array, weights: Array, centred: bool) -> Array:
    if centred:
        mass = jnp.sum(weights)
        images = images - matmul(images, weights)[:, None] / jnp.where(mass > 0, mass, 1)
    scaled = images * jnp.sqrt(weights)
    return matmul(scaled, scaled.T)


class Dense(Matrix):
    """Rows in memory order."""

    array: Array

    def matvec(self, x: Array) -> Array:
        return matmul(self.array, x)

    def rmatvec(self, r: Array) -> Array:
        return matmul(r, self.array)  # Several times faster on a CPU than array.T @ r.

    def matvec_axes(self, axes: Axes) -> Array:
        return matmul(self.array[:, axes.indices], axes.lengths)

    def images(self, directions: Directions) -> Array:
        return self._row_images(slice(None), directions)

    def _row_images(self, rows: Any, directions: Directions) -> Array:
        if isinstance(directions, Axes):
            return (self.array[rows][:, directions.indices] * directions.lengths).T
        return trees.inner_products(directions, self.array[rows])

    def row_norms_squared(self) -> Array:
        return jnp.sum(self.array**2, axis=1)

    def sweep(self, x: Array, residual: Residual, y: Any) -> tuple[Array, Array]:
        n, p = self.shape
        height = max(1, _CACHE_BYTES // (p * x.dtype.itemsize))
        if n <= 4 * height:
            return super().sweep(x, residual, y)

        # Both products use a block of rows while it is in the cache, so memory is read once.
        def add_block(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start = jnp.minimum(block * height, n - height)
            rows, targets = jax.tree.map(
                lambda u: lax.dynamic_slice_in_dim(u, start, height), (self.array, y)
            )
            z = matmul(rows, x)
            unseen = start + jnp.arange(height) >= block * height
            product = matmul(jnp.where(unseen, residual(z, targets), 0), rows)
            return lax.dynamic_update_slice_in_dim(carry[0], z, start, 0), carry[1] + product

        return lax.fori_loop(
            0, -(-n // height), add_block, (jnp.zeros(n, x.dtype), jnp.zeros_like(x))
        )

    def gram(
        self, directions: Directions, weights: Array, centred: bool, sample: Sample | None
    ) -> Array:
        n = self.shape[0]
        k = len(jax.tree.leaves(directions)[0])
        parts = -(-n // max(_ROWS_PER_SAMPLE, 16 * k))
        if parts <= 2:
            return super().gram(directions, weights, centred, sample)
        first, wanted = (0, parts) if sample is None else (sample.first, sample.parts)
        count = jnp.minimum(wanted, parts).astype(jnp.int32)

        def add_part(turn: Array, gram: Array) -> Array:
            rows = (first + turn) % parts + parts * jnp.arange(-(-n // parts), dtype=jnp.int32)
            kept = jnp.where((rows < n) & (turn < count), weights[rows], 0)
            return gram + _weighted_gram(self._row_images(rows, directions), kept, centred)

        zero = jnp.zeros((k, k), weights.dtype)
        gram = lax.fori_loop(0, trees.shared_max(count), add_part, zero)
        return gram * (parts / count.astype(gram.dtype))


class Sparse(Matrix):
    """Columns cut into slabs of ``SLAB`` entries, the last of each padded with zeros.

    A product is then a gather and a sum along a short axis, which XLA vectorises, and a few
    columns can be read without the rest.
    """

    values: Array  # (slabs, SLAB)
    rows: Array  # (slabs, SLAB)
    columns: Array  # (slabs,)
    starts: Array  # (p + 1,) the first slab of each column

    def matvec(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(**UNCHECKED)[:, None]
        return jnp.zeros(self.shape[0], terms.dtype).at[self.rows].add(terms, **UNCHECKED)

    def rmatvec(self, r: Array) -> Array:
        # Written out, the sum fuses with the gather. A reduction would store every term.
        sums = trees.total(
            [self.values[:, i] * r.at[self.rows[:, i]].get(**UNCHECKED) for i in range(SLAB)]
        )
        return jnp.zeros(self.shape[1], sums.dtype).at[self.columns].add(sums, **UNCHECKED)

    def _scatter_columns(self, axes: Axes, stride: int, length: int) -> Array:
        """Add the column of the i-th axis into a flat array, from position ``i * stride``."""
        begin = self.starts[axes.indices]
        counts = jnp.where(axes.lengths != 0, self.starts[axes.indices + 1] - begin, 0)
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        shifts = begin - (ends - counts)
        turn_size = min(_SLABS_PER_TURN, len(self.values))

        def add_slabs(turn: Array, out: Array) -> Array:
            ranks = turn * turn_size + jnp.arange(turn_size, dtype=jnp.int32)
            owners = jnp.searchsorted(ends[:-1], ranks, side="right")
            live = ranks < ends[-1]
            slabs = jnp.where(live, ranks + shifts[owners], 0)
            terms = self.values[slabs] * jnp.where(live, axes.lengths[owners], 0)[:, None]
            return out.at[self.rows[slabs] + stride * owners[:, None]].add(terms, **UNCHECKED)

        turns = trees.shared_max(-(-ends[-1] // turn_size))
        return lax.fori_loop(0, turns, add_slabs, jnp.zeros(length, axes.lengths.dtype))

    def matvec_axes(self, axes: Axes) -> Array:
        return self._scatter_columns(axes, 0, self.shape[0])

    def images(self, directions: Directions) -> Array:
        if not isinstance(directions, Axes):
            return lax.map(lambda d: self.matvec(d.ravel()), directions)
        k, n = len(directions.indices), self.shape[0]
        return self._scatter_columns(directions, n, k * n).reshape(k, n)

    def row_norms_squared(self) -> Array:
        ones = jnp.ones(self.shape[1], self.values.dtype)
        return self.replace(values=self.values**2).matvec(ones)

    def sweep(self, x: Array, residual: Residual, y: Any) -> tuple[Array, Array]:
        z = self.matvec_axes(Axes(jnp.arange(len(x), dtype=jnp.int32), x))
        return z, self.rmatvec(residual(z, y))


def round_up(count: int) -> int:
    """At most an eighth more than ``count``, from few enough sizes that they recur."""
    unit = max(64, 1 << max(0, count.bit_length() - 4))
    return max(1, -(-count // unit)) * unit


def cut_into_slabs(compressed: Any, dtype: Any, name: str) -> tuple[Array, Array, Array, Array]:
    """Lay out a SciPy CSC or CSR matrix: values, inner indices, owners and first slabs."""
    lengths = np.diff(compressed.indptr)
    counts = -(-lengths // SLAB)
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    used, slabs = int(starts[-1]), round_up(int(starts[-1]))
    fill = np.zeros(slabs, np.intp)
    fill[:used] = SLAB
    fill[starts[1:][counts > 0] - 1] = (lengths[counts > 0] - 1) % SLAB + 1
    occupied = np.tri(SLAB + 1, SLAB, -1, dtype=bool).take(fill, axis=0)

    def spread(entries: np.ndarray, dtype: Any) -> np.ndarray:
        out = inputs.aligned_empty(occupied.shape, dtype)
        out.fill(0)
        with np.errstate(over="ignore"):
            out[occupied] = entries[: compressed.nnz]
        return out

    values = spread(compressed.data, dtype)
    inputs.require(np.isfinite(values).all(), inputs.not_finite(name, dtype))
    owners = np.full(slabs, len(counts) - 1, np.int32)
    owners[:used] = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return jax.tree.map(
        inputs.to_device, (values, spread(compressed.indices, np.int32), owners, starts)
    )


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


def as_matrix(value: Any, name: str) -> Matrix:
    """Convert an array, a frame, or a SciPy or JAX sparse matrix. Sparse data stays sparse."""
    if isinstance(value, Matrix):
        return value
    sparse = as_scipy(value, name)
    array = inputs.as_numbers(value, name) if sparse is None else sparse
    inputs.require(
        array.ndim == 2 and 0 not in array.shape,
        f"{name} must be a matrix with at least one row and column, not shape {array.shape}.",
    )
    shape = (int(array.shape[0]), int(array.shape[1]))
    if sparse is None:
        return Dense(shape, inputs.as_floats(array, name))
    inputs.require(sparse.dtype.kind in "biuf", f"{name} must be real, not {sparse.dtype}.")
    dtype = inputs.float_dtype(sparse.dtype)
    # Small integers would wrap around when duplicates are summed.
    columns = (sparse.astype(dtype) if sparse.dtype.kind in "iu" else sparse).tocsc()
    if not columns.has_canonical_format:
        columns = columns.copy()
        columns.sum_duplicates()
    return Sparse(shape, *cut_into_slabs(columns, dtype, name))
