"""What a solver may ask of an objective."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import control, trees
from jaxfw._core.aliases import DType, Scalar
from jaxfw._core.trees import Node, Tree
from jaxfw._numerics import curvature, matrices
from jaxfw._numerics.curvature import Curvature
from jaxfw._numerics.matrices import Axes, Directions, HessianSample
from jaxfw.sets.stacks import Blocks


class Evaluation(Node):
    """An objective at one point."""

    value: Array
    gradient: Tree
    image: Tree


class Objective(Node):
    """A smooth function. A subclass needs only ``value``, and JAX differentiates it.

    A structured objective also has an *image*: an aggregate such as ``Ax`` that is linear in x,
    and from which the value follows without the data. Solvers carry it from step to step.
    """

    def value(self, x: Tree) -> Array:
        """The function at ``x``, a scalar."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def __call__(self, x: Tree) -> Array:
        return self.value(x)

    @property
    def dimension(self) -> int | None:
        """The number of entries that x must have, where the data fixes it."""
        return None

    @property
    def dtype(self) -> DType | None:
        """The dtype that x must have, where the data fixes it."""
        return None

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def has_unit_hessian(self) -> bool:
        """Whether it is half a squared distance, so that no step size has to be searched for."""
        return False

    @property
    def reads_columns(self) -> bool:
        """Whether ``image_of_axes`` beats ``image`` for many axes too."""
        return False

    @property
    def fits_intercept(self) -> bool:
        return False

    @property
    def is_builtin(self) -> bool:
        """Whether it has an image and a Hessian of its own, and calls no function of a user's."""
        return False

    @property
    def work(self) -> int:
        """About how many numbers an evaluation reads. It bears on speed alone."""
        return trees.size([u for u in jax.tree.leaves(self) if hasattr(u, "shape")])

    def is_valid(self) -> Array | bool:
        """The checks of the constructor, for numbers that were traced there."""
        return True

    def image(self, x: Tree) -> Tree:
        return None

    def image_of_origin(self) -> Tree:
        """That of x = 0, if ``evaluate`` would still notice a NaN in the data."""
        return None

    def image_of_axes(self, axes: Axes) -> Tree:
        """The image of the sum of ``axes``."""
        return None

    def value_at(self, x: Tree, image: Tree) -> Array:
        """The value at ``x``, given its image."""
        with jax.default_matmul_precision("highest"):
            return self.value(x).astype(trees.dtype_of(x))

    def evaluate(self, x: Tree, image: Tree = None) -> Evaluation:
        """Value, gradient and image. An image that is known saves computing it."""
        return Evaluation(*jax.value_and_grad(self.value_at)(x, None), None)

    def gradient_at(self, x: Tree) -> Tree:
        return self.evaluate(x).gradient

    def slopes_along(self, x: Array, image: Tree, axes: Axes) -> Array:
        """The gradient's inner products with k axes, (k,)."""
        return matrices.along(axes, self.evaluate(x, image).gradient[None])[0]

    def differentiable_parts(self, x: Tree) -> tuple[Array, Tree, Array | None]:
        """Value, gradient and intercept, in a form that has derivatives in x and in the data."""
        at_x = self.evaluate(x, self.image(x))
        return at_x.value, at_x.gradient, None

    def hessian(self, x: Tree, image: Tree, directions: Directions, scope: HessianSample) -> Array:
        """The Hessian at ``x`` between k directions, (k, k), as far as ``scope`` asks."""
        return _hessian(self.gradient_at, x, directions, scope)

    def whole_hessian(self, x: Array, image: Tree) -> Array:
        """The exact Hessian at an array ``x``, (x.size, x.size)."""
        axes = Axes(lax.iota(jnp.int32, x.size), jnp.ones(x.size, x.dtype))
        return self.hessian(x, image, axes, HessianSample.exact(np.int32(x.size)))

    def hessian_times(self, x: Tree, image: Tree, vector: Tree) -> Tree:
        times = curvature.multiplier(self.gradient_at, x)
        return trees.take(times(trees.take(vector, None)), 0)

    def curvature(self, x: Tree, image: Tree) -> Curvature:
        """The Hessian's diagonal at ``x``, and the size of the gradient's terms."""
        return curvature.measure(self.gradient_at, x)

    def on_blocks(self, blocks: Blocks, indices: Array) -> "Objective | None":
        """The objective, up to a constant, on a stack of some blocks. It shares the whole's image.

        None unless that is far cheaper than all of x. ``blocks`` is the domain.
        """
        return None

    def on_groups(self, groups: Sequence[Blocks], indices: Sequence[Array]) -> "Objective | None":
        """``on_blocks`` for a set's ``finer_groups``, on a list with a stack for each."""
        return None

    def hessian_of_blocks(self, image: Tree, directions: Sequence[Tree]) -> Array | None:
        """For one on some blocks: its Hessian between their directions, (B, B), if cheap."""
        return None

    def intercept_at(self, image: Tree) -> Array | None:
        """The best intercept, for a model that has one, on the data as the model holds it."""
        return None

    def intercept_for(self, x: Tree, image: Tree) -> Array | None:
        """The same on the user's data."""
        return self.intercept_at(image)

    def lipschitz(self, reach: Array | None = None) -> Array | None:
        """A Lipschitz constant of the gradient where ``‖x‖₂ <= reach``, if one is known."""
        return None

    def lower_bound(self) -> Array | None:
        """A number that no value is below, if one is known."""
        return None

    def excess(self, x: Tree, image: Tree) -> Array | None:
        """How far the value is above that bound. Rounding does not make it less than the truth."""
        if (floor := self.lower_bound()) is None:
            return None
        value = self.value_at(x, image)
        return jnp.maximum(value - floor, 0) + 2 * trees.epsilon(x) * jnp.abs(floor)

    def excess_at_origin(self, shape: tuple[int, ...]) -> Array | None:
        origin = jnp.zeros(shape, self.dtype)
        return self.excess(origin, self.image(origin))

    def dual_excess(self, x: Tree, image: Tree, share: Array) -> Array | None:
        """A bound e such that ``f(y) >= f(x) + share ⟨∇f(x), y − x⟩ − e`` for every y."""
        excess = self.excess(x, image)
        return None if excess is None else (1 - share) * excess

    def convexity(self) -> Array | None:
        """A constant of strong convexity, which may be 0, if one is known."""
        return None

    def pinned(self, point: Tree) -> Self:
        """The objective with any function of the user's as it is now, traced on such a point."""
        return self

    @property
    def is_pinned(self) -> bool:
        return True


