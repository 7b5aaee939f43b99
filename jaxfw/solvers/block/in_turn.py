"""Blocks that meet only in their totals, and that on a CPU take turns within a step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Tree, control, trees
from jaxfw._core.scheduling import in_sequence
from jaxfw.problem import Linearisation
from jaxfw.sets.abilities import Visits
from jaxfw.solvers.base import Budget, Threshold, always
from jaxfw.solvers.block.models import ENTRIES_IN_TURN
from jaxfw.solvers.block.solver import Block
from jaxfw.solvers.block.state import BlockState

_SHORT, _SMALL = 4096, 1 << 21  # Entries of a block and of x, of which XLA always makes a kernel.
_PATIENT_PASSES = 32  # A pass that gains at all does so within a few, as nothing is random.


class InTurn(Block):
    """Gauss-Seidel steps: each block moves by the set's own routine, and the next sees that.

    An accelerator takes the step of ``Block``, in which they move together.
    """

    def advance(self, state: BlockState, key: Array | None) -> BlockState:
        return in_sequence(
            lambda: self._in_turn(state), lambda: Block.advance(self, state, jax.random.key(0))
        )

    def _in_turn(self, state: BlockState) -> BlockState:
        problem: Any = self.problem
        size, steps = self.blocks_per_step, state.steps + 1
        first = size * lax.rem(state.steps, jnp.int32(self.steps_per_pass))
        visits = Visits(state.x, state.image, state.last_atoms, state.gaps)
        turns, terms = problem.domain.face_geometry().turns, problem.objective.slopes
        x, totals, atoms, gaps = turns.take(visits, terms, first, size)
        # Each shift rounds the totals, and a pass has very many.
        if self.steps_per_pass == 1:
            totals = self.model.image(x)
        else:
            ends_pass = first + size >= self.partition.count
            totals = control.update_when(ends_pass, lambda _: self.model.image(x), totals)
        passes = size / self.partition.count * steps.astype(x.dtype)
        # A start can be jammed far beyond the answer, whose last digits cost only a few passes.
        scale = jnp.minimum(state.scale, self._congestion(totals))
        state = state.replace(x=x, image=totals, last_atoms=atoms, gaps=gaps, scale=scale)
        return self.reviewed(state.replace(steps=steps, oracle_steps=steps, passes=passes))

    def should_certify(self, state: BlockState, threshold: Threshold) -> Array:
        """On a large problem after each second's work too, for which a bar and a callback wait."""
        passes = min(max(2 * ENTRIES_IN_TURN // trees.size(state.x), 1), _PATIENT_PASSES)
        is_late = state.steps % (passes * self.steps_per_pass) == 0
        return super().should_certify(state, threshold) | is_late

    def _congestion(self, totals: Array) -> Array:
        """The cost beyond that at the slopes of 0. It bounds the gap of an x that is best there."""
        objective: Any = self.problem.objective
        return trees.dot(objective.terms(totals)[1] - objective.terms(0 * totals)[1], totals)

    def size_up(self, x: Array, image: Tree = None, is_warm: bool = False) -> Linearisation:
        """With no call of the oracle, which would be one more to compile."""
        totals, atoms = self.model.image(x), self.problem.domain.first_atom(x.dtype)
        value = self.problem.objective.value_at(x, totals)
        return Linearisation(value, None, totals, atoms, self._congestion(totals))

    @property
    def budget(self) -> Budget[BlockState]:
        usual, per_pass = super().budget, self.steps_per_pass
        entries = trees.size(self.problem.domain.template(self.problem.dtype))
        return dataclasses.replace(
            usual,
            patience=always(_PATIENT_PASSES * per_pass),
            first_chunk=always(max(min(ENTRIES_IN_TURN // entries, _PATIENT_PASSES), 1)),
            is_stochastic=False,
            scatters=False,
            is_sequential=self.problem.domain.shape[1] <= _SHORT and entries <= _SMALL,
            works_in_place=True,
        )
