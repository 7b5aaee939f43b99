"""What objectives ask of a matrix, dense or sparse."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import Node, control, matmul, static, trees
from jaxfw._core.scheduling import by_platform

# Terms, from which a CPU's product is up to twice as fast if it sums along the order of memory.
_LARGE_PRODUCT = 1 << 20


class Axes(Node):
    """k multiples of unit vectors: the i-th is ``lengths[i]`` at flat position ``indices[i]``."""

    indices: Array
    lengths: Array

    def dense(self, like: Array) -> Array:
        """The vectors written out, (k, *like.shape)."""
        hits = self.indices[:, None] == jnp.arange(like.size, dtype=self.indices.dtype)[None]
        return jnp.where(hits, self.lengths[:, None], 0).reshape(-1, *like.shape)

    def inner_products(self) -> Array:
        same = self.indices[:, None] == self.indices[None]
        return jnp.where(same, jnp.outer(self.lengths, self.lengths), 0)


Directions = Any  # Axes, or a stack of points.


def along(directions: Directions, stack: Any) -> Array:
    """The inner products of m points with k directions, (m, k)."""
    if isinstance(directions, Axes):
        return stack.reshape(len(stack), -1)[:, directions.indices] * directions.lengths[None]
    return trees.inner_products(stack, directions)


class HessianSample(Node):
    """Which rows and directions a Hessian estimate uses.

    Only the first ``used`` directions matter. A tall matrix may be cut into parts, of which
    ``parts`` are read, from ``first_part`` on. ``prefer_exact`` says that an exact Hessian would
    probably end the run, and so is worth a few passes over the data.
    """

    used: Array
    first_part: Array
    parts: Array
    prefer_exact: Array

    @classmethod
    def exact(cls, used: Any) -> Self:
        return cls(used, jnp.int32(0), jnp.int32(1 << 30), jnp.bool_(True))


class Matrix(Node):
    """An (n, p) linear operator. ``centre`` (p,) is what was taken out of the user's rows."""

    shape: tuple[int, int] = static()
    centre: Array | None = dataclasses.field(default=None, kw_only=True)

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

    def rmatvec_axes(self, r: Array, axes: Axes) -> Array:
        """``r @ A`` times each of k axes, (k,)."""
        return along(axes, self.rmatvec(r)[None])[0]

    def images(self, directions: Directions) -> Array:
        """``A`` times each of k directions, (k, n)."""
        raise NotImplementedError

    def take_columns(self, indices: Array) -> Array:
        """Some columns written out, (k, n)."""
        return self.images(Axes(indices, jnp.ones(len(indices), trees.dtype_of(self))))

    def row_norms_squared(self) -> Array:
        raise NotImplementedError

    def column_squares(self, weights: Array) -> Array:
        """``weights @ A²``, squared entry by entry, for a stack of weights (k, n)."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def with_rows(self) -> Self:
        """The matrix with whatever ``take_rows`` needs."""
        return self

    def take_rows(self, rows: Array) -> "Matrix":
        """Some rows, whose ``matvec`` and ``rmatvec`` read no others."""
        raise NotImplementedError

    def gram(
        self, directions: Directions, weights: Array, centred: bool, scope: HessianSample
    ) -> Array:
        """``Dᵀ Aᵀ diag(weights) A D`` for k directions, (k, k).

        ``centred`` first takes the weighted mean out of each image.
        """

        def of_leading(size: int) -> Array:
            return weighted_gram(
                self.images(trees.take(directions, slice(size))).T, weights, centred
            )

        return control.on_leading(of_leading, scope.used, trees.length(directions))

    def whole_gram(self, weights: Array, centred: bool) -> Array:
        """``gram`` of all the columns, exactly."""
        p = self.shape[1]
        axes = Axes(lax.iota(jnp.int32, p), jnp.ones(p, weights.dtype))
        return self.gram(axes, weights, centred, HessianSample.exact(np.int32(p)))

    def norm_squared(self) -> Array:
        """The largest eigenvalue of ``AᵀA``, by power iteration with a 1 % margin."""
        start = jax.random.normal(jax.random.key(0), self.shape[1:], trees.dtype_of(self))

        def iterate(vector: Array, norm: Array, count: Array) -> tuple:
            image = self.rmatvec(self.matvec(vector))
            new_norm = jnp.linalg.norm(image)
            unit = image / jnp.where(new_norm > 0, new_norm, 1)
            is_moving = jnp.abs(new_norm - norm) > 1e-4 * new_norm
            return unit, new_norm, count + 1, is_moving & (count + 1 < 100)

        _, norm, _ = control.repeat(iterate, start, jnp.zeros((), start.dtype), jnp.int32(0))
        return 1.01 * norm


class Centred(Matrix):
    """A matrix less its columns' means, which stays sparse if it was."""

    plain: Matrix
    means: Array

    def matvec(self, x: Array) -> Array:
        return self.plain.matvec(x) - trees.dot(self.means, x)

    def rmatvec(self, r: Array) -> Array:
        return self.plain.rmatvec(r) - jnp.sum(r) * self.means

    def column_squares(self, weights: Array) -> Array:
        """Those of the plain matrix, which are no smaller under even weights."""
        return self.plain.column_squares(weights)


def weighted_gram(images: Array, weights: Array, centred: bool) -> Array:
    """The Gram matrix of the columns of ``images``, (n, k)."""
    root = weighted_root(images, weights, centred)

    def plain() -> Array:
        return matmul(root.T, root)

    def by_columns() -> Array:
        columns = lax.optimization_barrier(root.T)  # Or XLA would fold it back into the product.
        return matmul(columns, columns.T)

    n, k = root.shape
    # Without a mean to take first, XLA finds as good a layout by itself.
    gains = centred and k <= n and n * k * k >= _LARGE_PRODUCT
    return by_platform(by_columns, plain) if gains else plain()


def weighted_root(images: Array, weights: Array, centred: bool) -> Array:
    images = images - weighted_mean(images, weights)[None] if centred else images
    return images * jnp.sqrt(weights)[:, None]


def weighted_mean(images: Array, weights: Array) -> Array:
    mass = jnp.sum(weights)
    return matmul(weights, images) / jnp.where(mass > 0, mass, 1)
