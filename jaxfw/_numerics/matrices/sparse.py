"""A sparse matrix, laid out for XLA."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import CLIPPED, UNCHECKED, Count, Node, control, trees
from jaxfw._core.scheduling import WIDE_BYTES, by_platform, map_rows
from jaxfw._numerics.matrices.base import (
    Axes,
    Directions,
    HessianSample,
    Matrix,
    weighted_gram,
    weighted_mean,
)
from jaxfw._numerics.matrices.slabs import SLAB, slab_sums, transpose_on_host, transpose_traced

_SLABS_AT_ONCE = 512  # Enough to hide the cost of an iteration, and little padding.
_WIDE_SLABS = 16_384  # The same on an accelerator, which has a thread for each of their entries.
_PIECES = 2  # The fewest that make the product a loop. See rmatvec.
_TILE = 32  # Columns that are written out together, and stay in the cache.


class Sparse(Matrix):
    """Columns cut into slabs of ``SLAB`` entries, the last of each padded with zeros.

    A product is then a gather and a sum along a short axis, which XLA vectorises, and a few
    columns can be read without the rest.
    """

    values: Array  # (slabs, SLAB)
    rows: Array  # (slabs, SLAB)
    columns: Array  # (slabs,)
    starts: Array  # (p + 1,) the first slab of each column
    transposed: "Sparse | None" = None  # For methods that sample rows, or multiply often.

    reads_columns = True

    def matvec(self, x: Array) -> Array:
        if self.transposed is not None:  # A gather is twice as fast as a scatter.
            return self.transposed.rmatvec(x)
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
            return out.at[columns].add(slab_sums(values, rows, r), **UNCHECKED)

        def whole() -> Array:
            return zeros.at[self.columns].add(slab_sums(self.values, self.rows, r), **UNCHECKED)

        zeros = jnp.zeros(self.shape[1], r.dtype)
        return by_platform(lambda: lax.fori_loop(0, _PIECES, add_piece, zeros), whole)

    def _extent(self, columns: Array) -> tuple[Array, Array]:
        first, stop = (self.starts.at[i].get(**UNCHECKED) for i in (columns, columns + 1))
        return first, stop

    def _walk(self, axes: Axes) -> "_Walk":
        first, stop = self._extent(axes.indices)
        counts = jnp.where(axes.lengths != 0, stop - first, 0)
        begins = jnp.cumulative_sum(counts, dtype=jnp.int32, include_initial=True)
        return _Walk(self, axes.lengths, begins, first - begins[:-1])

    def matvec_axes(self, axes: Axes) -> Array:
        zero = jnp.zeros(self.shape[0], axes.lengths.dtype)
        return self._walk(axes).fold(_scatter, zero, 0, len(axes.indices))

    def rmatvec_axes(self, r: Array, axes: Axes) -> Array:
        def add(out: Array, owners: Array, rows: Array, values: Array) -> Array:
            return out.at[owners].add(slab_sums(values, rows, r), **UNCHECKED)

        return self._walk(axes).fold(add, jnp.zeros_like(axes.lengths), 0, len(axes.indices))

    def images(self, directions: Directions) -> Array:
        if not isinstance(directions, Axes):
            return map_rows(lambda d: self.matvec(d.ravel()), directions, trees.nbytes(self.values))
        k = len(directions.indices)
        return self._walk(directions).columns(0, k, k).T

    def gram(
        self, directions: Directions, weights: Array, centred: bool, scope: HessianSample
    ) -> Array:
        if not isinstance(directions, Axes):
            return super().gram(directions, weights, centred, scope)
        k = len(directions.indices)
        in_tiles = functools.partial(self._gram_in_tiles, directions, weights, centred, scope)

        def written_out() -> Array:
            return weighted_gram(self._walk(directions).columns(0, scope.used, k), weights, centred)

        fits = k * trees.nbytes(weights) <= WIDE_BYTES
        return by_platform(in_tiles, written_out) if fits else in_tiles()

    def _gram_in_tiles(
        self, directions: Axes, weights: Array, centred: bool, scope: HessianSample
    ) -> Array:
        """Write out a tile of columns, and multiply it by the later ones, which stay sparse."""
        # The long columns go first, so that they are read least often.
        k = len(directions.indices)
        first, stop = self._extent(directions.indices)
        sizes = jnp.where(jnp.arange(k, dtype=jnp.int32) < scope.used, stop - first, -1)
        places = lax.iota(jnp.int32, k)
        # Counting those ahead of each is faster than a sort. Ties go to the earlier.
        ahead = sizes[None] + (places[None] < places[:, None]).astype(jnp.int32) > sizes[:, None]
        rank = jnp.sum(ahead, axis=1, dtype=jnp.int32)
        walk = self._walk(trees.with_rows(directions, rank, directions))
        tiles = -(-k // _TILE)

        def add_tile(tile: Array, lower: Array) -> Array:
            first = jnp.minimum(tile * _TILE, scope.used)
            block = walk.columns(first, jnp.minimum(first + _TILE, scope.used), _TILE)
            block = block - weighted_mean(block, weights)[None] if centred else block

            def add(lower: Array, owners: Array, rows: Array, values: Array) -> Array:
                values *= weights.at[rows].get(**UNCHECKED)
                products = trees.total(
                    [
                        values[:, i, None] * block.at[rows[:, i]].get(**UNCHECKED)
                        for i in range(SLAB)
                    ]
                )
                return lower.at[owners * tiles + tile].add(products, **UNCHECKED)

            return walk.fold(add, lower, first, scope.used)

        count = control.shared_max(control.ceil_div(scope.used, _TILE))
        lower = lax.fori_loop(0, count, add_tile, jnp.zeros((k * tiles, _TILE), weights.dtype))
        height = min(k, _TILE)

        def add_rows(tile: Array, gram: Array) -> Array:
            """Mirror the triangle, and put it back in the directions' order."""
            own = lax.dynamic_slice_in_dim(rank, tile * height, height)[:, None]
            pairs = jnp.maximum(own, rank[None]) * (tiles * _TILE) + jnp.minimum(own, rank[None])
            rows = lower.ravel().at[pairs].get(**UNCHECKED)
            return lax.dynamic_update_slice_in_dim(gram, rows, tile * height, 0)

        return lax.fori_loop(0, count, add_rows, jnp.zeros((k, k), weights.dtype))

    def row_norms_squared(self) -> Array:
        ones = jnp.ones(self.shape[1], self.values.dtype)
        return self.replace(values=self.values**2, transposed=None).matvec(ones)

    def column_squares(self, weights: Array) -> Array:
        return lax.map(self.replace(values=self.values**2).rmatvec, weights)

    def diagonal(self) -> Array:
        own = jnp.sum(jnp.where(self.rows == self.columns[:, None], self.values, 0), axis=1)
        return jnp.zeros(self.shape[1], own.dtype).at[self.columns].add(own, **UNCHECKED)

    def with_rows(self) -> Self:
        if self.transposed is not None:
            return self
        transpose = transpose_traced if trees.is_traced(self) else transpose_on_host
        layout = transpose(self.shape, (self.values, self.rows, self.columns, self.starts))
        return self.replace(transposed=Sparse((self.shape[1], self.shape[0]), *layout))

    def take_rows(self, rows: Array) -> Matrix:
        assert self.transposed is not None
        return _Rows((len(rows), self.shape[1]), self.transposed, rows)


