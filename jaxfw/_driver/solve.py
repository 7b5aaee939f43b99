"""``solve``: check what a user passes, and hand it to the driver."""

import contextvars
import functools
import inspect
import math
import numbers
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfw._core import DType, Numbers, Tree, closures, compiling, devices, inputs, memory, trees
from jaxfw._core.scheduling import scheduled
from jaxfw._derivatives import implicit
from jaxfw._driver import loop
from jaxfw._driver.host import HostLoop, tuning_for
from jaxfw._driver.stopping import Limits
from jaxfw._driver.tightening import tightening_for
from jaxfw._earlier_runs import owners
from jaxfw._parts.starts import Start
from jaxfw._stopping import rule_for
from jaxfw.problem import DualLinearisation, Problem
from jaxfw.result import ConvergenceWarning, DroppedStartWarning, Result, Status
from jaxfw.solvers import automatic, base
from jaxfw.solvers.base import OUTSIDE, Solver
from jaxfw.solvers.opening import opening
from jaxfw.solvers.schedules import NEVER, Schedule, handed_to
from jaxfw.solvers.state import State

_HISTORY_SIZE = 1024  # About the pixels across a plot.
_STATE_OUTSIDE = "state is not a point of this set. Pass it as warm_start instead."
_DROPPED = (
    "warm_start was dropped: it has another shape, or neither it nor its atoms are in the set. "
    "The run starts from the default. Leave it out, or pass a feasible x0."
)
_listener: contextvars.ContextVar[Any] = contextvars.ContextVar("listener", default=None)


