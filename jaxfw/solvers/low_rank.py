"""Accelerated projected gradient on thin factors, for the sets whose atoms have rank one."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Scalar, Tree, control, inputs, reductions, trees
from jaxfw._core.scheduling import runs_wide
from jaxfw._numerics.curvature import probes
from jaxfw._numerics.momentum import Momentum
from jaxfw._parts.active_set import ActiveSet
from jaxfw._parts.line_search import Attempt, backtrack, trusted_change, value_noise
from jaxfw.objectives.base import Evaluation
from jaxfw.problem import Linearisation, Problem, gap_with
from jaxfw.sets.factor_steps import FactorSteps, Terms
from jaxfw.sets.spectral import factor_steps_of
from jaxfw.solvers.base import Budget, Solver, Threshold, always, as_call, checked, require_problem
from jaxfw.solvers.projected import crossing_curvature
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import Atoms

# The ranks that a CPU's step may work at. Each is compiled, so they are few.
_WIDTHS = (16, 32, 64, 96, 160, 256, 384)
_NARROWER = 2 / 3  # Of the capacity. A width above this would not repay its compiling.
_WIDENS_EVERY = 4  # Steps. Early ones overshoot the rank of the answer, and would take any room.
_MOST_FIRST_RANK, _FIXED_RANK = 160, 64
_WIDE_FIRST_RANK = 32  # An accelerator's step works at the whole capacity.
_CROWDED_STEPS = 16  # Early steps overshoot the rank of the answer for up to about so long.
_FIRST_STEPS = 32  # Enough for a rough answer without a pause, which copies the state.
_SPARE = 16  # One column in so many has to stay free, to find the next direction.
_CHECK_EVERY = 64  # Steps at most. A certificate costs about ten of them.
# Of L: how far it falls after a step, and how far it rises after a trial that fails.
_SHRINK, _LEAST_JUMP, _LARGEST_JUMP = 0.9, 1.5, 1000
# Of L on some entries: its least value, its fastest fall, and its margin over the last step's.
_LEAST_SEEN, _SEEN_SHRINK, _SEEN_MARGIN = 1e-3, 0.8, 1.2
_LONG_STEP = 1.3  # Over the step 1 / L. With any momentum, a quadratic is stable below 4 / 3.
_ORACLE_ERROR = 0.25  # As a share of the gap, to which it is added.
_SAFETY = 0.8  # Of the tolerance, which the estimate of the gap must meet, as it is too low.


def low_rank(problem: Problem, *, capacity: int | None = None) -> Solver:
    """Accelerated projected gradient, whose projection takes one subspace iteration.

    It keeps x as thin factors, and never decomposes a whole matrix. Each step multiplies the
    gradient step's end by the last factors, and projects it within the span of that product. The
    oracle serves only the certificate. It takes any objective.

    Args:
        problem: on a ``NuclearBall`` or a ``Spectraplex``, or a ``matrix_completion``.
        capacity: the largest rank. By default it starts at up to 160, and grows on concrete input.
            Under jit it is 64. On a CPU a step's work follows the rank that is in use.

    >>> import jax.numpy as jnp, jaxfw as fw
    >>> objective = lambda x: jnp.sum((x - jnp.diag(jnp.array([3.0, 1.0]))) ** 2)
    >>> result = fw.solve(fw.low_rank(fw.Problem(objective, fw.sets.NuclearBall((2, 2), 3))))
    >>> jnp.diag(result.x).round(3).tolist()
    [2.5, 0.5]
    """
    require_problem(problem)
    inputs.require(
        factor_steps_of(problem.domain),
        "low_rank needs a NuclearBall, a Spectraplex or a matrix_completion. Use another method.",
    )
    return checked(LowRank(problem, capacity))


class LowRankState(State[ActiveSet]):
    """The atoms of ``active`` are x's singular pairs. Those without weight are the next best."""

    previous: tuple[Array, Tree, Array]  # The last iterate, its atoms and their weights.
    momentum: Array
    curvature: Array
    value: Array  # Like the next, at the point from which the last step was taken.
    likely_gap: Array
    crowded_steps: Array  # In a row. It is −1 after a step that may have failed for want of width.

    method = "low_rank"  # What a result advises when the capacity is too small.


