"""Linear models: a loss of ``Ax``, on dense or sparse data."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import UNCHECKED, DType, Scalar, compiling, static, trees
from jaxfw._numerics import matrices
from jaxfw._numerics.curvature import Curvature, crossing
from jaxfw._numerics.matrices import Axes, Directions, HessianSample, Matrix
from jaxfw._numerics.matrices.base import weighted_mean, weighted_root
from jaxfw._numerics.matrices.dense import Dense
from jaxfw.objectives import losses
from jaxfw.objectives.abilities import Columns, ErrorBounds, Traits
from jaxfw.objectives.base import Evaluation, OnBlocks, Sum, WithImage
from jaxfw.objectives.losses import Observed, RowLoss
from jaxfw.objectives.weighting import HeavyRow
from jaxfw.sets.stacks import Blocks

_FEW_COLUMNS = 32  # Their whole Gram matrix costs no more than the columns that pivots ask for.


class LinearModel(Sum, WithImage):
    """``mean weights · loss(Ax + offset + b, y) + linearᵀx + ½ l2 ‖x‖²``, whose image is ``Ax``.

    The intercept b is no variable of the problem: every evaluation minimises it out. What is left
    is a smooth function of x alone, so its gap certifies x and b together. It also absorbs
    the means of the columns, and ``level``, which was taken out of the targets.
    """

    matrix: Matrix
    loss: losses.Loss
    targets: Array
    linear: Array | None
    l2: Array
    intercept: bool = static()
    level: Array | None = None
    weights: Array | None = None  # Their mean is 1.
    offset: Array | None = None

    @property
    def _row_loss(self) -> RowLoss:
        return RowLoss(self.loss)

    @property
    def _observed(self) -> Observed:
        return Observed(self.targets, self.weights, self.offset)

    @property
    def _heavy(self) -> HeavyRow:
        return HeavyRow.of(self.weights if self.intercept else None)

    def _slopes(self, predictions: Array) -> Array:
        """Those of all rows, at the best intercept."""
        slopes = self._heavy.balanced(self._row_loss.slope(predictions, self._observed))
        if not self.intercept or self.weights is None:
            return slopes
        # Their sum is what heavy rows make of the intercept's rounding. It would tilt the gradient.
        return slopes - self.weights * jnp.mean(slopes)

    def _magnitudes(self, predictions: Array) -> Array:
        """The size of what is summed to give each row's loss its argument."""
        return jnp.abs(predictions) + (0 if self.offset is None else jnp.abs(self.offset))

    @property
    def dimension(self) -> int:
        return self.matrix.shape[1]

    @property
    def dtype(self) -> DType:
        return self.l2.dtype

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.loss, losses.Squared)

    @property
    def traits(self) -> Traits:
        loss = self.loss
        is_pinned = not isinstance(loss, losses.UserLoss) or bool(loss.fn.programs)
        return Traits(not isinstance(loss, losses.UserLoss), self.intercept, is_pinned=is_pinned)

    def is_valid(self) -> Array:
        return (self.l2 >= 0) & self._row_loss.accepts(self._observed, self.intercept)

    def image(self, x: Array) -> Array:
        return self.matrix.matvec(x.ravel())

    def columns(self) -> Columns:
        matrix, at_origin = self.matrix, lambda: jnp.zeros_like(self.targets)
        is_wide = isinstance(matrix, Dense) and matrix.shape[1] > max(self.row_count, _FEW_COLUMNS)
        root = self._hessian_root if is_wide else None
        return Columns(
            matrix.matvec_axes, self._slopes_along, matrix.reads_columns, at_origin, root
        )

    def _hessian_root(self, x: Array, image: Array) -> tuple[Array, Array]:
        assert isinstance(self.matrix, Dense)
        weights = self._row_curvatures(self._predictions(image)) / self.row_count
        return weighted_root(self.matrix.array, weights, self.intercept), self.l2

    def intercept_at(self, image: Array) -> Array | None:
        if not self.intercept:
            return None
        # At the best intercept the value does not move with it, to first order.
        return self._row_loss.best_shift(*lax.stop_gradient((image, self._observed)))

    def intercept_for(self, x: Array, image: Array) -> Array | None:
        return self._uncentred(x, self.intercept_at(image))

    def _uncentred(self, x: Array, intercept: Array | None) -> Array | None:
        if intercept is not None and self.matrix.centre is not None:
            intercept -= trees.dot(self.matrix.centre, x.ravel())
        return intercept if intercept is None or self.level is None else intercept + self.level

    def _predictions(self, image: Array) -> Array:
        image -= self._heavy.own(image)
        intercept = self.intercept_at(image)
        return image if intercept is None else image + intercept

    def shared_term(self, x: Array) -> Array:
        ridge = self.l2 / 2 * trees.dot(x, x)
        return ridge if self.linear is None else ridge + trees.dot(self.linear, x.ravel())

    def _value(self, x: Array, predictions: Array) -> Array:
        return jnp.mean(self._row_loss.value(predictions, self._observed)) + self.shared_term(x)

    def value_at(self, x: Array, image: Array) -> Array:
        return self._value(x, self._predictions(image))

    def evaluate(self, x: Array, image: Array | None = None) -> Evaluation:
        image = self.image(x) if image is None else image
        predictions = self._predictions(image)
        summed = self.matrix.rmatvec(self._slopes(predictions))
        return Evaluation(self._value(x, predictions), self._gradient(x, summed), image)

    def _slopes_along(self, x: Array, image: Array, axes: Axes) -> Array:
        slopes = self._slopes(self._predictions(image))
        shared = matrices.along(axes, jax.grad(self.shared_term)(x)[None])[0]
        return self.matrix.rmatvec_axes(slopes, axes) / self.row_count + shared

    def _gradient(self, x: Array, summed: Array) -> Array:
        gradient = summed / self.row_count + self.l2 * x.ravel()
        return (gradient if self.linear is None else gradient + self.linear).reshape(x.shape)

    def differentiable_parts(self, x: Array) -> tuple[Array, Array, Array | None]:
        predictions, intercept = self.image(x), None
        if self.intercept:
            level = self._heavy.own(predictions)
            predictions -= level
            intercept = lax.custom_root(
                lambda shift: jnp.sum(self._row_loss.slope(predictions + shift, self._observed)),
                jnp.zeros((), self.dtype),
                lambda *_: self.intercept_at(predictions),
                lambda linear, right: right / linear(jnp.ones_like(right)),
            )
            predictions, intercept = predictions + intercept, intercept - level
        summed = self.matrix.rmatvec(self._slopes(predictions))
        return self._value(x, predictions), self._gradient(x, summed), self._uncentred(x, intercept)

    def hessian(
        self, x: Array, image: Array, directions: Directions, scope: HessianSample
    ) -> Array:
        weights = self._row_curvatures(self._predictions(image))
        gram = self.matrix.gram(directions, weights / len(image), self.intercept, scope)
        return gram + self.shared_hessian(directions)

    def whole_hessian(self, x: Array, image: Array) -> Array:
        weights = self._row_curvatures(self._predictions(image))
        gram = self.matrix.whole_gram(weights / len(image), self.intercept)
        entries = lax.iota(jnp.int32, x.size)
        return jnp.where(entries[:, None] == entries[None], gram + self.l2, gram)

    def _row_curvatures(self, predictions: Array) -> Array:
        curvatures = self._row_loss.curvature(predictions, self._observed)
        if not self.traits.is_builtin:  # A user's formula can overflow, or be infinitely curved.
            sizes = self._magnitudes(predictions) + jnp.abs(self.targets)
            step = trees.epsilon(curvatures) ** 0.5 * sizes
            before, after = (
                self._row_loss.slope(predictions + u, self._observed) for u in (-step, step)
            )
            secants = jnp.nan_to_num((after - before) / (2 * step), posinf=0)
            curvatures = jnp.where(jnp.isfinite(curvatures), curvatures, secants)
        # Beyond this ratio a heavy row changes the Hessian by less than it would by its rounding.
        return self._heavy.capped(jnp.maximum(curvatures, 0), trees.epsilon(curvatures) ** -0.5)

    def hessian_times(self, x: Array, image: Array, vector: Array) -> Array:
        weights, moved = self._row_curvatures(self._predictions(image)), self.image(vector)
        if self.intercept:
            moved -= weighted_mean(moved, weights)
            moved -= weighted_mean(moved, weights)  # The first mean's rounding, as in ``_slopes``.
        summed = self.matrix.rmatvec(weights * moved)
        return summed.reshape(x.shape) / self.row_count + self.l2 * vector

    def curvature(self, x: Array, image: Array) -> Curvature:
        predictions = self._predictions(image)
        # The intercept takes up a heavy row, which then counts about as much as all the others.
        capped = None if self.weights is None else self._heavy.capped(self.weights, 1)
        own = self.replace(weights=capped)
        curvatures = own._row_curvatures(predictions)
        slopes = self._row_loss.slope(predictions, own._observed)
        sizes = curvatures * self._magnitudes(predictions) + jnp.abs(slopes)
        if own.weights is not None:  # As for repeated rows, a square counts the weight once.
            sizes *= jnp.sqrt(jnp.mean(own.weights) / jnp.where(own.weights > 0, own.weights, 1))
        peak = jnp.maximum(jnp.max(sizes), jnp.finfo(x.dtype).tiny)  # Squares could overflow.
        weights = jnp.stack([curvatures, (sizes / peak) ** 2]) / self.row_count
        diagonal, squares = self.matrix.column_squares(weights).reshape(2, *x.shape)
        by_row = functools.partial(self._by_row, predictions, curvatures)
        return Curvature(diagonal + self.l2, peak * jnp.sqrt(squares), by_row)

    def _by_row(
        self, predictions: Array, curvatures: Array, directions: Array
    ) -> tuple[Array, Array]:
        excess = self._row_loss.divergence(predictions, self._observed, 0.0)
        if excess is None:  # A user's loss has no known least value, so a parabola stands in.
            slopes = self._slopes(predictions)
            sizes = self._magnitudes(predictions) + jnp.abs(self.targets)
            curvatures = jnp.maximum(curvatures, crossing(slopes, sizes))
            excess = jnp.where(curvatures > 0, slopes * (slopes / curvatures) / 2, 0)
        squares = jnp.mean(lax.map(self.image, directions) ** 2, axis=0)
        return excess / self.row_count, curvatures * squares / self.row_count

    def on_blocks(self, groups: Sequence[Blocks], indices: Sequence[Array]) -> OnBlocks | None:
        if (entries := groups[0].entries(indices[0])) is None:
            return None
        columns = self.matrix.take_columns(entries).T
        matrix = Dense((self.row_count, len(entries)), columns)
        return OnBlocks(self.replace(matrix=matrix, linear=trees.row(self.linear, entries)))

    def shared_hessian(self, directions: Directions) -> Array:
        if isinstance(directions, Axes):
            return self.l2 * directions.inner_products()
        return self.l2 * trees.inner_products(directions, directions)

    @property
    def row_count(self) -> int:
        return self.matrix.shape[0]

    def with_rows(self) -> Self:
        return self.replace(matrix=self.matrix.with_rows())

    def _on(self, x: Array, intercept: Array | None, rows: Array) -> tuple[Array, Observed]:
        """Some rows' predictions and targets."""
        z = self.matrix.take_rows(rows).matvec(x.ravel())
        observed = jax.tree.map(lambda u: u.at[rows].get(**UNCHECKED), self._observed)
        return z if intercept is None else z + intercept, observed

    def on_rows(
        self, x: Array, intercept: Array | None, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        z, y = self._on(x, intercept, rows)
        value = trees.dot(weights, self._row_loss.value(z, y))
        return value, self.sum_slopes(x, rows, weights * self._row_loss.slope(z, y))

    def along_on_rows(
        self, x: Array, direction: Array, intercept: Array | None, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        z, y = self._on(x, intercept, rows)
        slopes = self._row_loss.slope(z, y) * self._on(direction, None, rows)[0]
        return trees.dot(weights, self._row_loss.value(z, y)), trees.dot(weights, slopes)

    def hessian_on_rows(
        self,
        x: Array,
        directions: Directions,
        scope: HessianSample,
        intercept: Array | None,
        rows: Array,
        weights: Array,
    ) -> Array:
        weights *= jnp.maximum(self._row_loss.curvature(*self._on(x, intercept, rows)), 0)
        return self.matrix.take_rows(rows).gram(directions, weights, False, scope)

    def change_on_rows(
        self,
        x: Array,
        anchor: Array,
        share: Array,
        intercept: Array | None,
        rows: Array,
        weights: Array,
    ) -> Array:
        here, there = (self.row_slopes(u, intercept, rows) for u in (x, anchor))
        return self.sum_slopes(x, rows, weights * (here - share * there))

    def row_slopes(self, x: Array, intercept: Array | None, rows: Array) -> Array:
        return self._row_loss.slope(*self._on(x, intercept, rows))

    def sum_slopes(self, x: Array, rows: Array, slopes: Array) -> Array:
        return self.matrix.take_rows(rows).rmatvec(slopes).reshape(x.shape)

    def row_lipschitz(self, reach: Array | None) -> tuple[Array, Scalar] | None:
        """The semi-stochastic paper prints ‖aᵢ‖ here, where ‖aᵢ‖² is needed."""
        curvature = self.max_curvature(reach)
        return None if curvature is None else (curvature * self.matrix.row_norms_squared(), self.l2)

    def max_curvature(self, reach: Array | None) -> Array | None:
        """A bound on each row's second derivative where ``‖x‖₂ <= reach``."""
        if reach is not None:
            reach = reach * jnp.sqrt(self.matrix.row_norms_squared())
            if self.intercept:  # A shift of all predictions moves it by as much at most.
                centre = self._row_loss.best_shift(jnp.zeros_like(reach), self._observed)
                reach += jnp.max(reach) + jnp.abs(centre)
        return self._row_loss.max_curvature(reach, self._observed)

    def lipschitz(self, reach: Array | None = None) -> Array | None:
        curvature = self.max_curvature(reach)
        if curvature is None:
            return None
        return jnp.max(curvature) * self.matrix.norm_squared() / len(self.targets) + self.l2

    def error_bounds(self) -> ErrorBounds | None:
        if self.linear is not None or type(self.loss).divergence is losses.Loss.divergence:
            return None
        excess = functools.partial(self._dual_excess, share=0.0)
        return ErrorBounds(excess, self._dual_excess, self._excess_at_origin, self.l2)

    @functools.partial(compiling.jit, static_argnums=(1,))
    def _excess_at_origin(self, shape: tuple[int, ...]) -> Array:
        return self._dual_excess(jnp.zeros(shape, self.dtype), jnp.zeros_like(self.targets), 0.0)

    def _dual_excess(self, x: Array, image: Array, share: Array | float) -> Array:
        rows: Any = self._row_loss.divergence(self._predictions(image), self._observed, share)
        return jnp.mean(rows) + (1 - share) ** 2 * self.shared_term(x)

    def pinned(self, point: Array) -> Self:
        if not isinstance(self.loss, losses.UserLoss):
            return self
        number = jax.ShapeDtypeStruct((), self.dtype)
        return self.replace(loss=self.loss.replace(fn=self.loss.fn.pinned((number, number))))
