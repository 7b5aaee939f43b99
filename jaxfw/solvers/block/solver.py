"""Block-coordinate Frank-Wolfe: each step moves B of the N blocks of a product."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Node, Tree, control, static, trees
from jaxfw._parts.active_set import ActiveSet
from jaxfw._parts.directions import Active, Direction, Move
from jaxfw._parts.starts import Start
from jaxfw.gradients import Sampled
from jaxfw.problem import Linearisation
from jaxfw.sets.base import Set
from jaxfw.solvers import base
from jaxfw.solvers.base import Budget, Solver, Threshold, always, as_call
from jaxfw.solvers.block import orders, step_sizes
from jaxfw.solvers.block.acceleration import Acceleration
from jaxfw.solvers.block.averaging import Average
from jaxfw.solvers.block.extrapolation import PERIOD, PLAIN_PASSES, Extrapolation
from jaxfw.solvers.block.models import BlockModel, model_of
from jaxfw.solvers.block.partition import InPlace, Partition, PerGroup, by_group, cut
from jaxfw.solvers.block.state import BlockState, Review
from jaxfw.solvers.block.storage import PerBlock, cached_or_best, read, write
from jaxfw.solvers.block.subproblems import AnySubproblem
from jaxfw.solvers.descent import REFRESH_EVERY
from jaxfw.solvers.state import State
from jaxfw.step_sizes import StepSize

_PASSES_PER_CHECK = 16  # At the least. The blocks' own gaps call for a check when one is near.
_PATIENT_CHECKS = 4  # The gaps of a random method rise as well as fall.
_FIRST_PASSES, _MOST_FIRST_STEPS = 4, 512  # Where steps are cheap, a first chunk can be long.
_MOST_PASSES = 2000  # By default, however few blocks a step moves.


class _Proposal(Node):
    move: Move
    vector: Tree
    numbers: tuple[Array, ...]  # Slope, limit, slope without the penalty, squared length and gap.
    asked_oracle: Array


class Block(Solver[BlockState]):
    """One step, on a product of N sets::

        draw B of the blocks, and for each of them:
            sᵢ = argmin ⟨∇ᵢf(x), ·⟩ over its set, and uᵢ = argmax ⟨∇ᵢf(x), ·⟩ over its active atoms
            dᵢ = sᵢ − xᵢ, or xᵢ − uᵢ (away), or sᵢ − uᵢ (pairwise)
        xᵢ ← xᵢ + γᵢdᵢ, with one γ for all of them or one for each

    Algorithm 2 of Zhang, Wang, Romero and Giannakis (2017), https://arxiv.org/abs/1612.08461, and
    Algorithms 3 and 4 of Goldfarb, Iyengar and Zhou (2016), https://arxiv.org/abs/1602.01543.
    """

    direction: Direction
    step_size: StepSize
    gradient: Sampled | None
    blocks_per_step: int = static()
    order: str = static()
    step_per_block: bool = static()
    averages: bool = static()
    caches: bool = static()
    caratheodory: bool = static()
    accelerates: bool = static(default=False)
    extrapolates: bool = static(default=False)
    # A CPU's B, if this solver has been widened. Its states keep that layout, to open anywhere.
    narrow_blocks: int | None = static(default=None)

    @property
    def model(self) -> BlockModel:
        return model_of(self.problem)

    @property
    def partition(self) -> Partition:
        whole = InPlace(self.problem.domain)
        return whole if whole.count == self.blocks_per_step else Partition(self.problem.domain)

    @property
    def steps_per_pass(self) -> int:
        return -(-self.partition.count // self.blocks_per_step)

    def __repr__(self) -> str:
        method = self.direction.method
        return as_call(
            "randomized_block" if method == "frank_wolfe" else f"block_{method}",
            blocks_per_step=self.blocks_per_step,
            order=self.order,
            capacity=self.capacity,
            **self.direction.options,
            accelerate=self.accelerates or self.extrapolates or None,
        )

    def widened(self) -> "Block":
        """The same method with all blocks in each step, for a model that has a rule for that."""
        wide = self.replace(
            blocks_per_step=self.partition.count,
            step_size=self.model.wide_step_size(),
            narrow_blocks=self.blocks_per_step,
        )
        return Block(**vars(wide))

    def _first_plan(self) -> Array | None:
        """A wide solver never draws another, so this one must do if a CPU goes on from there."""
        count, size = self.partition.count, self.narrow_blocks or self.blocks_per_step
        if self.order in ("uniform", "sequential") or size == count:
            return None
        return jnp.minimum(lax.iota(jnp.int32, -(-count // size) * size), count).reshape(-1, size)

    def first_state(self, common: State, local: Linearisation) -> BlockState:
        count, zero = self.partition.count, jnp.int32(0)
        return BlockState(
            **vars(common),
            image=self.model.carried(local.image, self.gradient),
            gaps=jnp.full(count, local.gap / count),
            review=Review(local.value, local.gap, local.gap, jnp.bool_(False)),
            plan=self._first_plan(),
            average=Average(common.x, jnp.full(count, zero)) if self.averages else None,
            step_memory=jnp.zeros_like(local.gap),
            gradient_memory=None
            if self.gradient is None
            else self.gradient.init(self.problem, common.x, local),
            oracle_steps=zero,
            acceleration=Acceleration.at(local.image, local.value, self.steps_per_pass)
            if self.accelerates
            else None,
            last_atoms=local.atom if self.problem.domain.traits.resumes_oracle else None,
            extrapolation=Extrapolation(common.x) if self.extrapolates else None,
        )

    def advance(self, state: BlockState, key: Array | None) -> BlockState:
        partition, key = self.partition, base.require_key(key)
        indices, plan = self._choose(state, key)
        numbers = partition.numbers(indices)
        points = partition.take(state.x, indices)
        actives = list(map(read, state.active or [None] * len(indices), indices))

        subproblem = self._subproblem(state, indices, key)
        proposals = self._propose(state, subproblem, indices, points, actives)
        columns = jax.tree.map(lambda *u: jnp.concatenate(u), *[p.numbers for p in proposals])
        slopes, limits, plain_slopes, lengths, gaps = columns
        step_model = subproblem.step_model(indices, [p.vector for p in proposals], plain_slopes)
        limits = jnp.where(numbers < partition.count, limits, 0)
        slopes = slopes if step_model.correction is None else slopes + step_model.correction
        lines = step_sizes.Lines(step_model, slopes, limits, lengths, state.scale)
        separate = self.step_per_block and self.blocks_per_step > 1
        choose = step_sizes.one_for_each if separate else step_sizes.one_for_all
        share = self.blocks_per_step / partition.count
        sizes, part, memory = choose(self.step_size, lines, state.step_memory, state.steps, share)

        moves = [p.move for p in proposals]
        moved = partition.map(
            self._move, indices, points, actives, moves, by_group(part * sizes, indices)
        )
        new_points, new_actives = zip(*moved, strict=True)
        asked = functools.reduce(jnp.logical_or, [p.asked_oracle for p in proposals])
        image = step_model.image(sizes, part)
        state = state.replace(
            x=partition.put(state.x, indices, new_points),
            active=state.active and tuple(map(write, state.active, indices, new_actives)),
            steps=state.steps + 1,
            image=image,
            acceleration=state.acceleration and state.acceleration.trailing(image, state.steps),
            gaps=trees.with_rows(state.gaps, numbers, gaps),
            plan=plan,
            last_atoms=None
            if state.last_atoms is None
            else trees.with_rows(state.last_atoms, numbers, moves[0].atom),
            average=state.average
            and state.average.caught_up(partition, state.x, indices, state.steps),
            step_memory=memory,
            oracle_steps=state.oracle_steps + asked.astype(jnp.int32),
        )
        state = state.replace(passes=share * state.oracle_steps.astype(sizes.dtype))
        return self.reviewed(self._renewed(state))

    def _choose(self, state: BlockState, key: Array) -> tuple[PerGroup, Array | None]:
        partition, size = self.partition, self.blocks_per_step
        if size == partition.count:
            return partition.every(), state.plan
        plan, strata = state.plan, partition.strata(size)
        sizes, counts = zip(*strata, strict=True)
        keys = [key] if len(strata) == 1 else list(jax.random.split(key, len(strata)))
        position = lax.rem(state.steps, jnp.int32(self.steps_per_pass))
        if self.order == "sequential":
            chosen = list(map(functools.partial(orders.sequential, position), sizes, counts))
        elif plan is None:
            chosen = list(map(orders.uniform, keys, sizes, counts))
        else:

            def draw(_: Array) -> Array:
                outdated = state.review.likely_gap < state.review.gap
                gaps = cut(jnp.where(outdated, 1, state.gaps), counts)
                of_stratum = functools.partial(orders.plan, self.order)
                return jnp.hstack(list(map(of_stratum, keys, gaps, sizes)))

            plan = control.update_when(position == 0, draw, plan)
            chosen = cut(trees.row(plan, position), sizes)
        if self.order == "gap":
            chosen = list(map(orders.without_repeats, chosen, counts))
        if size == 1:
            # XLA would put off reading a lone block until after writing it, and so copy all of x.
            chosen = [jnp.append(chosen[0], partition.count)]
        return partition.locate(chosen[0]) if len(strata) == 1 else chosen, plan

    def _subproblem(self, state: BlockState, indices: PerGroup, key: Array) -> AnySubproblem:
        batch = None
        if self.gradient is not None:
            count, key = self.model.term_count(state), jax.random.fold_in(key, 1)
            batch = self.gradient.batch(count, state.steps, key, state.scale.dtype)
        return self.model.subproblem(state, indices, batch)

    def _propose(
        self,
        state: BlockState,
        subproblem: AnySubproblem,
        indices: PerGroup,
        points: PerGroup,
        actives: PerGroup,
    ) -> list[_Proposal]:
        partition = self.partition
        last_gaps = by_group(trees.row(state.gaps, partition.numbers(indices)), indices)

        diagonals = subproblem.diagonals() if self.direction.needs_curvature else None

        def propose(
            group: int,
            block: Set,
            slot: Array,
            index: Array,
            x: Tree,
            active: Active,
            last_gap: Array,
        ) -> _Proposal:
            g = subproblem.gradient(group, slot, index)
            if self.caches and isinstance(active, ActiveSet):
                mean_gap = state.review.gap / partition.count
                atom, asked = cached_or_best(block, active, g, last_gap, mean_gap)
            elif state.last_atoms is not None:
                atom = block.oracle(g, trees.row(state.last_atoms, index))[0]
                asked = jnp.bool_(True)
            else:
                atom, asked = block.best_atom(g), jnp.bool_(True)
            rule = self.direction
            if diagonals is not None:
                rule = rule.replace(diagonal=trees.row(diagonals[group], slot))
            move = rule.choose(block, x, active, g, atom)
            vector = move.vector(block, x, active)
            gap = jnp.where(asked, jnp.maximum(move.gap, 0), last_gap)
            plain_slope, length = trees.dot(g, vector), trees.dot(vector, vector)
            return _Proposal(
                move, vector, (move.slope, move.limit, plain_slope, length, gap), asked
            )

        def of_group(group: int, *rows: Tree) -> _Proposal:
            blocks, each = partition.groups[group], functools.partial(propose, group)
            given = (rows[0], lax.iota(jnp.int32, len(rows[0])), *rows)
            if not self.caches:
                proposals = partition.map_group(blocks.in_turns(each), blocks, *given)
                return proposals.replace(asked_oracle=jnp.bool_(True))
            shared = _Proposal(0, 0, 0, None)  # type: ignore[arg-type]
            return jax.vmap(lambda i, *row: each(blocks.block(i), *row), 0, shared, "blocks")(
                *given
            )

        return list(map(of_group, range(len(indices)), indices, points, actives, last_gaps))

    def _move(
        self, block: Set, x: Tree, active: Active, move: Move, size: Array
    ) -> tuple[Tree, Active]:
        moved, active = move.taken(block, x, active, size, self.caratheodory)
        # The average reads the old x. Unless the new one depends on that, XLA copies all of it.
        return trees.where(size > 0, moved, x) if self.averages else moved, active

    def _after(self, state: BlockState, passes: int) -> Array:
        return lax.rem(state.steps, jnp.int32(passes * self.steps_per_pass)) == 0

    def _renewed(self, state: BlockState) -> BlockState:
        """At the end of some passes, do what reads all of x."""
        problem, per_pass = self.problem, self.steps_per_pass
        # Now and then the image is computed again, against drift.
        is_stale = self._after(state, max(_PASSES_PER_CHECK, REFRESH_EVERY // per_pass))
        if state.extrapolation is not None:
            # A certificate may come next, so this waits for the pass after it.
            due = lax.rem(state.steps, jnp.int32(PERIOD * per_pass)) == per_pass
            due &= state.steps > PLAIN_PASSES * per_pass

            def extrapolate(old: tuple[Tree, Extrapolation]) -> tuple[Tree, Extrapolation]:
                x, extrapolation = old
                return extrapolation.taken(problem, x, state.last_atoms)

            x, extrapolation = control.update_when(due, extrapolate, (state.x, state.extrapolation))
            state, is_stale = state.replace(x=x, extrapolation=extrapolation), is_stale | due
        if state.image is not None:
            image = control.update_when(is_stale, lambda _: self.model.image(state.x), state.image)
            state = state.replace(image=image)
        if self.gradient is not None and state.gradient_memory is not None:
            memory, _ = self.gradient.follow(
                problem, state.x, state.gradient_memory, self._after(state, 1)
            )
            state = state.replace(gradient_memory=memory)
        return state

    def reviewed(self, state: BlockState) -> BlockState:
        """At the end of a pass, sum up its value and its gaps."""
        problem = self.problem

        def review(old: tuple[Review, Acceleration | None]) -> tuple[Review, Acceleration | None]:
            last, acceleration = old
            value = self.model.value(state, self.gradient)
            value = last.value if value is None else value + problem.domain.penalty(state.x)
            gap = jnp.sum(state.gaps)
            held_back = jnp.where(self.storage.overflowed_blocks(state), state.gaps, 0)
            likely = gap * jnp.where(2 * gap < last.gap, 2 * gap / last.gap, 1)
            acceleration = acceleration and acceleration.judged(value, state.steps, state.scale)
            return Review(value, gap, likely, jnp.sum(held_back) > gap / 2), acceleration

        old = state.review, state.acceleration
        ends_pass = self._after(state, 1)
        new = (
            review(old) if self.steps_per_pass == 1 else control.update_when(ends_pass, review, old)
        )
        latest, acceleration = new
        return state.replace(review=latest, acceleration=acceleration)

    def should_certify(self, state: BlockState, threshold: Threshold) -> Array:
        passes, position = jnp.divmod(state.steps, self.steps_per_pass)
        noise = state.acceleration.relaxation(state.steps - 1) ** 2 if state.acceleration else 1
        promising = ~(noise * state.review.likely_gap > threshold(state.review.value))
        spaced = passes % jnp.clip(passes // _PASSES_PER_CHECK, 1, 2) == 0
        return (position == 0) & ((promising & spaced) | (passes % _PASSES_PER_CHECK == 0))

    def solution(self, state: BlockState) -> Tree:
        if state.average is None:
            return state.x
        partition = self.partition
        return state.average.caught_up(partition, state.x, partition.every(), state.steps).x

    def linearise(self, x: Tree, image: Tree = None) -> Linearisation:
        return self.model.linearise(x, image)

    def certify(self, state: BlockState, far: Threshold | None = None) -> Linearisation:
        return self.model.linearise(self.solution(state), None, state.last_atoms)

    def resume(self, state: BlockState) -> BlockState:
        if state.average is None:
            return state
        return base.marked_if_outside(self, state, Start(state.average.x, None))

    @property
    def storage(self) -> PerBlock:
        return PerBlock(
            self.problem, self.capacity, self.direction.needs_atoms, self.blocks_per_step
        )

    @property
    def budget(self) -> Budget[BlockState]:
        model, per_pass = self.model, self.steps_per_pass
        patience = max(base.PATIENCE, _PATIENT_CHECKS * _PASSES_PER_CHECK * per_pass)
        quick = min(_FIRST_PASSES * per_pass, _MOST_FIRST_STEPS)
        return Budget(
            max_steps=max(super().budget.max_steps, _MOST_PASSES * per_pass),
            patience=always(min(patience, base.MOST_PATIENCE)),
            first_chunk=always(quick if model.has_quick_steps else base.FIRST_CHUNK),
            steps_per_read=per_pass if model.reads_only_blocks else 1,
            is_stochastic=per_pass > 1 or self.gradient is not None,
            scatters=True,
        )
