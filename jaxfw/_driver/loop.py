"""The one loop: step until a check is due, certify, and decide whether to go on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import control, reductions, trees
from jaxfw._core.aliases import Flag
from jaxfw._core.trees import Node, Tree
from jaxfw._driver import optimality
from jaxfw._driver.recorder import Recorder
from jaxfw._driver.stopping import RUNNING, Limits, Progress, first_true, passes_milestone
from jaxfw.result import History, Result, Status
from jaxfw.solvers.base import Solver, matching
from jaxfw.solvers.schedules import Schedule, handed_to
from jaxfw.solvers.state import State


class Check(Node):
    """What the latest certificate showed. One that is not finite changes only the status."""

    steps: Array  # In this call. Negative before the first.
    status: Array
    x: Tree
    move: Array  # The most that an entry moved since the one before, under the default rule.
    value: Array
    gap: Array  # With free variables, the modified gap.
    stationarity: Array
    tolerance: Array
    intercept: Array | None
    progress: Progress
    is_full: Array
    recorder: Recorder | None


class Run(Node):
    """A call of ``solve``. After a pause its state can be ahead of its check."""

    state: State
    steps: Array  # In this call.
    check: Check


class Pause(NamedTuple):
    """When to return to Python: at so many steps into the call, or checks from now, or for room."""

    steps: Array | np.int32 | int
    checks: Array | np.int32 | int
    may_grow: Flag


def first_run(solver: Solver, state: State, history_size: int) -> Run:
    dtype = state.scale.dtype
    unknown: Any = np.asarray(np.inf, dtype)
    zero, before, running = (np.asarray(n, np.int32) for n in (0, -1, RUNNING))
    fields: dict[str, Any] = {
        "steps": before,
        "status": running,
        "x": state.x,
        "intercept": unknown if solver.problem.objective.fits_intercept else None,
        "progress": Progress(unknown, unknown, zero, zero),  # type: ignore[arg-type]
        "is_full": np.asarray(False),
        "recorder": Recorder.empty(history_size, dtype) if history_size else None,
    }
    measures = dict.fromkeys(("move", "value", "gap", "stationarity", "tolerance"), unknown)
    return Run(state, zero, Check(**fields, **measures))  # type: ignore[arg-type]


def handed_over(run: Run, state: State) -> Run:
    """The run, going on from another method's state or with more room."""
    progress = run.check.progress.replace(steps=run.steps)
    if type(state) is not type(run.state):
        progress = progress.replace(began=run.steps)
    fresh = {"status": np.int32(RUNNING), "is_full": np.asarray(False), "progress": progress}
    return run.replace(state=state, check=run.check.replace(**fresh))