class _Rows(Matrix):
    """Some rows of a sparse matrix, read as columns of its transpose."""

    transposed: Sparse
    indices: Array

    def _fold(self, visit: Callable[..., Array], factors: Array, shape: Any) -> Array:
        k, slabs, rows = len(self.indices), len(self.transposed.values), self.transposed.shape[1]
        enough = math.ceil(1.25 * k * slabs / rows)
        walk = self.transposed._walk(Axes(self.indices, factors))
        return walk.fold(visit, jnp.zeros(shape, factors.dtype), 0, k, enough)

    def matvec(self, x: Array) -> Array:
        def add(out: Array, owners: Array, columns: Array, values: Array) -> Array:
            return out.at[owners].add(slab_sums(values, columns, x), **UNCHECKED)

        return self._fold(add, jnp.ones(self.shape[0], x.dtype), self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        return self._fold(_scatter, r, self.shape[1])

    def images(self, directions: Directions) -> Array:
        if not isinstance(directions, Axes):
            each = trees.nbytes(self.transposed.values) * self.shape[0] // self.transposed.shape[1]
            return map_rows(lambda d: self.matvec(d.ravel()), directions, each)
        k = len(directions.indices)
        places = jnp.arange(k, dtype=jnp.int32)
        place_of = jnp.full(self.shape[1], k, jnp.int32).at[directions.indices].min(places)

        def add(out: Array, owners: Array, columns: Array, values: Array) -> Array:
            places = place_of.at[columns].get(**UNCHECKED)
            return out.at[places, owners[:, None]].add(values, **UNCHECKED)

        ones = jnp.ones(self.shape[0], directions.lengths.dtype)
        columns = self._fold(add, ones, (k + 1, self.shape[0]))  # The last takes all the others.
        return columns[place_of[directions.indices]] * directions.lengths[:, None]


def _scatter(out: Array, _owners: Array, indices: Array, values: Array) -> Array:
    return out.at[indices].add(values, **UNCHECKED)


class _Walk(Node):
    """The slabs of some scaled columns, numbered one after another."""

    matrix: Sparse
    lengths: Array  # (k,)
    begins: Array  # (k + 1,) the first number of each column
    shifts: Array  # (k,) from a number to its slab

    def fold(
        self,
        visit: Callable[..., Array],
        out: Array,
        first: Count,
        stop: Count,
        enough: int = _WIDE_SLABS,
    ) -> Array:
        """Pass columns ``first`` to ``stop`` through ``visit(out, owners, rows, values)``.

        They are likely to have no more than ``enough`` slabs.
        """
        most = min(enough, _WIDE_SLABS, len(self.matrix.values))
        in_pieces = functools.partial(self._in_pieces, visit, out, first, stop)
        if most <= _SLABS_AT_ONCE:
            return in_pieces(most)
        return by_platform(lambda: in_pieces(_SLABS_AT_ONCE), lambda: in_pieces(most))

    def _in_pieces(
        self, visit: Callable[..., Array], out: Array, first: Count, stop: Count, size: int
    ) -> Array:
        begin, end = (self.begins.at[i].get(**UNCHECKED) for i in (first, stop))

        def iterate(index: Array, out: Array) -> Array:
            numbers = begin + index * size + jnp.arange(size, dtype=jnp.int32)
            owners = _last_at_most(self.begins[:-1], jnp.minimum(numbers, end - 1))
            slabs = numbers + self.shifts.at[owners].get(**UNCHECKED)
            factors = jnp.where(numbers < end, self.lengths.at[owners].get(**UNCHECKED), 0)
            values = self.matrix.values.at[slabs].get(**CLIPPED) * factors[:, None]
            return visit(out, owners, self.matrix.rows.at[slabs].get(**CLIPPED), values)

        return lax.fori_loop(
            0, control.shared_max(control.ceil_div(end - begin, size)), iterate, out
        )

    def columns(self, first: Count, stop: Count, width: int) -> Array:
        """Those columns written out, (n, width)."""

        def add(out: Array, owners: Array, rows: Array, values: Array) -> Array:
            places = jnp.clip(owners - first, 0, width - 1)[:, None]
            if out.size >= 1 << 31:
                return out.at[rows, places].add(values, **UNCHECKED)
            flat = out.ravel().at[rows * width + places]  # Faster, while an int32 can number it.
            return flat.add(values, **UNCHECKED).reshape(out.shape)

        zero = jnp.zeros((self.matrix.shape[0], width), self.lengths.dtype)
        return self.fold(add, zero, first, stop)


def _last_at_most(ascending: Array, queries: Array) -> Array:
    """A search in two levels, which is two kernels where a binary search is a loop of them."""
    width = 1 << len(ascending).bit_length() // 2
    padding = (0, -len(ascending) % width)
    table = jnp.pad(ascending, padding, constant_values=np.iinfo(np.int32).max).reshape(-1, width)
    row = jnp.sum(table[None, 1:, 0] <= queries[:, None], axis=1, dtype=jnp.int32)
    within = table.at[row].get(**UNCHECKED) <= queries[:, None]
    return row * width + jnp.maximum(jnp.sum(within, axis=1, dtype=jnp.int32) - 1, 0)
