"""An objective as a function of the blocks that move. These live within one traced step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw import control, trees
from jaxfw.blocks.partition import Partition, PerGroup, spread
from jaxfw.lines import best_step
from jaxfw.objectives.base import Evaluation, Objective
from jaxfw.objectives.coupled import Coupled
from jaxfw.problem import Linearisation, Problem, gap_to
from jaxfw.sampling import Batch
from jaxfw.sets.stacks import Stack
from jaxfw.trees import Tree, matmul

_CHECKED_AT_ONCE = 1 << 15  # Entries of x.


class Plane:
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
        """Give each block in turn the exact step on the quadratic model, after those before it."""
        hessian = self.hessian()
        # A block's slope is changed only by those before it, so at the end all can be read off.
        diagonal, later = jnp.diagonal(hessian), jnp.triu(hessian, 1)

        def settle(block: Array, slopes: Array) -> Array:
            *own, row = trees.row((slopes, diagonal, limits, later), block)
            return slopes + best_step(*own) * row

        settled = lax.fori_loop(jnp.int32(0), jnp.int32(len(slopes) - 1), settle, slopes)
        return best_step(settled, diagonal, limits)

    def image(self, sizes: Array, part: Any) -> Tree:
        """The image at ``part * sizes``."""
        raise NotImplementedError


def is_coupled(problem: Problem) -> bool:
    objective, domain = problem.objective, problem.domain
    by_rows = isinstance(domain, Stack) and domain.axis == 0
    return by_rows and isinstance(objective, Coupled) and objective.reads_blocks


def image_of(problem: Problem, x: Tree) -> Tree:
    """What a block method carries in place of the blocks that rest."""
    objective: Any = problem.objective
    return objective.aggregate(x) if is_coupled(problem) else objective.image(x)


def aggregate_size(problem: Problem) -> int:
    return jax.eval_shape(image_of, problem, problem.domain.template(problem.dtype)).size


def linearise(problem: Problem, x: Tree) -> Linearisation:
    """On a coupled objective a few blocks at a time, which leaves out the gradient and the atom."""
    if not is_coupled(problem):
        return problem.linearise(x)
    objective: Any = problem.objective
    (group,) = Partition(problem.domain).groups
    aggregate = objective.aggregate(x)

    def gap(index: Array) -> Array:
        g = objective.block_gradient(objective.weight * aggregate, index)
        _, own = gap_to(group.block(index), group.take(x, index), g)
        return jnp.where(index < group.count, own, 0)

    if trees.may_be_spread():
        return problem.linearise(x).replace(gradient=None, image=aggregate, atom=None)
    turns = min(-(-trees.size(x) // _CHECKED_AT_ONCE), group.count)
    indices = lax.iota(jnp.int32, turns * -(-group.count // turns)).reshape(turns, -1)
    total = jnp.sum(lax.map(jax.vmap(gap), indices))
    return Linearisation(objective.value_with(x, aggregate), None, aggregate, None, total)


class CoupledSection:
    """A ``Coupled`` objective. A ``batch`` of its aggregate's entries may stand in for them all.

    The blocks may be shown another aggregate, which moves ``boldness`` times less.
    """

    def __init__(
        self, objective: Any, aggregate: Array, seen: Array, boldness: Any, batch: Batch | None
    ) -> None:
        self.objective, self.aggregate = objective, aggregate
        self.curvature = objective.weight / boldness
        self.pull = self.whole_pull = objective.weight * seen
        self.is_sampled = batch is not None
        if batch is not None:

            def sampled() -> Array:
                # Line 5 of Algorithm 4 of the semi-stochastic paper, scaled to be unbiased.
                shares = batch.mean(lambda rows, w: jnp.zeros_like(aggregate).at[rows].add(w))
                return batch.n * shares * self.pull

            self.pull = control.when(jnp.asarray(batch.size < batch.n), sampled, self.pull)

    def gradient(self, group: int, slot: Array, index: Array) -> Tree:
        """Where it is the same for all blocks, vmap computes it once, and the oracle's sort too."""
        return self.objective.block_gradient(self.pull, index)

    def plane(self, indices: PerGroup, directions: PerGroup, slopes: Array) -> Plane:
        return _CoupledPlane(self, indices[0], directions[0], slopes)


