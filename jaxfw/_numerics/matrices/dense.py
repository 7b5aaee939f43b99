"""A dense matrix, read in pieces that suit a cache, or whole on an accelerator."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import UNCHECKED, DType, Node, control, matmul, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._numerics.matrices import base
from jaxfw._numerics.matrices.base import Axes, Directions, HessianSample, Matrix

_BLOCK_BYTES = 512 << 10  # Rows that stay in a core's cache while they are worked on.
_ROWS_PER_PART = 1024  # Of a sampled Hessian: enough for an efficient matrix product.
# An accelerator weighs this share of the data at once, which keeps a solve well below half of its
# size in working memory, but no less than takes a trip's time to read.
_WIDE_SHARE, _FEWEST_WIDE_BYTES = 1 / 8, 32 << 20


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
        return _images(self.array, directions).T

    def row_norms_squared(self) -> Array:
        return jnp.sum(self.array**2, axis=1)

    def column_squares(self, weights: Array) -> Array:
        n, p = self.shape
        height = max(8, _BLOCK_BYTES // (p * weights.dtype.itemsize))
        if n <= height:
            return matmul(weights, self.array**2)

        def add_block(block: Array, sums: Array) -> Array:  # The squares are never stored whole.
            _, unseen, (rows, own) = _block((self.array, weights.T), block, height)
            return sums + matmul(jnp.where(unseen[:, None], own, 0).T, rows**2)

        def narrow() -> Array:
            if trees.may_be_sharded():
                return matmul(weights, self.array**2)
            zeros = jnp.zeros((len(weights), p), weights.dtype)
            return lax.fori_loop(0, -(-n // height), add_block, zeros)

        return by_platform(narrow, lambda: jnp.sum(weights[..., None] * self.array[None] ** 2, 1))

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def take_rows(self, rows: Array) -> "Dense":
        return Dense((len(rows), self.shape[1]), self.array.at[rows].get(**UNCHECKED))

    def gram(
        self, directions: Directions, weights: Array, centred: bool, scope: HessianSample
    ) -> Array:
        if self.shape[0] <= 4 * _ROWS_PER_PART or trees.may_be_sharded():
            return super().gram(directions, weights, centred, scope)

        def exact() -> Array:
            images = functools.partial(_images, directions=directions)
            width = trees.length(directions)
            return self._gram_in_blocks(images, weights, centred, self._wide_height(width))

        return by_platform(lambda: self._sampled_gram(directions, weights, centred, scope), exact)

    def _sampled_gram(
        self, directions: Directions, weights: Array, centred: bool, scope: HessianSample
    ) -> Array:
        parts = -(-self.shape[0] // _ROWS_PER_PART)
        # Steps of about the golden section spread any run of parts evenly over the rows.
        stride = next(s for s in itertools.count(round(0.618 * parts)) if math.gcd(s, parts) == 1)
        order = jnp.asarray(np.arange(parts) * stride % parts, jnp.int32)

        def of_leading(size: int) -> Array:
            leading = trees.take(directions, slice(size))
            # A pass is bound by memory, and takes as long as some 12 multiply-adds an entry.
            cheap = isinstance(directions, Axes) and size**2 <= 2 * 12 * self.shape[1]
            count = jnp.where(scope.prefer_exact & cheap, parts, jnp.minimum(scope.parts, parts))

            def add_part(iteration: Array, moments: _Moments) -> _Moments:
                part = order[(scope.first_part + iteration) % parts]
                _, unseen, (rows, kept) = _block((self.array, weights), part, _ROWS_PER_PART)
                kept = jnp.where(unseen & (iteration < count), kept, 0)
                return moments.plus(_images(rows, leading), kept, centred)

            zero = _Moments.none(size, weights.dtype)
            moments = lax.fori_loop(0, control.shared_max(count), add_part, zero)
            return moments.gram * (parts / count.astype(weights.dtype))

        return control.on_leading(of_leading, scope.used, trees.length(directions))

    def whole_gram(self, weights: Array, centred: bool) -> Array:
        n, p = self.shape
        height = max(_ROWS_PER_PART, _BLOCK_BYTES // (p * weights.dtype.itemsize))
        if n <= 2 * height or trees.may_be_sharded():
            return base.weighted_gram(self.array, weights, centred)

        in_blocks = functools.partial(self._gram_in_blocks, lambda rows: rows, weights, centred)
        return by_platform(lambda: in_blocks(height), lambda: in_blocks(self._wide_height(p)))

    def _wide_height(self, width: int) -> int:
        """The rows of an even block, on an accelerator, whose images have so many columns."""
        n, allowed = self.shape[0], max(_WIDE_SHARE * trees.nbytes(self), _FEWEST_WIDE_BYTES)
        return -(-n // math.ceil(n * width * self.array.dtype.itemsize / allowed))

    def _gram_in_blocks(
        self, images: Callable[[Array], Array], weights: Array, centred: bool, height: int
    ) -> Array:
        """The Gram matrix of ``images(rows)``, from ``height`` rows at a time."""
        if height >= self.shape[0]:
            return base.weighted_gram(images(self.array), weights, centred)

        def add_block(block: Array, moments: _Moments) -> _Moments:
            _, unseen, (rows, own) = _block((self.array, weights), block, height)
            return moments.plus(images(rows), jnp.where(unseen, own, 0), centred)

        zero = _Moments.none(jax.eval_shape(images, self.array).shape[1], weights.dtype)
        return lax.fori_loop(0, -(-self.shape[0] // height), add_block, zero).gram


class _Moments(Node):
    """A weighted Gram matrix in the making. Centring it also takes the mass and mean so far."""

    mass: Array
    mean: Array
    gram: Array

    @classmethod
    def none(cls, size: int, dtype: DType) -> "_Moments":
        return cls(*(jnp.zeros((size,) * rank, dtype) for rank in range(3)))

    def plus(self, images: Array, weights: Array, centred: bool) -> "_Moments":
        gram = self.gram + base.weighted_gram(images, weights, centred)
        if not centred:
            return self.replace(gram=gram)
        mass = self.mass + jnp.sum(weights)
        share = jnp.sum(weights) / jnp.where(mass > 0, mass, 1)
        shift = base.weighted_mean(images, weights) - self.mean
        between = self.mass * share * jnp.outer(shift, shift)
        return _Moments(mass, self.mean + share * shift, gram + between)


def _images(rows: Array, directions: Directions) -> Array:
    if isinstance(directions, Axes):
        return rows.at[:, directions.indices].get(**UNCHECKED) * directions.lengths[None]
    return trees.inner_products(rows, directions)


def _block(arrays: Any, index: Array, height: int) -> tuple[Array, Array, Any]:
    """Where a block of rows starts, which of them are new, and the rows. The last overlaps."""
    start = jnp.minimum(index * height, trees.length(arrays) - height)
    unseen = start + jnp.arange(height, dtype=start.dtype) >= index * height
    return start, unseen, jax.tree.map(lambda u: lax.dynamic_slice_in_dim(u, start, height), arrays)
