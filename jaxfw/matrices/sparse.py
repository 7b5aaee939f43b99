"""A sparse matrix, laid out for XLA."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw import inputs, trees
from jaxfw.matrices.base import Axes, Directions, Matrix, Scope, centre, weighted_gram
from jaxfw.trees import CLIPPED, UNCHECKED, Node

SLAB = 8
_SLABS_PER_TURN = 512
_PIECES = 4
_TILE = 32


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
                return weighted_gram(self.images(directions[:size]).T, weights, centred)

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
            block = centre(block, weights) if centred else block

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
