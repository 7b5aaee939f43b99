"""An objective as a function of the blocks that move. These live within one traced step."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Scalar, Tree, control, matmul, reductions, trees
from jaxfw._core.scheduling import by_platform, scheduled
from jaxfw._parts.line_search import best_step
from jaxfw._parts.sampling import Batch
from jaxfw.objectives.base import Evaluation, Objective, OnBlocks
from jaxfw.objectives.coupled import Coupled
from jaxfw.solvers.block.partition import Partition, PerGroup, by_group
from jaxfw.solvers.block.simultaneous import Times, steps_at_once

_MOST_IN_TURN = 64  # Blocks. On an accelerator, a trip for each of more would outlast the step.


class StepModel:
    """``f(x + Σ γᵢdᵢ)``, up to a constant, as a function of one γ for each block."""

    value: Array
    slopes: Array
    is_quadratic: bool
    correction: Array | None = None  # The slopes, less those of the gradient that chose the dᵢ.

    def along(self, sizes: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The value and slope at a multiple of ``sizes``."""
        raise NotImplementedError

    def hessian(self) -> Array:
        raise NotImplementedError

    def curvatures(self) -> Array:
        """The Hessian's diagonal."""
        return jnp.diagonal(self.hessian())

    def sweep(self, slopes: Array, limits: Array) -> Array:
        """Steps that lower the quadratic model when all are taken together."""
        if len(slopes) <= _MOST_IN_TURN:
            return self._in_turn(slopes, limits)
        return by_platform(
            lambda: self._in_turn(slopes, limits),
            lambda: steps_at_once(*self._products(), slopes, self.curvatures(), limits),
        )

    def _products(self) -> tuple[Times, Times]:
        """With the Hessian, and with a symmetric bound on the magnitudes of its entries."""
        hessian = self.hessian()
        return functools.partial(matmul, hessian), functools.partial(matmul, jnp.abs(hessian))

    def _in_turn(self, slopes: Array, limits: Array) -> Array:
        """Give each block the exact step on the quadratic model, after those before it."""
        hessian = self.hessian()
        # A block's slope is changed only by those before it, so at the end all can be read off.
        diagonal, later = jnp.diagonal(hessian), jnp.triu(hessian, 1)

        def settle(block: Array, slopes: Array) -> Array:
            *own, row = trees.row((slopes, diagonal, limits, later), block)
            return slopes + best_step(*own) * row

        ends = jnp.int32(0), jnp.int32(len(slopes) - 1)
        settled = scheduled(lambda: lax.fori_loop(*ends, settle, slopes), together=True)
        return best_step(settled, diagonal, limits)

    def image(self, sizes: Array, part: Scalar) -> Tree:
        """The image at ``part * sizes``."""
        raise NotImplementedError


class CoupledSubproblem:
    """A ``Coupled`` objective. A ``batch`` of its aggregate's entries may stand in for them all.

    With over-relaxation the blocks see another aggregate, which moves ``relaxation`` times less.
    """

    def __init__(
        self,
        objective: Coupled,
        aggregate: Array,
        seen: Array,
        relaxation: Scalar,
        batch: Batch | None,
    ) -> None:
        self.objective, self.aggregate = objective, aggregate
        self.curvature = objective.weight / relaxation
        self.multiplier = self.exact_multiplier = objective.weight * seen
        self.is_sampled = batch is not None
        if batch is not None:

            def sampled() -> Array:
                # Line 5 of Algorithm 4 of the semi-stochastic paper, scaled to be unbiased.
                shares = batch.mean(lambda rows, w: jnp.zeros_like(aggregate).at[rows].add(w))
                return batch.n * shares * self.multiplier

            self.multiplier = control.when(
                jnp.asarray(batch.size < batch.n), sampled, self.multiplier
            )

    def gradient(self, group: int, slot: Array, index: Array) -> Tree:
        """Where it is the same for all blocks, vmap computes it once, and the oracle's sort too."""
        return self.objective.block_gradient(self.multiplier, index)

    def diagonals(self) -> PerGroup:
        raise NotImplementedError("No set whose steps are scaled has a coupled objective.")

    def step_model(self, indices: PerGroup, directions: PerGroup, slopes: Array) -> StepModel:
        return _CoupledStepModel(self, indices[0], directions[0], slopes)