class Sum(Objective):
    """A mean over rows plus a term that they share, so that a batch can stand in for the rows.

    ``intercept`` is a linear model's, held fixed, and None for any other sum.
    """

    @property
    def row_count(self) -> int:
        raise NotImplementedError

    def with_rows(self) -> Self:
        """The objective with its data laid out so that single rows are cheap to read."""
        return self

    def shared_term(self, x: Tree) -> Array:
        return jnp.zeros((), trees.dtype_of(x))

    def on_rows(
        self, x: Tree, intercept: Array | None, rows: Array, weights: Array
    ) -> tuple[Array, Tree]:
        """The weighted sums of some rows' values and gradients."""
        raise NotImplementedError

    def along_on_rows(
        self, x: Tree, direction: Tree, intercept: Array | None, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Their value, and their slope along ``direction``."""
        value, gradient = self.on_rows(x, intercept, rows, weights)
        return value, trees.dot(gradient, direction)

    def hessian_on_rows(
        self,
        x: Tree,
        directions: Directions,
        scope: HessianSample,
        intercept: Array | None,
        rows: Array,
        weights: Array,
    ) -> Array:
        """Their Hessian between k directions."""
        return _hessian(
            lambda u: self.on_rows(u, intercept, rows, weights)[1], x, directions, scope
        )

    def shared_hessian(self, directions: Directions) -> Any:
        return 0

    def change_on_rows(
        self,
        x: Tree,
        anchor: Tree,
        share: Array,
        intercept: Array | None,
        rows: Array,
        weights: Array,
    ) -> Tree:
        """Their gradient at ``x``, less ``share`` times that at ``anchor``."""
        here, there = (self.on_rows(u, intercept, rows, weights)[1] for u in (x, anchor))
        return trees.add_scaled(here, -share, there)

    def row_slopes(self, x: Tree, intercept: Array | None, rows: Array) -> Tree:
        """For each row, the least from which its gradient follows linearly."""
        raise NotImplementedError

    def sum_slopes(self, x: Tree, rows: Array, slopes: Tree) -> Tree:
        """The sum of the gradients that ``slopes`` stand for, in the shape of ``x``."""
        raise NotImplementedError

    def row_lipschitz(self, reach: Array | None) -> tuple[Array, Scalar] | None:
        """The Lipschitz constants of the rows' gradients, (n,), and that of the shared term."""
        raise NotImplementedError


def _hessian(
    gradient: Callable[[Tree], Tree], x: Tree, directions: Directions, scope: HessianSample
) -> Array:
    k = trees.length(directions)
    width = min(k, curvature.AT_ONCE)
    times = curvature.multiplier(gradient, x)

    def add_rows(iteration: Array, hessian: Array) -> Array:
        first = jnp.minimum(iteration * width, k - width)
        some = jax.tree.map(lambda u: lax.dynamic_slice_in_dim(u, first, width), directions)
        products = times(some.dense(x) if isinstance(some, Axes) else some)
        rows = jnp.nan_to_num(matrices.along(directions, products), posinf=0, neginf=0)
        return lax.dynamic_update_slice_in_dim(hessian, rows, first, 0)

    zero = jnp.zeros((k, k), trees.dtype_of(x))
    return lax.fori_loop(0, control.shared_max(control.ceil_div(scope.used, width)), add_rows, zero)
