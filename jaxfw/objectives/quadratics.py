"""The quadratic objective."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import DType, MatrixLike, Numbers, control, inputs, labelled, static, trees
from jaxfw._core.scheduling import scheduled
from jaxfw._numerics import matrices
from jaxfw._numerics.curvature import Curvature
from jaxfw._numerics.matrices import Axes, Directions, HessianSample, Matrix
from jaxfw._numerics.matrices.dense import Dense
from jaxfw.objectives.abilities import Columns, Traits
from jaxfw.objectives.base import Evaluation, Objective, OnBlocks, WithImage
from jaxfw.sets.stacks import Blocks

# A traced matrix of so few rows is made symmetric within the solve, while it is in the cache. For
# a whole batch at once that would take as long as the pivots.
_SMALL = 64
_FEWEST_TO_SKIP = 100  # Rows. With fewer, listing those that x uses costs what skipping saves.


class Quadratic(WithImage):
    """Its image is ``Qx``, so a step along an axis updates the gradient from one column."""

    matrix: Matrix
    linear: Array
    is_lopsided: bool = static(default=False)  # Whether the matrix is still as the user gave it.

    is_quadratic = True
    traits = Traits(is_builtin=True, stores_hessian=True)

    @property
    def dimension(self) -> int:
        return self.matrix.shape[1]

    @property
    def dtype(self) -> DType:
        return self.linear.dtype

    @property
    def _symmetric(self) -> Matrix:
        matrix: Any = self.matrix
        return matrix.replace(array=_symmetric_part(matrix.array)) if self.is_lopsided else matrix

    def image(self, x: Array) -> Array:
        matrix = self._symmetric  # It is symmetric, so this takes the faster of the two products.
        return (matrix.matvec if isinstance(matrix, Dense) else matrix.rmatvec)(x.ravel())

    def columns(self) -> Columns:
        def slopes(x: Array, image: Array, axes: Axes) -> Array:
            return matrices.along(axes, self.evaluate(x, image).gradient[None])[0]

        matrix = self._symmetric
        return Columns(
            matrix.matvec_axes, slopes, matrix.reads_columns, sparse_image=self._sparse_image
        )

    def _sparse_image(self, x: Array, earlier: Array) -> Array | None:
        matrix = self._symmetric
        if not isinstance(matrix, Dense) or self.dimension < _FEWEST_TO_SKIP:
            return None
        image = scheduled(lambda: _sum_of_used_rows(x.ravel(), matrix.array), lambda: self.image(x))
        # A NaN in a row that was skipped has shown in the earlier image.
        return jnp.where(jnp.isfinite(earlier), image, earlier)

    def value_at(self, x: Array, image: Array) -> Array:
        return trees.dot(x.ravel(), image / 2 + self.linear)

    def evaluate(self, x: Array, image: Array | None = None) -> Evaluation:
        image = self.image(x) if image is None else image
        return Evaluation(self.value_at(x, image), (image + self.linear).reshape(x.shape), image)

    def hessian(
        self, x: Array, image: Array, directions: Directions, scope: HessianSample
    ) -> Array:
        def of_leading(size: int) -> Array:
            leading = trees.take(directions, slice(size))
            if (
                isinstance(leading, Axes)
                and isinstance(self._symmetric, Dense)
                and self.dimension < 1 << 15
            ):
                indices, lengths = leading.indices, leading.lengths
                places = indices[:, None] * self.dimension + indices
                return (
                    self._symmetric.array.ravel().at[places].get(**trees.UNCHECKED)
                    * lengths[:, None]
                    * lengths
                )
            return matrices.along(leading, self._symmetric.images(leading))

        return control.on_leading(of_leading, scope.used, trees.length(directions))

    def whole_hessian(self, x: Array, image: Array) -> Array:
        matrix = self._symmetric
        return matrix.array if isinstance(matrix, Dense) else super().whole_hessian(x, image)

    def hessian_times(self, x: Array, image: Array, vector: Array) -> Array:
        return self.image(vector).reshape(x.shape)

    def curvature(self, x: Array, image: Array) -> Curvature:
        # Each term is at most √(Qᵢᵢ) √(Qⱼⱼ) |xⱼ|, which caps a square that overflows.
        diagonal, flat = jnp.abs(self._symmetric.diagonal()), x.ravel()
        terms = jnp.sqrt(self._symmetric.column_squares(flat[None] ** 2)[0])
        cap = jnp.sqrt(diagonal) * trees.dot(jnp.sqrt(diagonal), jnp.abs(flat))
        terms = jnp.where(jnp.isfinite(terms), terms, cap)
        return Curvature(diagonal.reshape(x.shape), terms.reshape(x.shape))

    def lipschitz(self, reach: Array | None = None) -> Array:
        return jnp.sqrt(self._symmetric.norm_squared())

    def on_blocks(self, groups: Sequence[Blocks], indices: Sequence[Array]) -> OnBlocks | None:
        if (entries := groups[0].entries(indices[0])) is None:
            return None
        columns = self._symmetric.take_columns(entries)
        return OnBlocks(_SomeEntries(entries, columns, self.linear[entries]))


class _SomeEntries(Objective):
    """A quadratic as a function of some entries of x."""

    entries: Array
    own_columns: Array
    linear: Array

    is_quadratic = True

    def image(self, x: Array) -> Array:
        return trees.matmul(x.ravel(), self.own_columns)

    def evaluate(self, x: Array, image: Array | None = None) -> Evaluation:
        gradient = trees.row(image, self.entries) + self.linear
        own = trees.matmul(x.ravel(), self.own_columns[:, self.entries])
        return Evaluation(
            trees.dot(x.ravel(), gradient - own / 2), gradient.reshape(x.shape), image
        )


def quadratic(Q: MatrixLike, c: Numbers) -> Objective:
    """The objective ``½ xᵀQx + cᵀx``, with x flattened.

    Args:
        Q: (p, p), dense or sparse. It need be neither symmetric nor positive semidefinite, but
            only in the latter case does the gap bound the error.
        c: p entries, in any shape.

    >>> import jax.numpy as jnp, jaxfw as fw
    >>> float(fw.objectives.quadratic(jnp.eye(2), [1, 0])(jnp.ones(2)))
    2.0
    """
    labels = labelled.along(Q=(Q, 0), **{"Q.columns": (Q, 1)}, c=(c, 0))
    labelled.require_aligned(labels)
    sparse = matrices.as_scipy(Q, "Q")
    Q = inputs.as_numbers(Q, "Q") if sparse is None else sparse
    inputs.require(
        Q.ndim == 2 and Q.shape[0] == Q.shape[1], f"Q must be square, not shape {Q.shape}."
    )
    Q = Q.astype(inputs.float_dtype(Q.dtype))
    is_lopsided = trees.is_traced(Q) and len(Q) <= _SMALL
    matrix = matrices.as_matrix(Q if is_lopsided else _symmetric_part(Q), "Q")
    flat = inputs.as_numbers(c, "c").reshape(-1)
    c = inputs.as_vector(flat, "c", Q.shape[0], "row of Q", Q.dtype)
    return labelled.noting(Quadratic(matrix, c, is_lopsided), labels)


def _symmetric_part(Q: Any) -> Any:
    half = Q * 0.5
    return half + half.T


def _sum_of_used_rows(weights: Array, rows: Array) -> Array:
    """``weights @ rows``, which reads no row whose weight is 0."""

    def note(index: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        used, count = listed
        is_used = trees.entry(weights, index) != 0
        return trees.with_entry(used, count, index), count + is_used.astype(jnp.int32)

    def add(place: Array, total: Array) -> Array:
        index = trees.entry(used, place)
        return total + trees.entry(weights, index) * trees.entry(rows, index)

    zero, blank = jnp.int32(0), jnp.zeros(len(rows), jnp.int32)
    used, count = lax.fori_loop(zero, jnp.int32(len(rows)), note, (blank, zero))
    return lax.fori_loop(zero, count, add, jnp.zeros_like(rows[0]))