def advance(
    solver: Solver,
    run: Run,
    key: Array | None,
    limits: Limits,
    pause: Pause | None,
    gives_way: Callable[[Run], Array] | None = None,
) -> Run:
    """Step and certify until the run ends, pauses, or ``gives_way`` to another solver.

    Pauses change neither steps nor checks.
    """
    solver = matching(solver, run.state)
    storage, is_stochastic = solver.storage, solver.budget.is_stochastic
    key = jax.random.key(0) if key is None else key
    valid = solver.problem.is_valid()
    may_grow = False if pause is None else pause.may_grow

    def before_pause(steps: Array) -> Flag:
        return True if pause is None else steps < pause.steps

    def is_running(run: Run) -> Array:
        running = run.check.status == RUNNING
        return running if gives_way is None else running & ~gives_way(run)

    def take_step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, steps, _ = carry
        state = solver.advance(state, jax.random.fold_in(key, state.steps))

        def threshold(value: Array) -> Array:
            gap = limits.threshold(value, state.scale)
            if not limits.is_default or is_stochastic:
                return gap
            return jnp.where(passes_milestone(state.steps - 1, state.steps), gap, 0)

        due = (
            solver.should_certify(state, threshold)
            | (steps + 1 >= limits.max_steps)
            | (state.steps % limits.check_every == 0)
            | (may_grow & storage.is_full(state))
        )
        return state, steps + 1, due

    def stretch(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, checks = carry
        last = run.check
        # Under vmap, an instance that has ended must not keep the others' inner loop waiting.
        idle = (last.steps < 0) | ~is_running(run) | (run.steps >= limits.max_steps)
        state, steps, due = lax.while_loop(
            lambda c: ~c[2] & before_pause(c[1]), take_step, (run.state, run.steps, idle)
        )

        def checked() -> Check:
            return _check(solver, state, steps, last, limits, valid)

        check = checked() if pause is None else lax.cond(due, checked, lambda: last)
        return Run(state, steps, check), checks + 1

    def goes_on(carry: tuple[Run, Array]) -> Array:
        run, checks = carry
        running = is_running(run)
        if pause is None:
            return running
        has_room = ~(may_grow & run.check.is_full)
        return running & has_room & (checks < pause.checks) & before_pause(run.steps)

    run = lax.while_loop(goes_on, stretch, (run, jnp.int32(0)))[0]
    # A warm start can then go on from the last finite point.
    x = trees.where(run.check.status == int(Status.NON_FINITE), run.check.x, run.state.x)
    return run.replace(state=run.state.replace(x=x))


def run_traced(schedule: Schedule, run: Run, key: Array | None, limits: Limits) -> Run:
    """A whole run without a pause. It ends in a state of the schedule's first solver."""
    first, capacity = schedule.first, run.state.capacity
    if (fallback := schedule.fallback(capacity, limits.is_default)) is None:
        return advance(first, run, key, limits, None)
    second, is_due = fallback
    run = advance(first, run, key, limits, None, lambda now: is_due(now.check.is_full, now.steps))

    def go_on() -> Run:
        later = handed_over(run, handed_to(second, run.state, None))
        later = advance(second, later, key, limits, None)
        state = handed_to(first, later.state, capacity)
        return later.replace(state=state.replace(x=later.state.x))

    status = run.check.status
    stalled = limits.is_default & (status == int(Status.STALLED))
    gave_way = jnp.isin(status, np.array([Status.RUNNING, Status.CAPACITY_TOO_SMALL], np.int32))
    return control.when(stalled | (gave_way & (run.steps < limits.max_steps)), go_on, run)


def _check(
    solver: Solver, state: State, steps: Array, last: Check, limits: Limits, valid: Array
) -> Check:
    problem, local, x = solver.problem, solver.certify(state), solver.solution(state)
    storage, budget = solver.storage, solver.budget
    value = local.value + problem.domain.penalty(x)
    sound = valid & state.feasible_start
    gap = jnp.where(sound, problem.certified_gap(x, local), jnp.inf)
    tolerance = limits.threshold(value, state.scale)
    terms, move = state.scale, last.move
    if limits.is_default and local.gradient is not None:  # A wide set inflates the scale.
        terms = jnp.minimum(terms, reductions.dot_and_size(local.gradient, x)[1])
    progress = last.progress.after(value, gap, steps, terms)
    stalled = progress.has_stalled(steps, state.scale, budget.patience(state), budget.is_stochastic)
    spent, finite = steps >= limits.max_steps, jnp.isfinite(value + gap)
    converged = gap <= tolerance
    if limits.is_default:
        # The rule costs some passes over the data, so it waits until it may well hold.
        idle = steps - progress.steps > budget.patience(state) // 8
        since = state.steps - (steps - last.steps)
        ripe = passes_milestone(since, state.steps) & (converged | idle)
        given = (last.steps < 0) & ((state.steps > 0) | (2 * gap < state.scale))
        is_still = jnp.bool_(False)
        if budget.takes_newton_steps:  # Until x is still, a step costs less than the rule.
            has_stepped = steps > jnp.maximum(last.steps, 0)
            move, is_still = optimality.latest_move(x, last.x, last.move, has_stepped)
            own_steps = steps - progress.began
            ripe = is_still & passes_milestone(own_steps - 1, own_steps) & (converged | idle)
        worth = (ripe | given | stalled | spent | (gap == 0)) & finite & (last.status == RUNNING)

        def is_answer() -> Array:
            own = (problem, x, local, gap, budget)
            return optimality.is_answer(*own, is_due=worth, is_still=is_still, has_stalled=stalled)

        converged = control.when(worth, is_answer, jnp.bool_(False))
        if local.gradient is not None and not problem.domain.has_free:
            gap = control.when(
                converged | stalled,
                lambda: jnp.minimum(gap, problem.bound_without_set(x, local)),
                gap,
            )
        tolerance = jnp.where(converged, jnp.maximum(tolerance, gap), tolerance)
    measures = {
        "x": x,
        "value": value,
        "gap": gap,
        "stationarity": jnp.where(sound, solver.stationarity(x, local.replace(gap=gap)), jnp.inf),
        "tolerance": tolerance,
        "intercept": problem.objective.intercept_for(x, local.image),
    }
    before = {name: getattr(last, name) for name in measures}
    return Check(
        steps=steps,
        status=first_true(
            (~valid, Status.INVALID_PROBLEM),
            (~state.feasible_start, Status.INFEASIBLE_START),
            (~finite, Status.NON_FINITE),
            (converged, Status.CONVERGED),
            ((stalled | spent) & storage.overflowed(state), Status.CAPACITY_TOO_SMALL),
            (stalled, Status.STALLED),
            (spent, Status.STEP_LIMIT),
        ),
        move=move,
        progress=progress,
        is_full=storage.is_full(state),
        recorder=last.recorder and last.recorder.record(state.steps, state.passes, value, gap),
        **trees.where(finite | (last.steps < 0), measures, before),
    )


def result_of(solver: Solver, run: Run, history: History | None) -> Result:
    check = run.check
    return Result(
        check.x,
        check.value,
        jnp.full_like(check.gap, jnp.inf) if solver.problem.domain.has_free else check.gap,
        check.stationarity,
        check.status,
        check.tolerance,
        check.intercept,
        history,
        run.state,
    )
