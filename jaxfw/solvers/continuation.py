"""Corrective rounds along a path, which hand their working set and its Hessian on."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import UNCHECKED, Node, control, reductions, trees
from jaxfw._numerics.large_simplex_qp import ROUND_WORK
from jaxfw._numerics.linear_systems import times_leading
from jaxfw._numerics.matrices import HessianSample
from jaxfw._numerics.simplex_qp import minimise_on_simplex
from jaxfw._parts.active_set import VertexWeights
from jaxfw._parts.screening import Model, Screen
from jaxfw._parts.starts import Start
from jaxfw.objectives.base import Evaluation
from jaxfw.problem import Linearisation
from jaxfw.result import Result
from jaxfw.sets.base import slack
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.solvers.corrective import Corrective, CorrectiveState
from jaxfw.solvers.newton import moved_on, search
from jaxfw.solvers.paths import PathMemory, WarmStarts
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import ROUND_CAPACITY

_MODEL_REDUCTION = 1e-2  # A kept Hessian is no more accurate than this.
_LEAST_REDUCTION = 0.3  # Even where less would reach the tolerance, as the next point builds on it.
_MODEL_ITERATIONS = 30  # As in a corrective round.
_MOST_TRIES = 6  # On the working set alone, before all columns are looked at again.
_CONTRACTION = 0.15  # Of the gap in a step. A Hessian that does worse is computed again.
_MARGIN = 0.5  # Of the tolerance, as the working set's gap only estimates the certificate.
_LARGE_WORK = 1.5e6  # A gradient then costs several times a product with the larger Hessian.


class ContinuationState(CorrectiveState):
    model: Model


class _Try(Node):
    weights: Array
    scores: Array
    gap: Array
    count: Array
    is_slow: Array
    goes_on: Array


class Continuation(Corrective):
    """For a set whose vertices lie on axes. With H kept for as long as it serves::

        V = the active atoms and the next best, unless the last ones still hold all that descend
        repeat, reading only V's columns:  w ← argmin ⟨g, Vw − x⟩ + ½ (Vw − x)ᵀH(Vw − x)
        move there, and take the gradient on all columns

    The screening is a guess, like the strong rule of Tibshirani et al. (2012),
    https://arxiv.org/abs/1011.2234. The last line checks it.
    """

    threshold: Callable[[Array, Array], Array]  # From a value and the scale to the gap to reach.

    @property
    def _domain(self) -> EnumeratedSet:
        assert isinstance(self.problem.domain, EnumeratedSet)
        return self.problem.domain

    def first_state(self, common: State, local: Linearisation) -> ContinuationState:
        model = Model.none(common.capacity or 0, common.scale.dtype)
        return ContinuationState(**vars(super().first_state(common, local)), model=model)

    def advance(self, state: Any, key: Array | None) -> ContinuationState:
        domain, objective, local = self._domain, self.problem.objective, state.local
        model = self._screened(state)
        screen, start = Screen.of(objective, domain, model), model.of(state.active.weights)
        costs = model.of(domain.scores(jnp.zeros_like(state.x)))
        local = local.replace(gradient=screen.refreshed(local.gradient, state.x, local.image))
        growth = (screen.longest / model.length) ** 2
        affordable = ROUND_WORK / _MOST_TRIES / model.used.astype(start.dtype) ** 3
        iterations = jnp.clip(affordable, 4, _MODEL_ITERATIONS).astype(jnp.int32)
        scores = screen.along(local.gradient) + costs
        first_gap, first_slopes = screen.gap(start, scores), scores - trees.dot(start, scores)
        terms = trees.dot(start, jnp.abs(scores - costs))
        state = state.replace(scale=jnp.fmax(state.scale, first_gap + terms))
        goal = _MARGIN * self.threshold(local.value + trees.dot(costs, start), state.scale)

        def attempt(last: _Try) -> _Try:
            own = (last.scores / growth, last.weights, model.usable)
            reduction = jnp.clip(_MARGIN * goal / last.gap, _MODEL_REDUCTION, _LEAST_REDUCTION)
            weights = minimise_on_simplex(model.hessian, *own, reduction, iterations)
            if screen.columns is None:
                return last.replace(weights=weights, goes_on=jnp.bool_(False))
            scores = screen.columns.slopes(*screen.point(weights), screen.axes) + costs
            gap = screen.gap(weights, scores)
            is_slow = ~(gap <= jnp.maximum(_CONTRACTION * last.gap, goal))
            # A smaller gap can lie uphill of the start, where the search could not go.
            gains = (gap < last.gap) & (trees.dot(weights - start, first_slopes) < 0)
            goes_on = (gap > goal) & gains & (last.count + 1 < _MOST_TRIES)
            weights = jnp.where(gains | (last.count == 0), weights, last.weights)
            return _Try(weights, scores, gap, last.count + 1, last.is_slow | is_slow, goes_on)

        first = _Try(start, scores, first_gap, jnp.int32(0), *jnp.array([False, True]))
        done = lax.while_loop(lambda last: last.goes_on, attempt, first)

        def weights_at(size: Array) -> Array:
            return (1 - size) * start + size * done.weights

        change = done.weights - start
        slope = trees.dot(change, first_slopes)
        predicted = growth * trees.dot(change, times_leading(change, model.hessian, model.used))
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
        model, count = model.replace(is_stale=is_slow), jnp.sum(weights > 0, dtype=jnp.int32)
        return moved_on(state, trial, active=VertexWeights(spread), atom_count=count, model=model)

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


class Predictions(WarmStarts):
    """Each point starts on the line through the last two, with the last model and gradient."""

    must_step = True  # Part of its first gradient is the last answer's.

    @property
    def first_capacity(self) -> int:
        """More room at once for large data, which would otherwise soon compile again."""
        return ROUND_CAPACITY * (2 if self.solver.problem.work > _LARGE_WORK else 1)

    def blank(self, capacity: int | None) -> PathMemory:
        problem = self.solver.problem
        zeros: Any = np.zeros(problem.domain.shape, problem.dtype)
        kept = Model.none(capacity or 0, problem.dtype), zeros
        return PathMemory(Start(zeros, None), zeros, zeros.flat[0], kept)

    def grown(self, memory: PathMemory, capacity: int) -> PathMemory:
        _, gradient = memory.kept
        return memory.replace(kept=(Model.none(capacity, gradient.dtype), gradient))

    def first_state(self, memory: PathMemory, stride: Array, capacity: int | None) -> State:
        objective, domain = self.solver.problem.objective, self.solver.problem.domain
        last, (model, gradient), scale = memory.last.x, memory.kept, memory.scale
        ahead = last + stride * (last - memory.before)
        ahead = jnp.where(jnp.sign(ahead) == jnp.sign(last), ahead, 0)
        x, active = VertexWeights.starting_at(domain, ahead, last.dtype, 0)
        if (screen := Screen.of(objective, domain, model)).columns:
            image = lax.cond(
                model.holds(active.mask.at[0].set(False)),  # The origin adds nothing.
                lambda: screen.point(model.of(active.weights))[1],
                lambda: objective.image(x),
            )
            at_x = Evaluation(objective.value_at(x, image), gradient, image)
        else:
            at_x = objective.evaluate(x)
        zero, one, unknown = jnp.int32(0), jnp.int32(1), jnp.full_like(scale, jnp.inf)
        common = State(x, active, zero, jnp.zeros_like(scale), scale, jnp.bool_(True), capacity)
        local = Linearisation(at_x.value, at_x.gradient, at_x.image, zero, unknown)
        return ContinuationState(
            **vars(common), local=local, atom_count=one, sample_parts=one, model=model
        )

    def finished(self, result: Result, memory: PathMemory) -> tuple[Result, PathMemory]:
        """The result holds its point and weights on the working set alone."""
        domain, state = self.solver.problem.domain, result.state
        # Where the set does not bind, the answer stays put, and predictions would only drift.
        spare = state.active.weights[domain.first_atom(state.x.dtype)]
        is_unconstrained = (domain.penalty(state.x) == 0) & (spare > slack(spare))
        before = jnp.where(is_unconstrained, state.x, memory.last.x)
        slots, kept = state.model.slots, (state.model, state.local.gradient)
        entries = domain.directions(slots).indices
        compact = state.bare().replace(x=None, active=(slots, state.active.weights[slots]))
        packed = result.replace(x=(entries, state.x.ravel()[entries]), state=compact)
        return packed, PathMemory(Start(state.x, None), before, state.scale, kept)

    def unpacked(self, result: Result) -> Result:
        def spread(size: int, places: Any, values: Any) -> Any:
            whole = np.zeros(size, values.dtype)  # These cost nothing until they are written.
            whole[places] = values
            return whole

        domain, state = self.solver.problem.domain, result.state
        x = spread(math.prod(domain.shape), *result.x).reshape(domain.shape)
        active = VertexWeights(spread(domain.atom_count, *state.active))
        return result.replace(x=x, state=state.replace(x=x, active=active))