def solve(
    problem: Problem | Solver,
    x0: Tree = None,
    *,
    key: Array | None = None,
    tol: Numbers | None = None,
    rtol: Numbers | None = None,
    max_steps: Numbers | None = None,
    state: State | None = None,
    warm_start: State | None = None,
    history: bool | int = False,
    check_every: int | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimise until ``gap <= tol`` or ``gap <= rtol * |value|``, or by default to the answer.

    It works under ``jit``, ``vmap`` and ``scan``, where failure is a ``result.status``. On
    concrete input a bad argument raises ``ValueError``, and a run that does not converge warns.
    ``result.x``, ``value`` and ``intercept`` can be differentiated in the problem's numbers.

    Args:
        problem: a ``Problem``, for which the method is picked, or a method bound to one.
        x0: a feasible start. The default is the set's own, or a point inside the set where the
            objective is not finite there, or that is steep or far off.
        key: for methods that sample. Step t uses ``jax.random.fold_in(key, t)``.
        tol: the gap to reach. With neither tolerance given, the run goes on until x is the answer
            as nearly as the dtype and the method allow, whatever its units and the set's width.
        rtol: the gap to reach, as a share of ``|value|``.
        max_steps: the most calls of ``step`` that this call makes.
        state: ``result.state`` of the same solver, to go on exactly as if it had not stopped.
        warm_start: ``result.state`` of any solver, to start near its answer on a changed problem.
        history: record ``result.history``. An integer gives its size, and True means 1024.
        check_every: also certify at every multiple of so many steps. It makes a history of a
            method that samples finer than its own checks, which come every eight passes.
        progress: show a tqdm bar. Like the next two, it needs concrete input.
        callback: called with the ``Result`` so far at every certificate. True ends the run.
        time_limit: end the run about so many seconds after the call, compiling included.

    Raises:
        Interrupted: on Ctrl-C, with the last state.

    >>> import jax, jax.numpy as jnp, jaxfw as fw
    >>> objective = fw.objectives.least_squares(jnp.eye(2), [3.0, 1.0])
    >>> fit = lambda radius: fw.solve(fw.Problem(objective, fw.sets.L1Ball(2, radius))).x
    >>> jax.vmap(fit)(jnp.array([1.0, 3.0])).round(3).tolist()
    [[1.0, 0.0], [2.5, 0.5]]
    """
    warn, minds_start = _listener.get() or (warn_caller, True)
    _listener.set(None)  # A callback's own solves warn as usual.
    seconds = math.inf if time_limit is None else _as_seconds(time_limit)
    deadline = time.perf_counter() + seconds
    inputs.require(
        callback is None or callable(callback), f"callback must be a function, not {callback!r}."
    )
    schedule = usual = automatic.schedule_for(problem)
    _check_start(x0, state, warm_start)
    key = _as_key(key)
    if state:
        schedule = _owner(problem, state).replace(stand_in=None)
    solver = base.shaped_like(schedule.solver, getattr(state or warm_start, "x", x0))
    x0 = base.as_start(solver.problem, x0)
    dtype = trees.dtype_of(state.x if state else x0) or solver.problem.dtype
    solver = base.prepared(solver, dtype)  # Here, so that instances which share a set share this.
    if max_steps is None:
        max_steps = max(solver.budget.max_steps, usual.max_steps)
    if check_every is None:
        check_every = 1 if history and not solver.budget.is_stochastic else NEVER
    limits, size = limits_for(dtype, tol, rtol, max_steps, check_every), _size(history, dtype)
    schedule = limits.rule.schedule(schedule.replace(solver=solver))
    origin = _Origin(x0, Start(warm_start.x, warm_start.active) if warm_start else None, state)

    if warm_start and trees.shapes(warm_start.x) != trees.shapes(
        solver.problem.domain.template(dtype)
    ):
        if minds_start:
            warn(DroppedStartWarning(_DROPPED))
        origin = _Origin(None, None, None)

    if jax.tree.leaves(origin):
        schedule = schedule.replace(opening=0)

    is_outermost = devices.is_outermost()
    if not trees.is_traced((solver, origin, key, limits, None if is_outermost else probe())):
        with devices.automatic_axes() as restored:
            turn, start = devices.left_to_xla((schedule.for_direct_call(), origin))
            own, start = turn.solver, start.after_opening(turn, limits)
            capacity = max(solver.storage.first_capacity, _capacity_of(warm_start))
            tuning = tuning_for(own) if is_outermost else None
            begin = compiling.Jitted(_first_run, (2, 3), tuning)
            if is_outermost:
                base.require_room_to_run(own, begin, own, start, capacity, size)
            run = begin(own, start, capacity, size)
            first = run.state
            if not start.reads_traced(own, first):
                inputs.require(x0 is None or first.feasible_start, OUTSIDE)
                inputs.require(state is None or first.feasible_start, _STATE_OUTSIDE)
                old = start.warm_start if warm_start and minds_start else None
                if old and not _survives(own, old):
                    warn(DroppedStartWarning(_DROPPED))
                host = HostLoop(turn, key, limits, bool(progress), callback, deadline)
                return restored(_warned(host.finish(run), warn))

    on_host = {"progress": progress, "callback": callback, "time_limit": time_limit is not None}
    for name, is_on in on_host.items():
        inputs.require(not is_on, f"{name} does not work under jit, vmap or grad. Leave it out.")
    capacity = max(solver.storage.fixed_capacity, _capacity_of(warm_start))
    given = (schedule, origin, key, limits)
    return devices.call_traced(lambda *own: _solve_traced(*own, capacity, size), *given)


def solve_with(
    warn: Callable[[Warning], None],
    problem: Problem | Solver,
    minds_start: bool = True,
    **options: Any,
) -> Result:
    """``solve``, whose warnings go to ``warn``. A filter would reach every thread.

    Without ``minds_start`` nothing looks whether a warm start is dropped, which spares a program.
    """
    token = _listener.set((warn, minds_start))
    try:
        return solve(problem, **options)
    finally:
        _listener.reset(token)


class _Origin(trees.Node):
    """Where a run begins. At most one is given."""

    x0: Tree
    warm_start: Start | None
    state: State | None

    def first_state(self, solver: Solver, capacity: int) -> State:
        if self.state is not None:
            return _revalidate(solver, self.state)
        slots = solver.storage.capacity_for(capacity)
        return base.begin(solver, self.x0, self.warm_start, slots, picks=True)

    def after_opening(self, schedule: Schedule, limits: Limits) -> "_Origin":
        if not schedule.opening:
            return self
        steps = _put(limits.max_steps > 0, np.int32) * np.int32(schedule.opening)
        return _Origin(None, opening(schedule.solver.problem, limits.threshold, steps), None)

    def reads_traced(self, solver: Solver, first: State) -> bool:
        """Whether a user's function closes over traced numbers. Resuming may not have called it."""
        if self.state is None:
            return trees.is_traced(first)
        begin = functools.partial(base.begin, solver, None, None, self.state.capacity)
        return trees.is_traced(closures.hoisted(begin)[1])


def _first_run(solver: Solver, origin: _Origin, capacity: int, history_size: int) -> loop.Run:
    return loop.first_run(solver, origin.first_state(solver, capacity), history_size)


@functools.partial(compiling.jit, static_argnums=(4, 5))
def _solve_traced(
    schedule: Schedule,
    origin: _Origin,
    key: Array | None,
    limits: Limits,
    capacity: int,
    history_size: int,
) -> Result:
    origin = origin.after_opening(schedule, limits)

    def compute(schedule: Schedule) -> tuple[Result, Tree]:
        solver = schedule.solver
        first = _first_run(solver, origin, capacity, history_size)
        run = loop.run_traced(schedule, first, key, limits)
        recorder = run.check.recorder
        result = loop.result_of(solver, run, recorder.history if recorder else None)
        # A start that was given can pass without a step, and then its basis is only a guess.
        local = None if jax.tree.leaves(origin) else getattr(run.state, "local", None)
        return result, local.multipliers if isinstance(local, DualLinearisation) else None

    def by_stand_in() -> tuple[Result, Tree]:
        result, multipliers = compute(Schedule(solver))
        state = handed_to(named, result.state, named.storage.capacity_for(capacity))
        return result.replace(state=state.replace(x=result.state.x)), multipliers

    named = schedule.solver
    solver = schedule.stand_in(named.problem) if schedule.stand_in else named
    run = by_stand_in if schedule.stand_in else lambda: schedule.on_each_platform(compute)
    result, multipliers = scheduled(run, together=solver.budget.batches_well, frozen=True)
    return implicit.differentiable(
        solver.problem, result, multipliers, tightening_for(solver, limits)
    )


@compiling.jit
def _survives(solver: Solver, old: Start) -> Array:
    return trees.cast(solver, solver.problem.dtype).storage.can_use(old)


def warn_caller(warning: Warning) -> None:
    """Point at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfw."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def _warned(result: Result, warn: Callable[[Warning], None]) -> Result:
    if np.asarray(result.status).item() not in (Status.CONVERGED, Status.STOPPED):
        free = math.isinf(result.gap) and math.isfinite(result.stationarity)
        measure, gap = ("modified gap", result.stationarity) if free else ("gap", result.gap)
        facts = f"The {measure} is {float(gap):.3g} after {int(result.steps)} steps."
        warn(ConvergenceWarning(f"{facts} {result.message}"))
    return result


def _as_seconds(time_limit: float) -> float:
    inputs.require(
        isinstance(time_limit, numbers.Real) and float(time_limit) >= 0,
        f"time_limit must be a number of seconds, not {time_limit!r}.",
    )
    return float(time_limit)


@jax.jit
def probe() -> Array:
    """A constant, which comes back traced under jit."""
    return jnp.int32(0)


def _put(value: Any, dtype: DTypeLike) -> Any:
    return jnp.asarray(value, dtype) if trees.is_traced(value) else np.asarray(value, dtype)


def _capacity_of(state: State | None) -> int:
    return (state and state.capacity) or 0


def _check_start(x0: Tree, state: object, warm_start: object) -> None:
    given = {"x0": x0, "state": state, "warm_start": warm_start}
    names = [name for name, value in given.items() if value is not None]
    inputs.require(len(names) < 2, f"Pass only one of {' and '.join(names)}.")
    for name in {"state", "warm_start"}.intersection(names):
        inputs.require(
            isinstance(given[name], State),
            f"{name} must be a result.state, not {type(given[name]).__name__}. "
            "To start at a point, pass x0.",
        )


def _as_key(key: Array | None) -> Array | None:
    if key is None:
        return None
    inputs.require(hasattr(key, "dtype"), f"key must be a jax.random.key(seed), not {key!r}.")
    if key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    inputs.require(
        jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0,
        "key must be one jax.random.key(seed). For many, use jax.vmap.",
    )
    return key


def _owner(given: Problem | Solver, state: State) -> Schedule:
    """The schedule at the turn of the method whose state this is."""

    def layout(tree: State) -> object:
        return jax.tree.structure(tree), [(u.shape, u.dtype) for u in jax.tree.leaves(tree)]

    for schedule in owners(given):
        solver = base.shaped_like(schedule.solver, state.x)
        dtype = solver.problem.objective.dtype or trees.dtype_of(state.x)
        capacity = solver.storage.capacity_for(state.capacity or solver.storage.fixed_capacity)
        if layout(state) == layout(base.blank_state(solver, dtype, capacity)):
            return schedule
    raise ValueError(
        "state is from another method, capacity, shape or dtype. Pass it as warm_start instead."
    )


@compiling.jit
def _revalidate(solver: Solver, state: State) -> State:
    solver = base.matching(solver, state)
    return solver.resume(base.marked_if_outside(solver, state, Start(state.x, state.active)))


def limits_for(
    dtype: DType, tol: Numbers | None, rtol: Numbers | None, max_steps: Any, check_every: int
) -> Limits:
    if not trees.is_traced(max_steps):
        count = max_steps.item() if getattr(max_steps, "shape", None) == () else max_steps
        max_steps = min(inputs.as_count(count, "max_steps", at_least=0), NEVER)
    return Limits(
        rule=rule_for(dtype, tol, rtol),
        max_steps=_put(max_steps, np.int32),
        check_every=_put(min(inputs.as_count(check_every, "check_every"), NEVER), np.int32),
    )


def _size(history: bool | int, dtype: DType) -> int:
    if not history:
        return 0
    size = _HISTORY_SIZE if history is True else inputs.as_count(history, "history", 2)
    memory.require_room(8 * size * dtype.itemsize, "history", size)
    return size
