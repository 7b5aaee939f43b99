"""Dense and sparse matrices behind one interface, each laid out for XLA."""

import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw import inputs, trees
from jaxfw.trees import CLIPPED, UNCHECKED, Node, matmul, static

SLAB = 8
_SLABS_PER_TURN = 512
_CACHE_BYTES = 6 << 20
_ROWS_PER_PART = 8192
_PIECES = 4
_TILE = 32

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


def along(directions: Directions, stack: Any) -> Array:
    """The inner products of m points with k directions, (m, k)."""
    if isinstance(directions, Axes):
        return stack.reshape(len(stack), -1)[:, directions.indices] * directions.lengths
    return trees.inner_products(stack, directions)


class Scope(Node):
    """How little of a Hessian will do.

    Only the first ``used`` directions matter. A tall matrix may be cut into interleaved parts,
    of which ``parts`` are read, from ``first_part`` on. ``decisive`` says that an exact Hessian
    would probably end the run, and so is worth a few passes over the data.
    """

    used: Array
    first_part: Array
    parts: Array
    decisive: Array


class Matrix(Node):
    """An (n, p) linear operator."""

    shape: tuple[int, int] = static()

    reads_columns: ClassVar[bool] = False
    """Whether many columns cost less to read than the whole matrix."""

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

    def gram(self, directions: Directions, weights: Array, centred: bool, scope: Scope) -> Array:
        """``Dᵀ Aᵀ diag(weights) A D`` for k directions, (k, k).

        ``centred`` first takes the weighted mean out of each image.
        """
        raise NotImplementedError

    def norm_squared(self) -> Array:
        """The largest eigenvalue of ``AᵀA``, by power iteration with a 1 % margin."""
        start = jax.random.normal(jax.random.key(0), self.shape[1:], trees.dtype_of(self))

        def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = self.rmatvec(self.matvec(carry[0]))
            norm = jnp.linalg.norm(image)
            return image / jnp.where(norm > 0, norm, 1), norm

        return 1.01 * lax.fori_loop(0, 64, iterate, (start, jnp.zeros((), start.dtype)))[1]


def _weighted_gram(images: Array, weights: Array, centred: bool) -> Array:
    """The Gram matrix of the columns of ``images``, (n, k)."""
    images = _centre(images, weights) if centred else images
    return matmul(images.T * weights, images)


