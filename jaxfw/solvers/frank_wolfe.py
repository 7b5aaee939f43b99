"""The Frank-Wolfe loop: a gradient, a direction and a step size."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import gradients, trees
from jaxfw.active_set import ActiveSet
from jaxfw.directions import Direction
from jaxfw.lines import Line
from jaxfw.problem import Linearisation
from jaxfw.solvers.base import Solver, State
from jaxfw.step_sizes import StepSize
from jaxfw.trees import static


class FrankWolfeState(State):
    local: Linearisation
    step_memory: Array


class FrankWolfe(Solver):
    direction: Direction
    step_size: StepSize
    caratheodory: bool = static()

    def extend(self, common: State, local: Linearisation) -> FrankWolfeState:
        return FrankWolfeState(**vars(common), local=local, step_memory=jnp.zeros_like(local.gap))

    def advance(self, state: FrankWolfeState, key: Array | None) -> FrankWolfeState:
        problem, domain = self.problem, self.problem.domain
        x, active, local = state.x, state.active, state.local

        move = self.direction.choose(domain, x, active, local.gradient, local.atom)
        vector = move.vector(domain, x, active)
        image = move.image(problem, local.image, vector)
        cost = move.slope - trees.dot(local.gradient, vector)

        def value_at(size: Array) -> Array:
            moved = trees.add_scaled((x, local.image), size, (vector, image))
            return problem.objective.value_at(*moved) + size * cost

        line = Line(
            jax.value_and_grad(value_at),
            local.value,
            move.slope,
            move.limit,
            trees.dot(vector, vector),
            state.scale,
            problem.objective.is_quadratic,
        )
        size, step_memory = self.step_size.choose(line, state.step_memory, state.steps, 1.0)

        if active is None:
            x = trees.add_scaled(trees.scale(1 - size, x), size, domain.expand(move.atom))
        else:
            active = move.update(domain, active, size)
            if self.caratheodory and isinstance(active, ActiveSet):
                active = active.caratheodory(domain)
            x = active.point(domain)
        steps = state.steps + 1
        local = gradients.follow(problem, x, trees.add_scaled(local.image, size, image), steps)
        return state.replace(
            x=x,
            active=active,
            steps=steps,
            passes=state.passes + 1,
            local=local,
            step_memory=step_memory,
        )

    def is_due(self, state: FrankWolfeState, threshold: Any) -> Array:
        value = state.local.value + self.problem.domain.penalty(state.x)
        return ~(state.local.gap > threshold(value)) | (state.steps % gradients.REFRESH_EVERY == 0)

    def patience(self, state: FrankWolfeState) -> int:
        return 256

    @property
    def keeps_atoms(self) -> bool:
        return self.direction.needs_atoms
