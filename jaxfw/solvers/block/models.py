"""What a block method needs of an objective, and its defaults: coupled, or any other."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw import gradients, step_sizes
from jaxfw._core import Tree, compiling, trees
from jaxfw._core.scheduling import by_platform, in_sequence
from jaxfw._parts.sampling import Batch, UpToAllRows
from jaxfw.gradients import Sampled
from jaxfw.objectives import Objective
from jaxfw.objectives.coupled import Coupled
from jaxfw.objectives.totals import OfTotals
from jaxfw.problem import Linearisation, Problem, gap_to
from jaxfw.sets.base import Set
from jaxfw.sets.stacks import Blocks
from jaxfw.solvers.block.partition import Partition, PerGroup
from jaxfw.solvers.block.state import BlockState
from jaxfw.solvers.block.subproblems import AnySubproblem, CoupledSubproblem, Subproblem
from jaxfw.step_sizes import StepSize

# Blocks in a step: enough to share out its fixed cost, and few enough to stay in the cache.
_NARROW_BLOCKS = 8
_COUPLED_BLOCKS = 64
_WIDE_COUPLED_BLOCKS, _WIDE_AGGREGATE = 16, 512
_SUMMED_BLOCKS, _SUMMED_STEPS = 4, 6  # More blocks at once cost more passes than they save.
_FINE_BLOCKS, _FINE_STEPS = 256, 16  # With fewer steps in a pass, the directions are stale.

ENTRIES_IN_TURN = 1 << 25  # Of x in a step, which then takes under a second.

_MOST_FINE_SWEPT = 2048
_MOST_SWEPT = 64  # Beyond so many blocks, their Hessian costs more than it saves.
_CHECKED_AT_ONCE = 1 << 15  # Entries of x, whose gradient then stays in the cache.


@dataclasses.dataclass(frozen=True)
class BlockModel:
    """Any objective. A step may have to evaluate it on all of x."""

    problem: Problem

    is_coupled = False
    reads_only_blocks = False  # Whether a pass of steps reads the data only once.
    has_quick_steps = False  # Whether many can be trusted to be quick before any is timed.

    def image(self, x: Tree) -> Tree:
        """What the method carries in place of the blocks that rest."""
        return self.problem.objective.image(x)

    def carried(self, image: Tree, gradient: Sampled | None) -> Tree:
        """The image, or None where keeping it up would read the rows that sampling skips."""
        return image if gradient is None else None

    def value(self, state: BlockState, gradient: Sampled | None) -> Array | None:
        """The objective at x, or None where that would read such rows."""
        return self.problem.objective.value_at(state.x, state.image) if gradient is None else None

    def linearise(self, x: Tree, image: Tree = None, near: Tree = None) -> Linearisation:
        return self.problem.linearise(x, image, near)

    def prepared(self, gradient: Sampled) -> tuple[Problem, Sampled]:
        """The problem and the estimator, ready to sample."""
        return gradients.prepare(self.problem, gradient)

    def term_count(self, state: BlockState) -> int:
        """The number of terms that a batch is drawn from."""
        return gradients.finite_sum_of(self.problem).row_count

    def subproblem(
        self, state: BlockState, indices: PerGroup, batch: Batch | None
    ) -> AnySubproblem:
        """The objective as a function of some blocks."""
        objective = self.problem.objective
        if batch is not None and state.gradient_memory is not None:
            whole = gradients.finite_sum_of(self.problem)
            objective = UpToAllRows(whole, state.gradient_memory.intercept, batch)
        return Subproblem(objective, Partition(self.problem.domain), state.x, state.image, indices)

    def default_blocks_per_step(self, gradient: Sampled | None) -> int:
        """A few if the objective can read blocks by themselves, and else all."""
        partition = Partition(self.problem.domain)
        if gradient is not None or len(partition.groups) > 1:
            return partition.count
        few: Any = np.zeros(min(partition.count, _NARROW_BLOCKS), np.int32)

        def narrowed(objective: Objective, groups: list[Blocks]) -> Objective | None:
            return (own := objective.on_blocks(groups, [few])) and own.objective

        narrow = jax.eval_shape(narrowed, self.problem.objective, partition.groups)
        return len(few) if narrow else partition.count

    def default_step_size(
        self, gradient: Sampled | None, step_sizes_at_once: int
    ) -> StepSize | None:
        """None leaves it to the usual default, which is a search."""
        if gradient is not None and not gradient.suits_searches:
            return step_sizes.OpenLoop()
        most = _MOST_SWEPT if self.problem.objective.is_quadratic else 1
        return step_sizes.Backtracking() if step_sizes_at_once > most else None

    def wide_step_size(self) -> StepSize | None:
        """The rule for moving all blocks at once, or None if that would take too many passes."""
        return None

    @property
    def gains_from_acceleration(self) -> bool:
        return False

    @property
    def blocks_in_turn(self) -> int | None:
        """How many a step should take if they can take turns within it, and else None."""
        return None


@dataclasses.dataclass(frozen=True)
class CoupledModel(BlockModel):
    """Blocks that meet only in an aggregate, so that a step reads none but those that it moves.

    Its terms are the aggregate's entries.
    """

    objective: Coupled

    is_coupled = reads_only_blocks = has_quick_steps = True

    def image(self, x: Tree) -> Array:
        return self.objective.aggregate(x)

    def carried(self, image: Tree, gradient: Sampled | None) -> Tree:
        return image

    def value(self, state: BlockState, gradient: Sampled | None) -> Array:
        return self.objective.value_with(state.x, state.image)

    def linearise(self, x: Tree, image: Tree = None, near: Tree = None) -> Linearisation:
        """On a CPU a few blocks at a time, which leaves out the gradient and the atom."""
        objective, aggregate = self.objective, self.image(x)
        if trees.may_be_sharded():
            return super().linearise(x, image).replace(gradient=None, image=aggregate, atom=None)
        (group,) = Partition(self.problem.domain).groups

        def gap(index: Array) -> Array:
            g = objective.block_gradient(objective.weight * aggregate, index)
            _, own = gap_to(group.block(index), group.take(x, index), g)
            return jnp.where(index < group.count, own, 0)

        chunks = min(-(-trees.size(x) // _CHECKED_AT_ONCE), group.count)
        indices = lax.iota(jnp.int32, chunks * -(-group.count // chunks)).reshape(chunks, -1)
        total = by_platform(
            lambda: jnp.sum(lax.map(jax.vmap(gap), indices)),
            lambda: jnp.sum(jax.vmap(gap)(indices.ravel())),
        )
        return Linearisation(objective.value_with(x, aggregate), None, aggregate, None, total)

    def prepared(self, gradient: Sampled) -> tuple[Problem, Sampled]:
        return self.problem, gradient

    def term_count(self, state: BlockState) -> int:
        return len(state.image)

    def subproblem(
        self, state: BlockState, indices: PerGroup, batch: Batch | None
    ) -> CoupledSubproblem:
        if (acceleration := state.acceleration) is None:
            return CoupledSubproblem(self.objective, state.image, state.image, 1, batch)
        seen = acceleration.seen(state.image, state.steps)
        relaxation = acceleration.relaxation(state.steps)
        return CoupledSubproblem(self.objective, state.image, seen, relaxation, batch)

    def default_blocks_per_step(self, gradient: Sampled | None) -> int:
        usual = _WIDE_COUPLED_BLOCKS if self._aggregate_size > _WIDE_AGGREGATE else _COUPLED_BLOCKS
        return min(Partition(self.problem.domain).count, usual)

    def default_step_size(self, gradient: Sampled | None, step_sizes_at_once: int) -> None:
        return None  # The search reads only the aggregate, so it is cheap and exact.

    def wide_step_size(self) -> StepSize | None:
        """With a cost, as in an SVM, the passes would grow with the number of blocks."""
        return None if self.objective.has_cost else step_sizes.Backtracking()

    @property
    def gains_from_acceleration(self) -> bool:
        """Whether the cost can fall at a fixed aggregate. If not, accelerated steps are slower."""
        blocks = Partition(self.problem.domain).count
        return self.objective.has_cost and blocks > self._aggregate_size

    @property
    def _aggregate_size(self) -> int:
        point = self.problem.domain.template(self.problem.dtype)
        return _aggregate.eval_shape(self.objective, point).size


@dataclasses.dataclass(frozen=True)
class FineModel(BlockModel):
    """A set's ``finer_groups``: very many tiny blocks, with a cheap Hessian between them."""

    reads_only_blocks = True

    def default_blocks_per_step(self, gradient: Sampled | None) -> int:
        partition = Partition(self.problem.domain)
        unit = partition.smallest_even_step
        return unit * max(1, min(_FINE_BLOCKS, partition.count // _FINE_STEPS) // unit)

    def default_step_size(
        self, gradient: Sampled | None, step_sizes_at_once: int
    ) -> StepSize | None:
        return step_sizes.Backtracking() if step_sizes_at_once > _MOST_FINE_SWEPT else None


@dataclasses.dataclass(frozen=True)
class TotalsModel(BlockModel):
    """Blocks that all see one gradient, that of their totals."""

    objective: OfTotals

    reads_only_blocks = has_quick_steps = True

    def linearise(self, x: Tree, image: Tree = None, near: Tree = None) -> Linearisation:
        """It leaves out the gradient and the new atoms, which would be as large as x."""
        (group,), totals = Partition(self.problem.domain).groups, self.image(x)
        values, g, _ = self.objective.terms(totals)
        near = group.first_atom(x.dtype) if near is None else near

        def of_block(block: Set, own: Array, atom: Tree) -> Array:
            return gap_to(block, own, g, atom)[1]

        faces: Any = group.face_geometry()
        gap = in_sequence(
            lambda: faces.turns.gap(x, g, near), lambda: jnp.sum(group.map_all(of_block, x, near))
        )
        return Linearisation(jnp.sum(values), None, totals, near, gap)

    @property
    def blocks_in_turn(self) -> int:
        count, entries = self.problem.domain.shape
        return -(-count // -(-count * entries // ENTRIES_IN_TURN))

    def default_blocks_per_step(self, gradient: Sampled | None) -> int:
        return max(1, min(_SUMMED_BLOCKS, Partition(self.problem.domain).count // _SUMMED_STEPS))

    def default_step_size(self, gradient: Sampled | None, step_sizes_at_once: int) -> StepSize:
        return step_sizes.LineSearch()

    def wide_step_size(self) -> StepSize:
        return step_sizes.LineSearch()


@compiling.jit
def _aggregate(objective: Coupled, x: Tree) -> Array:
    return objective.aggregate(x)


def model_of(problem: Problem) -> BlockModel:
    """The one place that decides whether blocks are coupled."""
    objective, domain = problem.objective, problem.domain
    by_rows = isinstance(domain, Blocks) and domain.is_by_rows
    if by_rows and isinstance(objective, Coupled) and objective.reads_blocks:
        return CoupledModel(problem, objective)
    if (
        isinstance(objective, OfTotals)
        and isinstance(domain, Blocks)
        and domain.traits.resumes_oracle
    ):
        return TotalsModel(problem, objective)
    return (FineModel if Partition(domain).shares_x else BlockModel)(problem)