def _factor_steps(problem: Problem) -> FactorSteps:
    steps = factor_steps_of(problem.domain)
    assert steps is not None
    return steps


class Factors(Atoms[LowRankState]):
    """Room for a rank."""

    fixed_capacity = _FIXED_RANK

    @property
    def _sides(self) -> tuple[int, ...]:
        return _factor_steps(self.problem).sides

    @property
    def first_capacity(self) -> int:
        """Room for half the rank that a point's entries could pin down, as growing compiles."""
        if runs_wide(self.problem):
            return _WIDE_FIRST_RANK
        if min(self._sides) <= _MOST_FIRST_RANK:
            return _MOST_FIRST_RANK
        known = _factor_steps(self.problem).entries / sum(self._sides) / 2
        return next((own for own in _WIDTHS[1:4] if own >= known), _MOST_FIRST_RANK)

    @property
    def largest_useful_capacity(self) -> int:
        return min(self._sides)

    def capacity_for(self, wanted: int) -> int | None:
        return min(super().capacity_for(wanted) or 0, self.largest_useful_capacity)

    def footprint(self, capacity: int) -> int:
        return 12 * capacity * sum(self._sides) * self.problem.dtype.itemsize

    def is_full(self, state: LowRankState) -> Array:
        return state.crowded_steps >= _CROWDED_STEPS

    def overflowed(self, state: LowRankState) -> Array:
        return self.is_full(state)

    def grow(self, state: LowRankState, capacity: int) -> LowRankState:
        active = _with_spare_directions(state.active.resized(self.problem.domain, capacity))
        return state.replace(
            active=active,
            capacity=capacity,
            previous=(state.x, active.atoms, active.weights[:-1]),
            momentum=jnp.ones_like(state.momentum),
            crowded_steps=jnp.zeros_like(state.crowded_steps),
        )


def _with_spare_directions(active: ActiveSet) -> ActiveSet:
    def filled(vectors: Array) -> Array:
        is_used = active.mask[:-1, None] & jnp.any(vectors != 0, axis=1, keepdims=True)
        spare = probes(len(vectors), vectors.shape[1], vectors.dtype) / vectors.shape[1] ** 0.5
        return jnp.where(is_used, vectors, spare)

    atoms = active.atoms
    # Only the right factor seeds the iteration. Under a left one of zeros it changes no atom.
    return active.replace(
        atoms=(atoms[0], filled(atoms[1])) if isinstance(atoms, tuple) else filled(atoms)
    )


