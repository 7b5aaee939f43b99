"""A dense matrix, read in the order that suits a cache."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw import trees
from jaxfw.matrices.base import Axes, Directions, Matrix, Residual, Scope, weighted_gram
from jaxfw.trees import CLIPPED, UNCHECKED, matmul

_CACHE_BYTES = 6 << 20
_ROWS_PER_PART = 4096
_RUN = 32  # Neighbouring rows in a part, so that the processor can read ahead.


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

    def take_rows(self, rows: Array) -> "Dense":
        return Dense((len(rows), self.shape[1]), self.array.at[rows].get(**UNCHECKED))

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
        if parts <= 4:
            return super().gram(directions, weights, centred, scope)
        height = -(-n // (parts * _RUN)) * _RUN

        def of_leading(size: int) -> Array:
            leading = trees.take(directions, slice(size))
            # A pass is bound by memory, and takes as long as some 12 multiply-adds an entry.
            cheap = isinstance(directions, Axes) and size**2 <= 2 * 12 * self.shape[1]
            count = jnp.where(scope.decisive & cheap, parts, jnp.minimum(scope.parts, parts))

            def add_part(turn: Array, gram: Array) -> Array:
                places = jnp.arange(height, dtype=jnp.int32)
                rows = (places // _RUN * parts + (scope.first_part + turn) % parts) * _RUN
                rows += places % _RUN
                kept = jnp.where((rows < n) & (turn < count), weights[rows], 0)
                return gram + weighted_gram(self._row_images(rows, leading), kept, centred)

            zero = jnp.zeros((size, size), weights.dtype)
            gram = lax.fori_loop(0, trees.shared_max(count), add_part, zero)
            return gram * (parts / count.astype(gram.dtype))

        return trees.on_leading(of_leading, scope.used, trees.length(directions))