def _centre(images: Array, weights: Array) -> Array:
    mass = jnp.sum(weights)
    return images - matmul(weights, images) / jnp.where(mass > 0, mass, 1)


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
        return self._row_images(None, directions).T

    def _row_images(self, rows: Any, directions: Directions) -> Array:
        block = self.array if rows is None else self.array.at[rows].get(**CLIPPED)
        if isinstance(directions, Axes):
            return block.at[:, directions.indices].get(**UNCHECKED) * directions.lengths
        return trees.inner_products(block, directions)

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

    def gram(self, directions: Directions, weights: Array, centred: bool, scope: Scope) -> Array:
        n = self.shape[0]
        parts = -(-n // _ROWS_PER_PART)

        def of_leading(size: int) -> Array:
            leading = trees.take(directions, slice(size))
            if parts <= 2:
                return _weighted_gram(self._row_images(None, leading), weights, centred)

            # A pass is bound by memory, and takes as long as some 12 multiply-adds an entry.
            cheap = isinstance(directions, Axes) and size**2 <= 2 * 12 * self.shape[1]
            count = jnp.where(scope.decisive & cheap, parts, jnp.minimum(scope.parts, parts))

            def add_part(turn: Array, gram: Array) -> Array:
                rows = parts * jnp.arange(-(-n // parts), dtype=jnp.int32)
                rows += (scope.first_part + turn) % parts
                kept = jnp.where((rows < n) & (turn < count), weights[rows], 0)
                return gram + _weighted_gram(self._row_images(rows, leading), kept, centred)

            zero = jnp.zeros((size, size), weights.dtype)
            gram = lax.fori_loop(0, trees.shared_max(count), add_part, zero)
            return gram * (parts / count.astype(gram.dtype))

        return trees.on_leading(of_leading, scope.used, trees.length(directions))


class Sparse(Matrix):
    """Columns cut into slabs of ``SLAB`` entries, the last of each padded with zeros.

    A product is then a gather and a sum along a short axis, which XLA vectorises, and a few
    columns can be read without the rest.
    """

    values: Array  # (slabs, SLAB)
    rows: Array  # (slabs, SLAB)
    columns: Array  # (slabs,)
    starts: Array  # (p + 1,) the first slab of each column

    reads_columns = True

    def matvec(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(**UNCHECKED)[:, None]
        return jnp.zeros(self.shape[0], terms.dtype).at[self.rows].add(terms, **UNCHECKED)

    def rmatvec(self, r: Array) -> Array:
        size = len(self.values) // _PIECES

        # In a loop, r is an array. Outside one, XLA would compute its formula at every entry.
        def add_piece(piece: Array, out: Array) -> Array:
            values, rows, columns = (
                lax.dynamic_slice_in_dim(u, piece * size, size, allow_negative_indices=False)
                for u in (self.values, self.rows, self.columns)
            )
            terms = values * r.at[rows].get(**UNCHECKED)
            # Written out, the sum fuses with the gather. A reduction would store every term.
            sums = trees.total([terms[:, i] for i in range(SLAB)])
            return out.at[columns].add(sums, **UNCHECKED)

        return lax.fori_loop(0, _PIECES, add_piece, jnp.zeros(self.shape[1], r.dtype))

    def _extent(self, columns: Array) -> tuple[Array, Array]:
        return self.starts.at[columns].get(**UNCHECKED), self.starts.at[columns + 1].get(
            **UNCHECKED
        )

    def _walk(self, axes: Axes) -> "_Walk":
        first, stop = self._extent(axes.indices)
        counts = jnp.where(axes.lengths != 0, stop - first, 0)
        begins = jnp.cumulative_sum(counts, dtype=jnp.int32, include_initial=True)
        return _Walk(self, axes.lengths, begins, first - begins[:-1])

    def matvec_axes(self, axes: Axes) -> Array:
        def add(out: Array, _: Array, rows: Array, values: Array) -> Array:
            return out.at[rows].add(values, **UNCHECKED)

        zero = jnp.zeros(self.shape[0], axes.lengths.dtype)
        return self._walk(axes).fold(add, zero, 0, len(axes.indices))

    def images(self, directions: Directions) -> Array:
        if not isinstance(directions, Axes):
            return lax.map(lambda d: self.matvec(d.ravel()), directions)
        k = len(directions.indices)
        return self._walk(directions).columns(0, k, k).T

    def gram(self, directions: Directions, weights: Array, centred: bool, scope: Scope) -> Array:
        if not isinstance(directions, Axes):

            def of_leading(size: int) -> Array:
                return _weighted_gram(self.images(directions[:size]).T, weights, centred)

            return trees.on_leading(of_leading, scope.used, len(directions))

        # Write out a tile of columns, and multiply it by the later ones, which stay sparse.
        # The long columns go first, so that they are read least often.
        k = len(directions.indices)
        first, stop = self._extent(directions.indices)
        sizes = jnp.where(jnp.arange(k, dtype=jnp.int32) < scope.used, stop - first, -1)
        order = lax.top_k(sizes.astype(jnp.float32), k)[1]
        walk = self._walk(jax.tree.map(lambda u: u.at[order].get(**UNCHECKED), directions))

        def add_tile(tile: Array, tiles: Array) -> Array:
            first = jnp.minimum(tile * _TILE, scope.used)
            block = walk.columns(first, jnp.minimum(first + _TILE, scope.used), _TILE)
            block = _centre(block, weights) if centred else block

            def add(tiles: Array, owners: Array, rows: Array, values: Array) -> Array:
                values *= weights.at[rows].get(**UNCHECKED)
                products = trees.total(
                    [
                        values[:, i, None] * block.at[rows[:, i]].get(**UNCHECKED)
                        for i in range(SLAB)
                    ]
                )
                return tiles.at[owners, tile].add(products, **UNCHECKED)

            return walk.fold(add, tiles, first, scope.used)

        zero = jnp.zeros((k, -(-k // _TILE), _TILE), weights.dtype)
        count = trees.shared_max(trees.ceil_div(scope.used, _TILE))
        tiles = lax.fori_loop(0, count, add_tile, zero)
        rank = lax.top_k(-order.astype(jnp.float32), k)[1]
        pairs = jnp.maximum(rank[:, None], rank) * (tiles.size // k) + jnp.minimum(
            rank[:, None], rank
        )
        return tiles.ravel().at[pairs].get(**UNCHECKED)

    def row_norms_squared(self) -> Array:
        ones = jnp.ones(self.shape[1], self.values.dtype)
        return self.replace(values=self.values**2).matvec(ones)


class _Walk(Node):
    """The slabs of some scaled columns, numbered one after another."""

    matrix: Sparse
    lengths: Array  # (k,)
    begins: Array  # (k + 1,) the first number of each column
    shifts: Array  # (k,) from a number to its slab

    def fold(self, visit: Callable[..., Array], out: Array, first: Any, stop: Any) -> Array:
        """Pass columns ``first`` to ``stop`` through ``visit(out, owners, rows, values)``."""
        size = min(_SLABS_PER_TURN, len(self.matrix.values))
        begin, end = (self.begins.at[i].get(**UNCHECKED) for i in (first, stop))

        def turn(index: Array, out: Array) -> Array:
            numbers = begin + index * size + jnp.arange(size, dtype=jnp.int32)
            owners = _last_at_most(self.begins[:-1], jnp.minimum(numbers, end - 1))
            slabs = numbers + self.shifts.at[owners].get(**UNCHECKED)
            factors = jnp.where(numbers < end, self.lengths.at[owners].get(**UNCHECKED), 0)
            values = self.matrix.values.at[slabs].get(**CLIPPED) * factors[:, None]
            return visit(out, owners, self.matrix.rows.at[slabs].get(**CLIPPED), values)

        return lax.fori_loop(0, trees.shared_max(trees.ceil_div(end - begin, size)), turn, out)

    def columns(self, first: Any, stop: Any, width: int) -> Array:
        """Those columns written out, (n, width)."""

        def add(out: Array, owners: Array, rows: Array, values: Array) -> Array:
            places = jnp.clip(owners - first, 0, width - 1)[:, None]
            return out.at[rows, places].add(values, **UNCHECKED)

        zero = jnp.zeros((self.matrix.shape[0], width), self.lengths.dtype)
        return self.fold(add, zero, first, stop)


def _last_at_most(ascending: Array, queries: Array) -> Array:
    """A search in two levels, which is two kernels where a binary search is a loop of them."""
    width = math.isqrt(len(ascending)) + 1
    padding = (0, -len(ascending) % width)
    table = jnp.pad(ascending, padding, constant_values=np.iinfo(np.int32).max).reshape(-1, width)
    row = jnp.sum(table[1:, 0] <= queries[:, None], axis=1, dtype=jnp.int32)
    within = table.at[row].get(**UNCHECKED)[:, 1:] <= queries[:, None]
    return row * width + jnp.sum(within, axis=1, dtype=jnp.int32)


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
