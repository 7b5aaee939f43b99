"""The one loop: step until a check is due, certify, and decide whether to go on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import Flag, Node, Tree, control, trees
from jaxfw._driver.recorder import Recorder
from jaxfw._driver.stopping import RUNNING, UNDECIDED, Limits, Progress, first_true
from jaxfw._stopping import Evidence
from jaxfw.result import History, Result, Status
from jaxfw.solvers.base import Solver, matching
from jaxfw.solvers.schedules import Schedule, handed_to
from jaxfw.solvers.state import State


class Check(Node):
    """What the latest certificate showed. One that is not finite changes only the status."""

    steps: Array  # In this call. Negative before the first.
    status: Array
    x: Tree  # None for a solver that works in place.
    rule_memory: Array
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


class _Stretch(NamedTuple):
    """Between two checks."""

    state: State
    steps: Array
    is_due: Array


def first_run(solver: Solver, state: State, history_size: int) -> Run:
    dtype = state.scale.dtype
    unknown: Any = np.asarray(np.inf, dtype)
    counts: Any = (np.asarray(n, np.int32) for n in (0, -1, RUNNING))
    zero, before, running = counts
    check = Check(
        steps=before,
        status=running,
        x=None if solver.budget.works_in_place else state.x,
        intercept=unknown if solver.problem.objective.traits.fits_intercept else None,
        progress=Progress(unknown, unknown, zero, zero),
        is_full=np.asarray(False),  # type: ignore[arg-type]
        recorder=Recorder.empty(history_size, dtype) if history_size else None,
        **dict.fromkeys(("rule_memory", "value", "gap", "stationarity", "tolerance"), unknown),
    )
    return Run(state, zero, check)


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
    storage, budget = solver.storage, solver.budget
    key = jax.random.key(0) if key is None else key
    valid = solver.problem.is_valid()
    may_grow = False if pause is None else pause.may_grow

    def before_pause(steps: Array) -> Flag:
        return True if pause is None else steps < pause.steps

    def is_running(run: Run) -> Array:
        running = run.check.status == RUNNING
        return running if gives_way is None else running & ~gives_way(run)

    def take_step(now: _Stretch) -> _Stretch:
        state, steps = (
            solver.advance(now.state, jax.random.fold_in(key, now.state.steps)),
            now.steps,
        )

        def threshold(value: Array) -> Array:
            return limits.rule.trigger(value, state, budget)

        due = (
            solver.should_certify(state, threshold)
            | (steps + 1 >= limits.max_steps)
            | (state.steps % limits.check_every == 0)
            | (may_grow & storage.is_full(state))
        )
        return _Stretch(state, steps + 1, due)

    def stretch(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, checks = carry
        last = run.check
        # Under vmap, an instance that has ended must not keep the others' inner loop waiting.
        idle = (last.steps < 0) | ~is_running(run) | (run.steps >= limits.max_steps)
        state, steps, due = lax.while_loop(
            lambda now: ~now.is_due & before_pause(now.steps),
            take_step,
            _Stretch(run.state, run.steps, idle),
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

    run, _ = lax.while_loop(goes_on, stretch, (run, jnp.int32(0)))
    if run.check.x is None:
        return run
    # A warm start can then go on from the last finite point.
    x = trees.where(run.check.status == int(Status.NON_FINITE), run.check.x, run.state.x)
    return run.replace(state=run.state.replace(x=x))


def run_traced(schedule: Schedule, run: Run, key: Array | None, limits: Limits) -> Run:
    """A whole run without a pause. It ends in a state of the schedule's first solver."""
    first, capacity = schedule.solver, run.state.capacity
    if (fallback := schedule.fallback(capacity)) is None:
        return advance(first, run, key, limits, None)
    second, is_due = fallback
    run = advance(first, run, key, limits, None, lambda u: is_due(u.check.is_full, u.steps, False))

    def go_on() -> Run:
        later = advance(second, handed_over(run, handed_to(second, run.state)), key, limits, None)
        state = handed_to(first, later.state, capacity)
        return later.replace(state=state.replace(x=later.state.x))

    status, no = run.check.status, jnp.bool_(False)
    stalled = is_due(no, jnp.int32(0), status == int(Status.STALLED))
    gave_way = jnp.isin(status, np.array([Status.RUNNING, Status.CAPACITY_TOO_SMALL], np.int32))
    return control.when(stalled | (gave_way & (run.steps < limits.max_steps)), go_on, run)


def _check(
    solver: Solver, state: State, steps: Array, last: Check, limits: Limits, valid: Array
) -> Check:
    def far(value: Array) -> Array:
        """A start that has not converged needs no more than that said, if steps are to follow."""
        is_passing = (steps == 0) & (limits.max_steps > 0) & (last.recorder is None)
        return jnp.where(is_passing, limits.rule.threshold(value, state.scale), jnp.inf)

    problem, local, x = solver.problem, solver.certify(state, far), solver.solution(state)
    storage, budget = solver.storage, solver.budget
    value = local.value + problem.domain.penalty(x)
    sound = valid & state.feasible_start
    gap = jnp.where(sound, problem.certified_gap(x, local), jnp.inf)
    progress = last.progress.after(
        value, gap, steps, limits.rule.value_terms(x, local, state.scale)
    )
    stalled = progress.has_stalled(steps, state.scale, budget.patience(state), budget.is_stochastic)
    spent, finite = steps >= limits.max_steps, jnp.isfinite(value + gap)
    evidence = Evidence(
        *(problem, budget, state, x, local, value, gap, steps),
        idle_steps=steps - progress.steps,
        own_steps=steps - progress.began,
        has_stalled=stalled,
        is_spent=spent,
        is_running=finite & (last.status == RUNNING),
        last_steps=last.steps,
        last_x=last.x,
        memory=last.rule_memory,
    )
    converged, gap, tolerance, rule_memory, is_open = limits.rule.judge(evidence)
    measures = {
        "x": None if last.x is None else x,
        "value": value,
        "gap": gap,
        "stationarity": jnp.where(sound, solver.stationarity(x, local.replace(gap=gap)), jnp.inf),
        "tolerance": tolerance,
        "intercept": problem.objective.intercept_for(x, local.image),
    }
    before = {name: getattr(last, name) for name in measures}
    check = Check(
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
        rule_memory=rule_memory,
        progress=progress,
        is_full=storage.is_full(state),
        recorder=last.recorder and last.recorder.record(state.steps, state.passes, value, gap),
        **trees.where(finite | (last.steps < 0) | (last.x is None), measures, before),
    )
    if is_open is None:
        return check
    return trees.where(is_open, last.replace(status=jnp.int32(UNDECIDED)), check)


def decide(solver: Solver, run: Run, limits: Limits) -> Check:
    """The check that a hasty rule has left undecided."""
    solver, last = matching(solver, run.state), run.check.replace(status=jnp.int32(RUNNING))
    return _check(solver, run.state, run.steps, last, limits, solver.problem.is_valid())


def result_of(solver: Solver, run: Run, history: History | None) -> Result:
    check = run.check
    return Result(
        solver.solution(run.state) if check.x is None else check.x,
        check.value,
        jnp.full_like(check.gap, jnp.inf) if solver.problem.domain.traits.has_free else check.gap,
        check.stationarity,
        check.status,
        check.tolerance,
        check.intercept,
        history,
        run.state.for_user(),
    )
