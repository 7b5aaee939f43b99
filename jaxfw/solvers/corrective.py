"""Corrective steps: take several atoms a round, and re-optimise over all the active ones."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import trees
from jaxfw.active_set import ActiveSet, Combination
from jaxfw.lines import trusted_change, value_noise
from jaxfw.matrices import Sample
from jaxfw.problem import Linearisation
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.simplex_qp import minimise_on_simplex
from jaxfw.solvers.base import Solver, State
from jaxfw.trees import Node, Tree, static

_MODEL_REDUCTION = 1e-3
_MODEL_TURNS = 30
_MAX_TRIES = 40


class CorrectiveState(State):
    local: Linearisation
    sample_parts: Array  # How much of a tall matrix the Hessian reads.


class _Trial(Node):
    active: Combination
    x: Tree
    local: Linearisation
    bend: Array  # The second derivative along the step, as measured.
    next_size: Array
    accepted: Array
    tries: Array


class Corrective(Solver):
    atoms_per_round: int | None = static()

    default_max_steps = 10_000

    def extend(self, common: State, local: Linearisation) -> CorrectiveState:
        return CorrectiveState(**vars(common), local=local, sample_parts=jnp.int32(1))

    def advance(self, state: CorrectiveState, key: Array | None) -> CorrectiveState:
        assert state.active is not None and state.capacity is not None
        objective, domain, local = self.problem.objective, self.problem.domain, state.local
        new_atoms = min(self.atoms_per_round or state.capacity, state.capacity)
        active, working = state.active.working_set(
            domain, state.x, local.gradient, local.atom, state.capacity, new_atoms
        )

        sample = Sample(state.passes.astype(jnp.int32) * state.sample_parts, state.sample_parts)
        hessian = objective.hessian(state.x, local.image, working.directions, sample)
        weights = active.weights[working.slots]
        target = minimise_on_simplex(
            hessian, working.scores, weights, working.usable, _MODEL_REDUCTION, _MODEL_TURNS
        )

        change = target - weights
        scores = working.scores - trees.dot(weights, working.scores) / jnp.sum(weights)
        trial = self._search(state, active, working.slots, target, trees.dot(change, scores))
        predicted = trees.dot(change, trees.matmul(hessian, change))
        misled = jnp.abs(trial.bend - predicted) > predicted / 8
        return state.replace(
            x=trial.x,
            active=trial.active,
            steps=state.steps + 1,
            passes=state.passes + trial.tries.astype(state.passes.dtype),
            local=trial.local,
            sample_parts=jnp.minimum(jnp.where(misled, 4, 1) * state.sample_parts, 1 << 16),
        )

    def _search(
        self, state: CorrectiveState, active: Combination, slots: Array, target: Array, slope: Array
    ) -> _Trial:
        """Go to the model's minimiser, or as far toward it as lowers the objective.

        The first try nearly always does, so each try computes the next round's gradient too.
        """
        domain, local = self.problem.domain, state.local
        noise = value_noise(local.value, state.scale)

        def attempt(last: _Trial) -> _Trial:
            size = last.next_size
            blend = (1 - size) * active.weights[slots] + size * target
            moved = active.reweighted(active.weights.at[slots].set(blend))
            x = moved.point(domain)
            there = self.problem.linearise(x)
            offset = trees.subtract(x, state.x)
            bend = trees.dot(trees.subtract(there.gradient, local.gradient), offset)
            # The slope counts the atoms' penalties, which the values leave out.
            excess = there.value - local.value - trees.dot(local.gradient, offset)
            change = size * slope + trusted_change(excess, bend / 2, noise)
            accepted = (change <= 1e-4 * size * slope) & jnp.isfinite(there.gap)
            shrink = jnp.where(bend > 0, jnp.clip(-size * slope / bend, 0.1, 0.5), 0.1)
            hopeless = (last.tries + 2 >= _MAX_TRIES) | (
                jnp.abs(change) <= trees.epsilon(x) * noise
            )
            next_size = jnp.where(hopeless, 0, shrink * size)
            return _Trial(
                moved, x, there, bend / size**2, next_size, accepted | (size == 0), last.tries + 1
            )

        size = jnp.where(slope < 0, 1, 0).astype(slope.dtype)
        start = _Trial(active, state.x, local, size, size, jnp.bool_(False), jnp.int32(0))
        return lax.while_loop(lambda trial: ~trial.accepted, attempt, start)

    def is_due(self, state: CorrectiveState, threshold: Any) -> Array:
        return jnp.bool_(True)

    def certify(self, state: CorrectiveState) -> Linearisation:
        return state.local  # Every round computes it from x and the data.

    def resumed(self, state: CorrectiveState) -> CorrectiveState:
        fresh = self.problem.linearise(state.x)
        error = jnp.abs(fresh.gap - state.local.gap) + jnp.abs(fresh.value - state.local.value)
        # Keeping what agrees up to rounding makes the resumed run the same bit for bit.
        same = error <= value_noise(fresh.value, state.scale)
        return state.replace(local=trees.where(same, state.local, fresh))

    def patience(self, state: CorrectiveState) -> int:
        return 4

    @property
    def largest_useful_capacity(self) -> int:
        domain = self.problem.domain
        if isinstance(domain, EnumeratedSet):
            return domain.atom_count
        return super().largest_useful_capacity // 2

    def footprint(self, capacity: int) -> int:
        itemsize = self.problem.dtype.itemsize
        return super().footprint(capacity) + 5 * capacity**2 * itemsize

    def is_crowded(self, state: State) -> Array:
        assert state.active is not None and state.capacity is not None
        return jnp.sum(state.active.mask) >= state.capacity - state.capacity // 16

    def overflowed(self, state: State) -> Array:
        assert state.active is not None and state.capacity is not None
        if isinstance(state.active, ActiveSet):
            return super().overflowed(state)
        has_all = state.capacity == len(state.active.weights)
        return (jnp.sum(state.active.mask) >= state.capacity) & (not has_all)