class _CoupledPlane(Plane):
    is_quadratic = True

    def __init__(
        self, section: CoupledSection, indices: Array, directions: Tree, slopes: Array
    ) -> None:
        self.weight, self.aggregate = section.curvature, section.aggregate
        self.changes = jax.vmap(section.objective.block_change)(directions, indices)
        self.value, self.slopes = jnp.zeros_like(self.weight), slopes
        if section.is_sampled:  # Line 13 of that algorithm uses all of w.
            self.correction = matmul(self.changes, section.whole_pull - section.pull)
            self.slopes += self.correction

    def along(self, sizes: Array) -> Callable[[Array], tuple[Array, Array]]:
        change, slope = matmul(sizes, self.changes), trees.dot(sizes, self.slopes)
        bend = self.weight * trees.dot(change, change)
        return lambda part: (part * (slope + part * bend / 2), slope + part * bend)

    def curvatures(self) -> Array:
        return self.weight * jax.vmap(trees.dot)(self.changes, self.changes)

    def sweep(self, slopes: Array, limits: Array) -> Array:
        """Carrying the sum of the changes takes the Hessian's place, at a cost linear in B."""

        def settle(total: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            change, slope, limit = block
            rise, curvature = self.weight * matmul(jnp.stack([total, change]), change)
            size = best_step(slope + rise, curvature, limit)
            return total + size * change, size

        return lax.scan(settle, jnp.zeros_like(self.aggregate), (self.changes, slopes, limits))[1]

    def image(self, sizes: Array, part: Any) -> Array:
        return self.aggregate + part * matmul(sizes, self.changes)


class Section:
    """Any other objective: on the chosen blocks alone if it can be, and else on all of x."""

    def __init__(
        self, objective: Objective, partition: Partition, x: Tree, image: Tree, indices: PerGroup
    ) -> None:
        self.partition, self.indices, self.image = partition, indices, image
        narrow = objective.on_blocks(partition.groups[0], indices[0]) if len(indices) == 1 else None
        self.is_narrow = narrow is not None
        self.objective = objective if narrow is None else narrow
        self.x = x if narrow is None else partition.take(x, indices)[0]
        self.here = self.objective.evaluate(self.x, image)
        self.gradients = self.blocks_of(self.here.gradient)

    def blocks_of(self, gradient: Tree) -> PerGroup:
        return [gradient] if self.is_narrow else self.partition.take(gradient, self.indices)

    def point_of(self, blocks: PerGroup) -> Tree:
        """The inverse of ``blocks_of``, with zeros in the blocks that rest."""
        if self.is_narrow:
            return blocks[0]
        return self.partition.put(jax.tree.map(jnp.zeros_like, self.x), self.indices, blocks)

    def gradient(self, group: int, slot: Array, index: Array) -> Tree:
        return trees.row(self.gradients[group], slot)

    def plane(self, indices: PerGroup, directions: PerGroup, slopes: Array) -> Plane:
        return _EvaluatedPlane(self, directions, slopes)


class _EvaluatedPlane(Plane):
    def __init__(self, section: Section, directions: PerGroup, slopes: Array) -> None:
        self.section, self.directions, self.slopes = section, directions, slopes
        self.value, self.is_quadratic = section.here.value, section.objective.is_quadratic

    def _step(self, sizes: Array) -> tuple[Tree, Tree]:
        section = self.section
        parts = spread(sizes, section.indices)
        step = section.point_of(list(map(jax.vmap(trees.scale), parts, self.directions)))
        return step, None if section.image is None else section.objective.image(step)

    def _evaluate(self, step: tuple[Tree, Tree], part: Any) -> Evaluation:
        here = (self.section.x, self.section.image)
        return self.section.objective.evaluate(*trees.add_scaled(here, part, step))

    def along(self, sizes: Array) -> Callable[[Array], tuple[Array, Array]]:
        step = self._step(sizes)

        def at(part: Array) -> tuple[Array, Array]:
            there = self._evaluate(step, part)
            return there.value, trees.dot(there.gradient, step[0])

        return at

    def hessian(self) -> Array:
        def slopes(sizes: Array) -> Array:
            gradients = self.section.blocks_of(self._evaluate(self._step(sizes), 1).gradient)
            return jnp.concatenate(list(map(jax.vmap(trees.dot), gradients, self.directions)))

        # Where the curvature is infinite, as of |x|^1.5 at 0, the search must do without it.
        hessian = jax.jacfwd(slopes)(jnp.zeros_like(self.slopes))
        return jnp.nan_to_num(hessian, posinf=0, neginf=0)

    def image(self, sizes: Array, part: Any) -> Tree:
        return trees.add_scaled(self.section.image, part, self._step(sizes)[1])
