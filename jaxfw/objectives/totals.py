"""Objectives that see only the sum of x's rows, and each entry of that by itself."""

import jax.numpy as jnp
from jax import Array

from jaxfw._core import reductions, trees
from jaxfw._core.trees import Tree
from jaxfw._numerics.curvature import Curvature
from jaxfw.objectives.base import Evaluation, Objective
from jaxfw.sets.flows import Flows
from jaxfw.sets.stacks import Blocks


class OfTotals(Objective):
    """``Σ φⱼ(Σᵢ xᵢⱼ)`` for convex φⱼ. The image is the totals, and all rows share one gradient."""

    def terms(self, totals: Array) -> tuple[Array, Array, Array]:
        """Each φⱼ, and its first and second derivatives."""
        raise NotImplementedError

    @property
    def is_builtin(self) -> bool:
        return True

    def value(self, x: Array) -> Array:
        return self.value_at(x, self.image(jnp.asarray(x, self.dtype)))

    def image(self, x: Array) -> Array:
        return reductions.sum_rows(x)

    def value_at(self, x: Array, image: Array) -> Array:
        return jnp.sum(self.terms(image)[0])

    def evaluate(self, x: Array, image: Array | None = None) -> Evaluation:
        image = self.image(x) if image is None else image
        values, slopes, _ = self.terms(image)
        return Evaluation(jnp.sum(values), jnp.broadcast_to(slopes, x.shape), image)

    def hessian_times(self, x: Array, image: Array, vector: Array) -> Array:
        return jnp.broadcast_to(self.terms(image)[2] * self.image(vector), x.shape)

    def curvature(self, x: Array, image: Array) -> Curvature:
        _, slopes, bends = (jnp.broadcast_to(u, x.shape) for u in self.terms(image))
        return Curvature(bends, jnp.abs(slopes))

    def on_blocks(self, blocks: Blocks, indices: Array) -> Objective | None:
        return self if isinstance(blocks, Flows) else None

    def hessian_of_blocks(self, image: Array, directions: Tree) -> Array | None:
        return trees.matmul(directions[0] * self.terms(image)[2][None], directions[0].T)
