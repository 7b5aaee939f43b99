"""Corrective rounds on a growing batch, and on all rows once it has grown to them."""

import jax.numpy as jnp
from jax import Array

from jaxfw import control
from jaxfw.problem import Linearisation, Problem
from jaxfw.sampling import OnBatch
from jaxfw.solvers.base import State
from jaxfw.solvers.corrective import FIRST_PARTS, Round, RoundSolver
from jaxfw.solvers.sampled import SampledSolver, SampledState


class SampledCorrectiveState(SampledState):
    atom_count: Array
    sample_parts: Array


class SampledCorrective(RoundSolver, SampledSolver):
    def extend(self, common: State, local: Linearisation) -> SampledCorrectiveState:
        fields, one = self.first_state(common, local), jnp.int32(1)
        return SampledCorrectiveState(**fields, atom_count=one, sample_parts=FIRST_PARTS * one)

    def advance(self, state: SampledCorrectiveState, key: Array | None) -> SampledCorrectiveState:
        batch, _ = self.draw(state, key)
        sampled = self.problem.replace(
            objective=OnBatch(self.objective, state.memory.intercept, batch)
        )

        def round_on(problem: Problem) -> Round:
            done = self.round(problem, state, problem.linearise(state.x))
            # Only the exact round has an image, and carrying it would cost every round O(n).
            return done.replace(local=done.local.replace(image=None))

        exact = batch.size >= batch.n
        done = control.branch(exact, lambda: round_on(self.problem), lambda: round_on(sampled))
        rows = (1 + done.evaluations) * batch.size
        moved = done.applied_to(self.arrive(state, done.x, state.memory, rows))
        return moved.replace(
            recent_value=done.local.value, recent_gap=jnp.where(exact, done.local.gap, jnp.inf)
        )

    def patience(self, state: SampledState) -> Array:
        return jnp.int32(32)