def _wanted_width(state: LowRankState) -> Array:
    """Room for the atoms of this point and the last, and now and then for more."""
    weights = state.active.weights[:-1]
    rank = reductions.past_last((weights > 0) | (state.previous[2] > 0))
    spare = jnp.where(state.steps % _WIDENS_EVERY == _WIDENS_EVERY - 1, 1 + rank // _SPARE, 0)
    return jnp.where(state.crowded_steps < 0, len(weights), rank + spare)


def _search_on_entries(state: LowRankState, y: Array, nearest: Callable, here: tuple) -> Attempt:
    """For half a squared distance, whose curvature is the share of a step that x's entries see.

    That is at most 1, and far less where few entries are observed.
    """

    def attempt(last: Attempt) -> tuple:
        curvature = last.constant
        x, *_, length = outcome = nearest(1 / curvature)
        seen = jnp.nan_to_num(trees.dot(x - y, x - y) / length, nan=1)
        holds = (seen <= _LONG_STEP * curvature) | (curvature >= 1)
        least = jnp.where(holds, _SEEN_SHRINK, _LEAST_JUMP) * curvature
        following = jnp.clip(jnp.maximum(_SEEN_MARGIN * seen, least), _LEAST_SEEN, 1)
        return Attempt(following, outcome, holds, last.tries + 1), ~holds

    first = jnp.where(state.steps == 0, 1, jnp.clip(state.curvature, _LEAST_SEEN, 1))
    return control.repeat(attempt, Attempt(first, here, jnp.bool_(False), jnp.int32(0)))[0]


class LowRank(Solver[LowRankState]):
    """One step, from ``x = U diag(s) Vᵀ``::

        y = x + (t − 1) / t′ · (x − x_previous),  and  Z = y − ∇f(y) / L
        Q = an orthonormal basis of Z V
        x′ = the point of the set nearest to Z among the matrices Q B

    That takes the singular values of the thin matrix QᵀZ, and projects them. L doubles until its
    model bounds f(x′), and t restarts as in ``accelerated_gradient``.
    """

    def __repr__(self) -> str:
        return as_call("low_rank", capacity=self.capacity)

    def first_state(self, common: State, local: Linearisation) -> LowRankState:
        active = _with_spare_directions(common.active)
        return LowRankState(
            **vars(common.replace(active=active)),
            previous=(common.x, active.atoms, active.weights[:-1]),
            momentum=jnp.ones_like(local.gap),
            curvature=crossing_curvature(local),
            value=local.value,
            likely_gap=local.gap,
            crowded_steps=jnp.int32(0),
        )

    def advance(self, state: LowRankState, key: Array | None) -> LowRankState:
        objective, active, steps = self.problem.objective, state.active, _factor_steps(self.problem)
        momentum, (last_x, last_atoms, last_weights) = (
            Momentum.after(state.momentum),
            state.previous,
        )
        y = momentum.extrapolated(state.x, last_x)
        terms = [
            (active.atoms, (1 + momentum.weight) * active.weights[:-1]),
            (last_atoms, -momentum.weight * last_weights),
        ]
        at_y = objective.evaluate(y)
        here = (state.x, active.atoms, active.weights[:-1])
        wanted = _wanted_width(state)
        widths = [own for own in _WIDTHS if own <= _NARROWER * len(last_weights)]

        def nearest(size: Array) -> tuple:
            at_width = functools.partial(self._nearest, y, terms, at_y.gradient, size)
            return control.at_least_size(at_width, wanted, widths, len(last_weights))

        found = self._search(state, y, at_y, nearest, (*here, *[jnp.zeros_like(state.value)] * 2))
        x, atoms, weights, best_gain, _ = found.outcome
        left, remainder = steps.remainder(weights)
        moved = active.replace(atoms=atoms, weights=jnp.append(weights, left), remainder=remainder)
        # y can lie outside the objective's domain. Then the step is taken again without momentum.
        x, active = trees.where(found.holds, (x, moved), (state.x, active))
        rank, room = jnp.sum(weights > 0), len(weights)
        is_stuck = ~found.holds & (state.momentum == 1)
        widens, is_stuck = is_stuck & (wanted < room), is_stuck & (wanted >= room)
        crowded_steps = state.crowded_steps + 1 + _CROWDED_STEPS * is_stuck.astype(jnp.int32)
        is_crowded = (is_stuck | (rank >= room - room // _SPARE)) & (room < min(steps.sides))
        return state.replace(
            x=x,
            active=active,
            steps=state.steps + 1,
            passes=state.passes + (1 + found.tries).astype(state.passes.dtype),
            previous=here,
            momentum=momentum.next_t(trees.dot(y - x, x - state.x), ~found.holds),
            curvature=jnp.where(found.holds, found.constant, state.curvature),
            value=at_y.value,
            likely_gap=jnp.where(found.holds, trees.dot(at_y.gradient, y) + best_gain, jnp.inf),
            crowded_steps=jnp.where(is_crowded, crowded_steps, -widens.astype(jnp.int32)),
        )

    def _nearest(self, y: Array, terms: Terms, g: Array, size: Array, width: int) -> tuple:
        """The step's end, its atoms and weights, and the gain of its best atom, from so many."""
        steps, (old, weights) = _factor_steps(self.problem), terms[0]
        leading = trees.take(terms, slice(width))
        downhill = steps.gradient_step(y, leading, g, leading[0][0])
        atoms, own = steps.nearest(downhill, size)
        x = self.problem.domain.mix(atoms, own)
        measures = steps.best_gain(downhill), steps.distance(downhill, atoms, own)
        atoms = jax.tree.map(lambda u, v: lax.dynamic_update_slice(u, v, (0, 0)), old, atoms)
        return x, atoms, jnp.pad(own, (0, len(weights) - width)), *measures

    def _search(
        self, state: LowRankState, y: Array, at_y: Evaluation, nearest: Callable, here: tuple
    ) -> Attempt[tuple]:
        """What is ``nearest`` to a step at an L whose quadratic bound holds."""
        objective = self.problem.objective
        if objective.traits.has_unit_hessian:
            return _search_on_entries(state, y, nearest, here)
        noise = value_noise(at_y.value, state.scale)

        def try_curvature(curvature: Array, last: Attempt[tuple]) -> tuple[Array, tuple, Array]:
            x, *_ = outcome = nearest(1 / curvature)
            at_x, step = objective.evaluate(x), x - y
            slope, rise, length = reductions.reduce_together(
                [(u * step).ravel() for u in (at_y.gradient, at_x.gradient - at_y.gradient, step)]
            )
            excess = trusted_change(at_x.value - at_y.value - slope, rise / 2, noise)
            holds = excess <= curvature * length / 2 * (1 + trees.epsilon(x) ** 0.5)
            # No L shortens the step from a start of higher rank, which can end on a barrier.
            holds &= at_x.value - at_y.value <= state.scale + noise
            # A trial costs as much as a step, so the next starts from what this one measured.
            measured = jnp.where(length > 0, jnp.nan_to_num(2 * excess / length, posinf=0), 0)
            larger = jnp.clip(measured, curvature, _LARGEST_JUMP * curvature) / 2
            kept = jnp.where(length > 0, jnp.maximum(measured, _SHRINK * curvature), curvature)
            following = jnp.where(holds, kept, jnp.maximum(larger, _LEAST_JUMP * curvature / 2))
            return following, outcome, holds

        return backtrack(try_curvature, state.curvature, here, jnp.isfinite(at_y.value), shrink=1)

    def linearise(self, x: Array, image: Tree = None) -> Linearisation:
        return self._linearised(x, jnp.inf)

    def size_up(self, x: Array, image: Tree = None, is_warm: bool = False) -> Linearisation:
        """Only the gap that the oracle has found in its first few iterations, which is no bound."""
        return self._linearised(x, 0.0 if is_warm else -jnp.inf, is_bound=False)

    def certify(self, state: LowRankState, far: Threshold | None = None) -> Linearisation:
        return self._linearised(state.x, jnp.inf if far is None else far(state.value))

    def _linearised(self, x: Array, far: Scalar, is_bound: bool = True) -> Linearisation:
        """A gap does not need the oracle's costly last digits. One beyond ``far`` needs none."""
        at_x, domain = self.problem.objective.evaluate(x), self.problem.domain
        here = trees.dot(at_x.gradient, x)

        def will_do(gain: Array, bound: Array) -> Array:
            return (here + gain > far) | (bound - gain <= _ORACLE_ERROR * (here + gain))

        atom, error = _factor_steps(self.problem).oracle(at_x.gradient, will_do)
        gap = gap_with(domain, x, at_x.gradient, atom, error if is_bound else 0)
        return Linearisation(at_x.value, at_x.gradient, at_x.image, atom, gap)

    def should_certify(self, state: LowRankState, threshold: Threshold) -> Array:
        is_near = jnp.abs(state.likely_gap) <= _SAFETY * threshold(state.value)
        # An estimate that stays too low must not call for a certificate at every step.
        is_near &= ~self.storage.is_full(state) & (
            (state.steps <= _FIRST_STEPS) | (state.steps % 4 == 0)
        )
        return is_near | (state.steps % _CHECK_EVERY == 0)

    @property
    def storage(self) -> Factors:
        return Factors(self.problem, self.capacity)

    @property
    def budget(self) -> Budget[LowRankState]:
        return Budget(
            patience=always(2 * _CHECK_EVERY),
            first_chunk=always(_FIRST_STEPS),
        )