class _CoupledStepModel(StepModel):
    is_quadratic = True

    def __init__(
        self, subproblem: CoupledSubproblem, indices: Array, directions: Tree, slopes: Array
    ) -> None:
        self.weight, self.aggregate = subproblem.curvature, subproblem.aggregate
        self.changes = jax.vmap(subproblem.objective.block_change)(directions, indices)
        self.value, self.slopes = jnp.zeros_like(self.weight), slopes
        if subproblem.is_sampled:  # Line 13 of that algorithm uses all of w.
            self.correction = matmul(
                self.changes, subproblem.exact_multiplier - subproblem.multiplier
            )
            self.slopes += self.correction

    def along(self, sizes: Array) -> Callable[[Array], tuple[Array, Array]]:
        change, slope = matmul(sizes, self.changes), trees.dot(sizes, self.slopes)
        curvature = self.weight * trees.dot(change, change)
        return lambda part: (part * (slope + part * curvature / 2), slope + part * curvature)

    def curvatures(self) -> Array:
        return self.weight * jax.vmap(trees.dot)(self.changes, self.changes)

    def _products(self) -> tuple[Times, Times]:
        def through(changes: Array) -> Times:
            return lambda sizes: self.weight * matmul(changes, matmul(sizes, changes))

        return through(self.changes), through(jnp.abs(self.changes))

    def _in_turn(self, slopes: Array, limits: Array) -> Array:
        """Carrying the sum of the changes takes the Hessian's place, at a cost linear in B."""

        def settle(total: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            change, slope, limit = block
            rise, curvature = self.weight * matmul(jnp.stack([total, change]), change)
            size = best_step(slope + rise, curvature, limit)
            return total + size * change, size

        zeros, blocks = jnp.zeros_like(self.aggregate), (self.changes, slopes, limits)
        return scheduled(lambda: lax.scan(settle, zeros, blocks)[1], together=True)

    def image(self, sizes: Array, part: Scalar) -> Array:
        return self.aggregate + part * matmul(sizes, self.changes)


class Subproblem:
    """Any other objective: on the chosen blocks alone if it can be, and else on all of x."""

    def __init__(
        self, objective: Objective, partition: Partition, x: Tree, image: Tree, indices: PerGroup
    ) -> None:
        self.partition, self.indices, self.image = partition, indices, image
        may_narrow = partition.shares_x or len(indices) == 1
        narrow = objective.on_blocks(partition.groups, indices) if may_narrow else None
        self.is_narrow = narrow is not None
        self.objective, self.hessian = narrow or OnBlocks(objective)
        self.x = x if narrow is None else self.point_of(partition.take(x, indices))
        self.here = self.objective.evaluate(self.x, image)
        self.gradients = self.blocks_of(self.here.gradient)

    def blocks_of(self, gradient: Tree) -> PerGroup:
        if self.is_narrow:
            return gradient if self.partition.shares_x else [gradient]
        return self.partition.take(gradient, self.indices)

    def point_of(self, blocks: PerGroup) -> Tree:
        """The inverse of ``blocks_of``, with zeros in the blocks that rest."""
        if self.is_narrow:
            return list(blocks) if self.partition.shares_x else blocks[0]
        return self.partition.put(jax.tree.map(jnp.zeros_like, self.x), self.indices, blocks)

    def gradient(self, group: int, slot: Array, index: Array) -> Tree:
        return trees.row(self.gradients[group], slot)

    def diagonals(self) -> PerGroup:
        """The Hessian's mean row sums: its diagonal, if it joins only like entries of blocks."""
        count = sum(map(len, self.indices))
        even = jax.tree.map(lambda u: jnp.full_like(u, 1 / count), list(self.gradients))
        sums = self.objective.hessian_times(self.x, self.image, self.point_of(even))
        return jax.tree.map(jnp.abs, self.blocks_of(sums))

    def step_model(self, indices: PerGroup, directions: PerGroup, slopes: Array) -> StepModel:
        return _EvaluatedStepModel(self, directions, slopes)


AnySubproblem = Subproblem | CoupledSubproblem


class _EvaluatedStepModel(StepModel):
    def __init__(self, subproblem: Subproblem, directions: PerGroup, slopes: Array) -> None:
        self.subproblem, self.directions, self.slopes = subproblem, directions, slopes
        self.value, self.is_quadratic = subproblem.here.value, subproblem.objective.is_quadratic

    def _step(self, sizes: Array) -> tuple[Tree, Tree]:
        subproblem = self.subproblem
        parts = by_group(sizes, subproblem.indices)
        step = subproblem.point_of(list(map(jax.vmap(trees.scale), parts, self.directions)))
        return step, None if subproblem.image is None else subproblem.objective.image(step)

    def _evaluate(self, step: tuple[Tree, Tree], part: Scalar) -> Evaluation:
        here = (self.subproblem.x, self.subproblem.image)
        return self.subproblem.objective.evaluate(*trees.add_scaled(here, part, step))

    def along(self, sizes: Array) -> Callable[[Array], tuple[Array, Array]]:
        step = self._step(sizes)

        def at(part: Array) -> tuple[Array, Array]:
            there = self._evaluate(step, part)
            return there.value, reductions.dot_and_size(there.gradient, step[0])[0]

        return at

    def hessian(self) -> Array:
        if self.subproblem.hessian:
            return self.subproblem.hessian(self.subproblem.image, self.directions)

        def slopes(sizes: Array) -> Array:
            gradients = self.subproblem.blocks_of(self._evaluate(self._step(sizes), 1).gradient)
            return jnp.concatenate(list(map(jax.vmap(trees.dot), gradients, self.directions)))

        # Where the curvature is infinite, as of |x|^1.5 at 0, the search must do without it.
        hessian = jax.jacfwd(slopes)(jnp.zeros_like(self.slopes))
        return jnp.nan_to_num(hessian, posinf=0, neginf=0)

    def image(self, sizes: Array, part: Scalar) -> Tree:
        return trees.add_scaled(self.subproblem.image, part, self._step(sizes)[1])
