"""Objectives that see only the sum of x's rows, and each entry of that by itself."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._core import Tree, reductions, trees
from jaxfw._core.cells import read_cell
from jaxfw._numerics.curvature import Curvature
from jaxfw.objectives.abilities import Traits
from jaxfw.objectives.base import Evaluation, OnBlocks, WithImage
from jaxfw.sets.flows import Flows
from jaxfw.sets.stacks import Blocks


class OfTotals(WithImage):
    """``Σ φⱼ(Σᵢ xᵢⱼ)`` for convex φⱼ that never fall. Each field has an entry for every j.

    The image is the totals, and all rows share one gradient.
    """

    traits = Traits(is_builtin=True)

    def terms(self, totals: Array) -> tuple[Array, Array, Array]:
        """Each φⱼ, and its first and second derivatives."""
        raise NotImplementedError

    def slopes(self, entry: Array | None, totals: Array) -> tuple[Array, Array]:
        """The two derivatives of one φⱼ at its total, or with None of all."""
        own = self if entry is None else jax.tree.map(lambda u: read_cell(u, entry), self)
        return own.terms(totals)[1:]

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
        _, slopes, curvatures = (jnp.broadcast_to(u, x.shape) for u in self.terms(image))
        return Curvature(curvatures, jnp.abs(slopes))

    def on_blocks(self, groups: Sequence[Blocks], indices: Sequence[Array]) -> OnBlocks | None:
        def hessian(image: Array, directions: Tree) -> Array:
            return trees.matmul(directions[0] * self.terms(image)[2][None], directions[0].T)

        return OnBlocks(self, hessian) if isinstance(groups[0], Flows) else None
