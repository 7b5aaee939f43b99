"""Frank-Wolfe steps on an estimated gradient."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw import control, trees
from jaxfw.directions import Move
from jaxfw.lines import Restriction
from jaxfw.problem import Linearisation
from jaxfw.sampling import Batch, OnBatch
from jaxfw.solvers.base import State
from jaxfw.solvers.frank_wolfe import REFRESH_EVERY, Stepper, Stride
from jaxfw.solvers.sampled import SampledSolver, SampledState
from jaxfw.trees import UNCHECKED, Node, Tree


class StochasticState(SampledState):
    step_memory: Array


class _Outcome(Node):
    stride: Stride
    rows: Array
    value: Array
    gap: Array  # Of the iterate before the step, where the gradient was exact.


class StochasticFrankWolfe(SampledSolver):
    stepper: Stepper
    row_constants: Array | None  # For a short step that uses the batch's own L.

    def extend(self, common: State, local: Linearisation) -> StochasticState:
        fields = self.first_state(common, local)
        return StochasticState(**fields, step_memory=jnp.zeros_like(local.gap))

    def advance(self, state: StochasticState, key: Array | None) -> StochasticState:
        batch, clock = self.draw(state, key)
        exact = self.gradient.becomes_exact and batch.size >= batch.n
        if exact is False:
            outcome, memory = self._sampled_step(state, batch, clock)
        else:
            memory = state.memory
            outcome = control.branch(
                exact,
                lambda: self._exact_step(state, clock),
                lambda: self._sampled_step(state, batch, clock)[0],
            )
        stride = outcome.stride
        moved = self.arrive(state, stride.x, memory, outcome.rows)
        # Exact steps bring their own gap, so they need a check only to notice a stall.
        return moved.replace(
            active=stride.active,
            step_memory=stride.step_memory,
            recent_value=jnp.where(exact, outcome.value, moved.recent_value),
            recent_gap=jnp.where(exact, outcome.gap, moved.recent_gap),
            check_due=jnp.where(exact, moved.steps % REFRESH_EVERY == 0, moved.check_due),
        )

    def _sampled_step(self, state: StochasticState, batch: Batch, clock: Array) -> tuple[Any, Any]:
        objective, domain, x = self.objective, self.problem.domain, state.x
        estimate = self.gradient.estimate(objective, x, state.memory, batch, clock)
        atom = domain.best_atom(estimate.gradient)

        def restrict(move: Move, vector: Tree) -> Restriction:
            """The batch along the direction. The line tilts it to the estimate's slope."""
            sampled = OnBatch(objective, state.memory.intercept, batch)

            def at(size: Array) -> tuple[Array, Array]:
                return sampled.along(trees.add_scaled(x, size, vector), vector)

            own = estimate.on_batch
            start = (
                (own.value, trees.dot(own.gradient, vector)) if own else sampled.along(x, vector)
            )
            return Restriction(at, *start, objective.is_quadratic, self._constant(batch))

        stride, *_ = self.stepper.descend(domain, state, estimate.gradient, atom, restrict, clock)
        searched = (stride.evaluations > 0) & (estimate.on_batch is None)
        evaluations = estimate.evaluations + stride.evaluations + searched.astype(jnp.int32)
        unknown = jnp.full_like(state.scale, jnp.inf)
        outcome = _Outcome(stride, evaluations * batch.size, state.recent_value, unknown)
        return outcome, estimate.memory

    def _exact_step(self, state: StochasticState, clock: Array) -> _Outcome:
        local = self.problem.linearise(state.x)
        constant = None if self.row_constants is None else jnp.mean(self.row_constants)
        stride, _ = self.stepper.descend_exactly(self.problem, state, local, clock, constant)
        rows = (1 + stride.evaluations) * self.objective.row_count
        return _Outcome(stride, rows, local.value, local.gap)

    def _constant(self, batch: Batch) -> Array | None:
        if (constants := self.row_constants) is None:
            return None
        return batch.mean(lambda rows, w: trees.dot(w, constants.at[rows].get(**UNCHECKED)))

    @property
    def keeps_atoms(self) -> bool:
        return self.stepper.direction.needs_atoms
