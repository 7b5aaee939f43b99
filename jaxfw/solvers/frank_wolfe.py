"""The Frank-Wolfe loop: a gradient, a direction and a step size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import control, trees
from jaxfw.active_set import Combination
from jaxfw.directions import Direction, Move
from jaxfw.lines import Line, Restriction
from jaxfw.problem import Linearisation, Problem
from jaxfw.sets.base import Atom, Set
from jaxfw.solvers.base import Solver, State
from jaxfw.step_sizes import StepSize
from jaxfw.trees import Node, Tree, static

REFRESH_EVERY = 64


class Stride(Node):
    """Where one step led."""

    x: Tree
    active: Combination | None
    step_memory: Array
    evaluations: Array  # Made by the step size rule.


class Stepper(Node):
    """The step that all Frank-Wolfe methods take, whatever their gradient comes from."""

    direction: Direction
    step_size: StepSize
    caratheodory: bool = static()

    def descend(
        self,
        domain: Set,
        state: Any,
        gradient: Tree,
        atom: Atom,
        restrict: Callable[[Move, Tree], Restriction],
        clock: Array,
    ) -> tuple[Stride, Array, Restriction]:
        """Lines 6 to 14 of Goldfarb, Iyengar and Zhou's algorithms. Also returns γ and its line."""
        x, active = state.x, state.active
        move = self.direction.choose(domain, x, active, gradient, atom)
        vector = move.vector(domain, x, active)
        along = restrict(move, vector)
        line = Line(along, move.slope, move.limit, trees.dot(vector, vector), state.scale)
        size, step_memory, evaluations = self.step_size.choose(line, state.step_memory, clock, 1.0)
        x, active = move.taken(domain, x, active, size, self.caratheodory)
        return Stride(x, active, step_memory, jnp.asarray(evaluations, jnp.int32)), size, along

    def descend_exactly(
        self,
        problem: Problem,
        state: Any,
        local: Linearisation,
        clock: Array,
        lipschitz: Any = None,
    ) -> tuple[Stride, Tree]:
        """A step on the exact gradient. Also returns the new image."""
        objective = problem.objective

        def restrict(move: Move, vector: Tree) -> Restriction:
            image = move.image(problem, local.image, vector)

            def value_at(size: Array) -> Array:
                moved = trees.add_scaled((state.x, local.image), size, (vector, image))
                return objective.value_at(*moved)

            slope, at = trees.dot(local.gradient, vector), jax.value_and_grad(value_at)
            return Restriction(at, local.value, slope, objective.is_quadratic, lipschitz, image)

        stride, size, along = self.descend(
            problem.domain, state, local.gradient, local.atom, restrict, clock
        )
        if local.image is not None:  # Then the search did not read the data.
            stride = stride.replace(evaluations=jnp.int32(0))
        return stride, trees.add_scaled(local.image, size, along.image)


class FrankWolfeState(State):
    local: Linearisation
    step_memory: Array


class FrankWolfe(Solver):
    stepper: Stepper

    def extend(self, common: State, local: Linearisation) -> FrankWolfeState:
        return FrankWolfeState(**vars(common), local=local, step_memory=jnp.zeros_like(local.gap))

    def advance(self, state: FrankWolfeState, key: Array | None) -> FrankWolfeState:
        problem, steps = self.problem, state.steps + 1
        stride, image = self.stepper.descend_exactly(problem, state, state.local, state.steps)
        if image is not None:  # Recompute it now and then against drift.
            due = control.shared_max(steps) % REFRESH_EVERY == 0
            image = jax.lax.cond(due, lambda: problem.objective.image(stride.x), lambda: image)
        return state.replace(
            x=stride.x,
            active=stride.active,
            steps=steps,
            passes=state.passes + (1 + stride.evaluations).astype(state.passes.dtype),
            local=problem.linearise(stride.x, image),
            step_memory=stride.step_memory,
        )

    def is_due(self, state: FrankWolfeState, threshold: Any) -> Array:
        value = state.local.value + self.problem.domain.penalty(state.x)
        return ~(state.local.gap > threshold(value)) | (state.steps % REFRESH_EVERY == 0)

    @property
    def keeps_atoms(self) -> bool:
        return self.stepper.direction.needs_atoms
