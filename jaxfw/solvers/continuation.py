"""Corrective rounds along a path, which hand their working set and its Hessian on."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import control, reductions, trees
from jaxfw._core.trees import UNCHECKED, Node, Tree, matmul
from jaxfw._numerics.large_simplex_qp import ROUND_WORK
from jaxfw._numerics.matrices import HessianSample
from jaxfw._numerics.simplex_qp import minimise_on_simplex
from jaxfw._parts.active_set import VertexWeights
from jaxfw._parts.screening import Model, Screen
from jaxfw._parts.starts import Start
from jaxfw.objectives.base import Evaluation
from jaxfw.problem import Linearisation, Problem
from jaxfw.result import Result
from jaxfw.sets.base import slack
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.solvers.base import Solver
from jaxfw.solvers.corrective import Corrective, CorrectiveState
from jaxfw.solvers.newton import search
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import ROUND_CAPACITY

_MODEL_REDUCTION = 1e-2  # A kept Hessian is no more accurate than this.
_MODEL_ITERATIONS = 30  # As in a corrective round.
_MOST_TRIES = 6  # On the working set alone, before all columns are looked at again.
_CONTRACTION = 0.15  # Of the gap in a step. A Hessian that does worse is computed again.
_MARGIN = 0.5  # Of the tolerance, as the working set's gap only estimates the certificate.
_LARGE_WORK = 3e6  # A gradient then costs ten times a product with the larger Hessian.


class ContinuationState(CorrectiveState):
    model: Model


class Trail(Node):
    """What the points of a path so far leave to the next."""

    last: Start
    before: Tree  # The answer before it.
    scale: Array
    kept: Any  # The model and the last gradient, for ``Continuation``.


class _Try(Node):
    weights: Array
    scores: Array
    gap: Array
    count: Array
    is_slow: Array
    goes_on: Array


def replaces(solver: Solver) -> bool:
    """Whether it can take the place of a method that was chosen automatically."""
    domain = solver.problem.domain
    is_on_axes = isinstance(domain, EnumeratedSet) and domain.has_axis_vertices
    return type(solver) is Corrective and is_on_axes and domain.starts_at_origin


def first_capacity(problem: Problem) -> int:
    """More room at once for large data, which would otherwise soon compile again."""
    return ROUND_CAPACITY * (2 if problem.work > _LARGE_WORK else 1)


class Continuation(Corrective):
    """For a set whose vertices lie on axes. With H kept for as long as it serves::

        V = the active atoms and the next best, unless the last ones still hold all that descend
        repeat, reading only V's columns:  w ← argmin ⟨g, Vw − x⟩ + ½ (Vw − x)ᵀH(Vw − x)
        move there, and take the gradient on all columns

    The screening is a guess, like the strong rule of Tibshirani et al. (2012),
    https://arxiv.org/abs/1011.2234. The last line checks it.
    """

    limits: Any  # Whose ``threshold`` says when the working set is solved.

    @property
    def _domain(self) -> EnumeratedSet:
        assert isinstance(self.problem.domain, EnumeratedSet)
        return self.problem.domain

    def first_state(self, common: State, local: Linearisation) -> ContinuationState:
        model = Model.none(common.capacity or 0, common.scale.dtype)
        return ContinuationState(**vars(super().first_state(common, local)), model=model)

    def predicted(self, trail: Trail, stride: Array) -> ContinuationState:
        """The state ``stride`` times further on the line through the last two answers.

        Its gradient may be the last answer's, so it must take a step before it is certified.
        """
        objective, last, (model, gradient) = self.problem.objective, trail.last.x, trail.kept
        ahead = last + stride * (last - trail.before)
        ahead = jnp.where(jnp.sign(ahead) == jnp.sign(last), ahead, 0)
        x, active = VertexWeights.starting_at(self._domain, ahead, last.dtype, 0)
        if objective.reads_columns:
            screen = Screen.of(objective, self._domain, model)
            image = lax.cond(
                model.holds(active.mask.at[0].set(False)),  # The origin adds nothing.
                lambda: screen.point(model.of(active.weights))[1],
                lambda: objective.image(x),
            )
            at_x = Evaluation(objective.value_at(x, image), gradient, image)
        else:
            at_x = objective.evaluate(x)
        return ContinuationState(
            x=x,
            active=active,
            steps=jnp.int32(0),
            passes=jnp.zeros_like(trail.scale),
            scale=trail.scale,
            feasible_start=jnp.bool_(True),
            capacity=len(model.slots),
            local=Linearisation(
                at_x.value,
                at_x.gradient,
                at_x.image,
                jnp.int32(0),
                jnp.full_like(trail.scale, jnp.inf),
            ),
            atom_count=jnp.int32(1),
            sample_parts=jnp.int32(1),
            model=model,
        )

    def is_unconstrained(self, state: State) -> Array:
        """Then the answer stays put, and a prediction would only drift among equal ones."""
        spare = state.active.weights[self._domain.first_atom(state.x.dtype)]
        return (self._domain.penalty(state.x) == 0) & (spare > slack(spare))

    def advance(self, state: Any, key: Array | None) -> ContinuationState:
        domain, objective, local = self._domain, self.problem.objective, state.local
        model = self._screened(state)
        screen, start = Screen.of(objective, domain, model), model.of(state.active.weights)
        costs = model.of(domain.scores(jnp.zeros_like(state.x)))
        if objective.reads_columns:
            local = local.replace(gradient=screen.refreshed(local.gradient, state.x, local.image))
        growth = (screen.longest / model.length) ** 2
        affordable = ROUND_WORK / _MOST_TRIES / model.used.astype(start.dtype) ** 3
        iterations = jnp.clip(affordable, 4, _MODEL_ITERATIONS).astype(jnp.int32)
        scores = screen.along(local.gradient) + costs
        first_gap = screen.gap(start, scores)
        terms = trees.dot(start, jnp.abs(scores - costs))
        state = state.replace(scale=jnp.fmax(state.scale, first_gap + terms))
        goal = _MARGIN * self.limits.threshold(local.value + trees.dot(costs, start), state.scale)

        def attempt(last: _Try) -> _Try:
            own = (last.scores / growth, last.weights, model.usable)
            weights = minimise_on_simplex(model.hessian, *own, _MODEL_REDUCTION, iterations)
            if not objective.reads_columns:  # Some columns would cost as much as all.
                return last.replace(weights=weights, goes_on=jnp.bool_(False))
            scores = objective.slopes_along(*screen.point(weights), screen.axes) + costs
            gap = screen.gap(weights, scores)
            is_slow = ~(gap <= jnp.maximum(_CONTRACTION * last.gap, goal))
            goes_on = (gap > goal) & (gap < last.gap) & (last.count + 1 < _MOST_TRIES)
            weights = jnp.where((gap < last.gap) | (last.count == 0), weights, last.weights)
            return _Try(weights, scores, gap, last.count + 1, last.is_slow | is_slow, goes_on)

        first = _Try(start, scores, first_gap, jnp.int32(0), *jnp.array([False, True]))
        done = lax.while_loop(lambda last: last.goes_on, attempt, first)

        def weights_at(size: Array) -> Array:
            return (1 - size) * start + size * done.weights

        change = done.weights - start
        slope = trees.dot(change, scores - trees.dot(start, scores))
        predicted = growth * trees.dot(change, matmul(model.hessian, change))
        trial = search(
            self.problem,
            state,
            local,
            slope,
            predicted,
            lambda size: screen.point(weights_at(size)),
            lambda gradient: trees.dot(change, screen.along(gradient)),
        )
        weights = weights_at(trial.size)
        gap = screen.gap(weights, screen.along(trial.local.gradient) + costs)
        is_slow = done.is_slow | ~(gap <= jnp.maximum(_CONTRACTION * first.gap, goal))
        spread = jnp.zeros_like(state.active.weights).at[model.slots].set(weights, **UNCHECKED)
        return state.replace(
            x=trial.x,
            active=VertexWeights(spread),
            steps=state.steps + 1,
            passes=state.passes + trial.tries.astype(state.passes.dtype),
            local=trial.local,
            atom_count=jnp.sum(weights > 0, dtype=jnp.int32),
            model=model.replace(is_stale=is_slow),
        )

    def packed(self, result: Result) -> Result:
        """The result, with its point and weights on the working set alone."""
        state = result.state
        slots = state.model.slots
        entries = self._domain.directions(slots).indices
        compact = state.bare().replace(x=None, active=(slots, state.active.weights[slots]))
        return result.replace(x=(entries, state.x.ravel()[entries]), state=compact)

    def unpacked(self, result: Result) -> Result:
        """In NumPy, whose zeros cost nothing until they are written."""

        def spread(places: Any, values: Any, size: int) -> Any:
            whole = np.zeros(size, values.dtype)
            whole[places] = values
            return whole

        shape, state = self._domain.shape, result.state
        x = spread(result.x[0], result.x[1], math.prod(shape)).reshape(shape)
        active = VertexWeights(spread(state.active[0], state.active[1], self._domain.atom_count))
        return result.replace(x=x, state=state.replace(x=x, active=active))

    def _screened(self, state: ContinuationState) -> Model:
        """The kept model, or a new one if that is stale or lacks an atom that descends."""
        active, local, capacity = state.active, state.local, len(state.model.slots)
        scores = self._domain.scores(local.gradient)
        wanted = active.mask | (scores < trees.dot(active.weights, scores))

        def renewed(_: Model) -> Model:
            gradient, new = local.gradient, self._new_atoms(capacity)
            working = active.working_set(
                self._domain, state.x, gradient, reductions.argmin(scores), capacity, new
            )[1]
            # Room for the atoms of the next few points, in whole blocks.
            held = jnp.sum(working.weights > 0, dtype=jnp.int32)
            used = jnp.clip(32 * control.ceil_div(held + held // 4 + 8, 32), working.used, capacity)
            axes, scope = working.directions, HessianSample.exact(used)
            hessian = self.problem.objective.hessian(state.x, local.image, axes, scope)
            model = Model(working.slots, used, hessian, state.model.length, jnp.bool_(False))
            return model.replace(
                length=Screen.of(self.problem.objective, self._domain, model).longest
            )

        return control.update_when(
            state.model.is_stale | ~state.model.holds(wanted), renewed, state.model
        )
