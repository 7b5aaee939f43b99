"""FW-SD: Frank-Wolfe steps on constrained variables, and steepest descent on free ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw import reductions, trees
from jaxfw.face_steps import FaceSteps
from jaxfw.gradients import Sampled
from jaxfw.lines import trusted_change, value_noise
from jaxfw.objectives.base import Evaluation, Objective
from jaxfw.problem import Linearisation
from jaxfw.sampling import UpToAllRows
from jaxfw.sets.products import factors_of
from jaxfw.solvers.base import Solver, State
from jaxfw.solvers.sampled import PASSES_PER_CHECK
from jaxfw.step_sizes import MAX_TRIES
from jaxfw.trees import Tree, static


class InFaceState(State):
    constants: Array  # The L that was learnt for each of the two kinds of step.
    drawn: Tree  # One of the iterates so far, each with the same chance.
    gradient_memory: Any
    unchecked: Array  # Passes since a check was last due.


class InFace(Solver):
    rule: FaceSteps
    lipschitz: Array | None
    gradient: Sampled | None
    draws_answer: bool = static()

    def extend(self, common: State, local: Linearisation) -> InFaceState:
        return InFaceState(
            **vars(common),
            constants=jnp.zeros(2, local.gap.dtype),
            drawn=common.x if self.draws_answer else None,
            gradient_memory=self.gradient and self.gradient.init(self.problem, common.x, local),
            unchecked=jnp.zeros_like(local.gap),
        )

    def advance(self, state: InFaceState, key: Array | None) -> InFaceState:
        """One iteration of Grigas, Lobos and Vermeersch's Algorithm 1."""
        if key is None and (self.samples or self.draws_answer):
            raise ValueError("This method samples, so step needs a key: step(state, key).")
        keys = jax.random.split(jax.random.key(0) if key is None else key, 3)
        x, constants, work = state.x, state.constants, jnp.zeros_like(state.passes)
        for kind in range(1 if self.rule.face_direction is None else 2):
            objective, share = self._sample(state, keys[kind])
            x, constant, evaluations = self._descend(
                objective, x, constants[kind], state.scale, kind == 1
            )
            constants = constants.at[kind].set(constant)
            work += share * evaluations.astype(work.dtype)

        steps, drawn, memory = state.steps + 1, state.drawn, state.gradient_memory
        if self.draws_answer:
            drawn = trees.where(
                jax.random.randint(keys[2], (), 0, steps + 1, jnp.int32) == 0, x, drawn
            )
        unchecked = jnp.where(state.unchecked >= PASSES_PER_CHECK, 0, state.unchecked)
        if self.gradient is not None:
            new_pass = jnp.floor(unchecked + work) > jnp.floor(unchecked)
            memory, _ = self.gradient.follow(self.problem, x, memory, new_pass)
        return state.replace(
            x=x,
            steps=steps,
            passes=state.passes + work,
            constants=constants,
            drawn=drawn,
            gradient_memory=memory,
            unchecked=unchecked + work,
        )

    def _sample(self, state: InFaceState, key: Array) -> tuple[Objective, Any]:
        """The objective on a fresh batch, and that batch's share of the rows."""
        whole: Any = self.problem.objective
        if self.gradient is None:
            return whole, 1
        batch = self.gradient.batch(whole.row_count, state.steps, key, state.scale.dtype)
        share = jnp.asarray(batch.size, batch.dtype) / batch.n
        return UpToAllRows(whole, state.gradient_memory.intercept, batch), share

    def _descend(
        self, objective: Objective, x: Tree, constant: Array, scale: Array, in_face: bool
    ) -> tuple[Tree, Array, Array]:
        sets, structure = factors_of(self.problem.domain)
        here = objective.evaluate(x)
        xs, gs = structure.flatten_up_to(x), structure.flatten_up_to(here.gradient)
        found = self.rule.find(sets, xs, gs, in_face)
        free_steps = trees.scale(0 if in_face else 1, self.rule.steepest(sets, gs)[0])

        def moved(lipschitz: Array) -> Tree:
            return structure.unflatten(self.rule.moved(sets, xs, found, free_steps, lipschitz))

        if self.lipschitz is not None:
            return moved(self.lipschitz), constant, jnp.int32(1)
        return self._backtrack(objective, x, here, moved, constant, scale)

    def _backtrack(
        self,
        objective: Objective,
        x: Tree,
        here: Evaluation,
        moved: Callable[[Array], Tree],
        constant: Array,
        scale: Array,
    ) -> tuple[Tree, Array, Array]:
        """Double L, from a little below the last, until the step gets a quarter of its promise."""
        noise, penalty = value_noise(here.value, scale), self.problem.domain.penalty

        def attempt(carry: tuple) -> tuple:
            _, lipschitz, _, tries = carry
            lipschitz *= jnp.where(tries == 0, 0.9, 2).astype(noise.dtype)
            new = moved(lipschitz)
            step, there = trees.subtract(new, x), objective.evaluate(new)
            slope = trees.dot(here.gradient, step)
            bend = trees.dot(there.gradient, step) - slope
            excess = trusted_change(there.value - here.value - slope, bend / 2, noise)
            promise = -slope - (penalty(new) - penalty(x))
            # Rounding alone moves x a little, which no L can undo.
            floor = 8 * trees.epsilon(x) * reductions.dot_and_size(here.gradient, x)[1]
            lipschitz = jnp.where((tries == 0) & (promise <= floor), carry[1], lipschitz)
            return new, lipschitz, excess <= 0.75 * jnp.maximum(promise, floor), tries + 1

        # The first guess would move x by about the set's size, or by 1 if that is 0.
        guess = trees.norm(here.gradient) / (1 + trees.norm(x)) / 64
        start = (x, jnp.where(constant > 0, constant, guess), ~(guess > 0), jnp.int32(0))
        new, lipschitz, holds, tries = lax.while_loop(
            lambda c: ~c[2] & (c[3] < MAX_TRIES), attempt, start
        )
        return *trees.where(holds, (new, lipschitz), (x, constant)), tries + 1

    def answer(self, state: InFaceState) -> Tree:
        return state.drawn if self.draws_answer else state.x

    def linearise(self, x: Tree) -> Linearisation:
        """With free variables, the modified gap takes the place of the gap."""
        local = self.problem.linearise(x)
        return (
            local.replace(gap=self.stationarity(x, local))
            if self.problem.domain.has_free
            else local
        )

    def linearise_start(self, dtype: Any) -> Linearisation:
        return self.linearise(self.problem.domain.first_point(dtype))

    def stationarity(self, x: Tree, local: Linearisation) -> Array:
        sets, structure = factors_of(self.problem.domain)
        xs, gs = structure.flatten_up_to(x), structure.flatten_up_to(local.gradient)
        found = self.rule.find(sets, xs, gs, False)
        return self.rule.modified_gap(sets, found, self.rule.steepest(sets, gs)[1])

    def resumed(self, state: InFaceState) -> InFaceState:
        return self.vouched_for(state, self.answer(state))

    def is_due(self, state: InFaceState, threshold: Any) -> Array:
        return state.unchecked >= PASSES_PER_CHECK

    @property
    def samples(self) -> bool:
        return self.gradient is not None

    @property
    def keeps_atoms(self) -> bool:
        return False
