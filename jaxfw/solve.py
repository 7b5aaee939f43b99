"""The one driver: run a solver until its answer is certified."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw import compiling, inputs, memory, methods, trees
from jaxfw.history import Recorder
from jaxfw.monitor import RUNNING, Limits, Progress, first_true
from jaxfw.problem import Problem
from jaxfw.result import ConvergenceWarning, Result, Status
from jaxfw.solvers.base import Solver, State
from jaxfw.starts import Start
from jaxfw.trees import Node

_DEFAULT_SHARE = {4: 1e-5, 8: 1e-9}  # Of the gap at the default start, by bytes in a float.
_HISTORY_SIZE = 1024
_CHUNK_SECONDS = 0.25
_CHUNK_BYTES = 2 << 30  # Until it is timed, a chunk reads the data this much.
_NEVER = np.iinfo(np.int32).max


class _Run(Node):
    """A call of ``solve``, as it stands at its latest check."""

    state: Any
    steps: Array  # In this call. Negative before the first check.
    status: Array
    value: Array
    gap: Array  # With free variables, the modified gap.
    stationarity: Array
    tolerance: Array
    intercept: Array | None
    progress: Progress
    crowded: Array
    recorder: Recorder | None


def solve(
    problem: Problem | Solver,
    x0: Any = None,
    *,
    key: Array | None = None,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = None,
    state: State | None = None,
    warm_start: State | None = None,
    history: bool | int = False,
    check_every: int | None = None,
) -> Result:
    """Minimise until ``gap <= tol`` or ``gap <= rtol * |value|``.

    It works under ``jit``, ``vmap`` and ``scan``, where failure is a ``result.status``. On
    concrete input a bad argument raises ``ValueError``, and a run that does not converge warns.

    Args:
        problem: a ``Problem``, for which the method is picked, or a method bound to one.
        x0: a feasible start. The default is the set's own.
        key: for methods that sample. Step t uses ``jax.random.fold_in(key, t)``.
        tol: the gap to reach. With neither tolerance given, it is 1e-9 of the gap at the set's
            default start in float64, and 1e-5 of it in float32.
        rtol: the gap to reach, as a share of ``|value|``.
        max_steps: the most calls of ``step`` that this call makes.
        state: ``result.state`` of the same solver, to go on exactly as if it had not stopped.
        warm_start: ``result.state`` of any solver, to start near its answer on a changed problem.
        history: record ``result.history``. An integer gives its size, and True means 1024.
        check_every: also certify at every multiple of so many steps. It makes a history of a
            method that samples finer than its own checks, which come every eight passes.

    >>> import jax, jax.numpy as jnp, jaxfw as fw
    >>> objective = fw.objectives.least_squares(jnp.eye(2), [3.0, 1.0])
    >>> fit = lambda radius: fw.solve(fw.Problem(objective, fw.sets.L1Ball(2, radius))).x
    >>> jax.vmap(fit)(jnp.array([1.0, 3.0])).round(3).tolist()
    [[1.0, 0.0], [2.5, 0.5]]
    """
    solver = problem if isinstance(problem, Solver) else methods.automatic(problem)
    _check_start(x0, state, warm_start)
    key = _as_key(key)
    solver = solver.shaped_like(getattr(state or warm_start, "x", x0))
    # Under jit even a constant comes back traced.
    traced = trees.is_traced((solver, x0, key, tol, rtol, max_steps, state, warm_start, _probe()))

    if state is not None:
        state = _resume(solver, state)
    else:
        fixed = solver.fixed_capacity
        wanted = max(fixed if traced else solver.first_capacity, _capacity_of(warm_start))
        state = solver.begin(x0, warm_start, solver.capacity_for(wanted))
        if trees.is_traced(state) and not traced:  # The objective closes over traced numbers.
            state = solver.begin(x0, warm_start, solver.capacity_for(max(wanted, fixed)))
    traced = traced or trees.is_traced(state)

    if check_every is None:
        check_every = 1 if history and not solver.samples else _NEVER
    limits = _limits(solver, state, tol, rtol, max_steps, check_every)
    run = _first_run(solver, state, history)
    if traced:
        run = jax.jit(_advance)(*_undifferentiated((solver, run)), key, limits, _NEVER, False)
        return _result(solver, run, run.recorder and run.recorder.history)

    run = _advance_in_chunks(solver, run, key, limits)
    result = _result(solver, run, run.recorder and run.recorder.trimmed())
    if int(result.status) != Status.CONVERGED:
        measure = "modified gap" if solver.problem.domain.has_free else "gap"
        facts = f"The {measure} is {float(run.gap):.3g} after {int(result.steps)} steps."
        warnings.warn(f"{facts} {result.message}", ConvergenceWarning, stacklevel=2)
    return result


def _advance(
    solver: Solver, run: _Run, key: Array | None, limits: Limits, checks: Any, may_grow: Any
) -> _Run:
    """Step and certify until the run ends, needs more room, or has made ``checks`` checks."""
    solver = solver.matching(run.state)
    key = jax.random.key(0) if key is None else key
    valid = solver.problem.is_valid()

    def take_step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, steps, _ = carry
        state = solver.advance(state, jax.random.fold_in(key, state.steps))
        due = (
            solver.is_due(state, lambda value: limits.threshold(value, state.scale))
            | (steps + 1 >= limits.max_steps)
            | (state.steps % limits.check_every == 0)
            | (may_grow & solver.is_crowded(state))
        )
        return state, steps + 1, due

    def stretch(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        run, done = carry
        # Under vmap, an instance that has ended must not keep the others' inner loop waiting.
        idle = (run.steps < 0) | (run.status != RUNNING)
        start = (run.state, jnp.maximum(run.steps, 0), idle)
        state, steps, _ = lax.while_loop(lambda carry: ~carry[2], take_step, start)
        return _check(solver, run.replace(state=state, steps=steps), limits, valid), done + 1

    def goes_on(carry: tuple[_Run, Array]) -> Array:
        run, done = carry
        return (run.status == RUNNING) & (done < checks) & ~(may_grow & run.crowded)

    return lax.while_loop(goes_on, stretch, (run, jnp.int32(0)))[0]


def _check(solver: Solver, run: _Run, limits: Limits, valid: Array) -> _Run:
    state, problem = run.state, solver.problem
    local = solver.certify(state)
    x = solver.answer(state)
    value = local.value + problem.domain.penalty(x)
    measures = (local.gap, solver.stationarity(x, local))
    gap, stationarity = (jnp.where(valid & state.feasible_start, u, jnp.inf) for u in measures)
    tolerance = limits.threshold(value, state.scale)
    progress = run.progress.after(value, gap, run.steps, state.scale)
    stalled = progress.has_stalled(run.steps, state.scale, solver.patience(state), solver.samples)
    spent = run.steps >= limits.max_steps
    return run.replace(
        status=first_true(
            (~valid, Status.INVALID_PROBLEM),
            (~state.feasible_start, Status.INFEASIBLE_START),
            (~jnp.isfinite(value + gap), Status.NON_FINITE),
            (gap <= tolerance, Status.CONVERGED),
            ((stalled | spent) & solver.overflowed(state), Status.CAPACITY_TOO_SMALL),
            (stalled, Status.STALLED),
            (spent, Status.STEP_LIMIT),
        ),
        value=value,
        gap=gap,
        stationarity=stationarity,
        tolerance=tolerance,
        intercept=problem.objective.intercept_at(local.image),
        progress=progress,
        crowded=solver.is_crowded(state),
        recorder=run.recorder and run.recorder.record(state.steps, state.passes, value, gap),
    )


def _advance_in_chunks(solver: Solver, run: _Run, key: Array | None, limits: Limits) -> _Run:
    """Return to Python every so often, so that the capacity can grow and Ctrl-C is heard."""
    checks = first_checks = int(np.clip(_CHUNK_BYTES // trees.nbytes((solver, run.state)), 1, 16))
    while True:
        larger = solver.next_capacity(run.state)
        advance = compiling.compiled(_advance, solver.step_bytes(run.state), solver.scatters)
        began = time.perf_counter()
        run = advance(solver, run, key, limits, checks, larger is not None)
        if int(run.status) != RUNNING:
            return run
        if larger is not None and run.crowded:
            run = run.replace(state=solver.grown(run.state, larger), crowded=_put(False, np.bool_))
            checks = first_checks
        elif time.perf_counter() - began < _CHUNK_SECONDS / 2:
            checks *= 2


@jax.custom_jvp
def _undifferentiated(tree: Any) -> Any:
    return tree


@_undifferentiated.defjvp
def _refuse_derivatives(_primals: Any, _tangents: Any) -> Any:
    # JAX would differentiate the iterations, whose derivative need not be that of the answer.
    raise NotImplementedError(
        "fw.solve cannot be differentiated. Wrap its inputs in jax.lax.stop_gradient."
    )


def _probe() -> Any:
    return jax.device_put(np.int32(0))


def _put(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype) if trees.is_traced(value) else np.asarray(value, dtype)


def _capacity_of(state: State | None) -> int:
    return (state and state.capacity) or 0


def _check_start(x0: Any, state: Any, warm_start: Any) -> None:
    given = {"x0": x0, "state": state, "warm_start": warm_start}
    names = [name for name, value in given.items() if value is not None]
    inputs.require(len(names) < 2, f"Pass only one of {' and '.join(names)}.")
    for name in {"state", "warm_start"}.intersection(names):
        inputs.require(
            isinstance(given[name], State),
            f"{name} must be a result.state, not {type(given[name]).__name__}. "
            "To start at a point, pass x0.",
        )


def _as_key(key: Any) -> Array | None:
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


def _resume(solver: Solver, state: State) -> State:
    """Check that ``state`` is this solver's."""
    dtype = solver.problem.objective.dtype or trees.dtype_of(state.x)
    capacity = solver.capacity_for(state.capacity or solver.fixed_capacity)
    expected = Solver._begin.eval_shape(solver, None, None, dtype, capacity)

    def layout(tree: Any) -> Any:
        return jax.tree.structure(tree), [(u.shape, u.dtype) for u in jax.tree.leaves(tree)]

    inputs.require(
        layout(state) == layout(expected),
        "state is from another method, capacity, shape or dtype. Pass it as warm_start instead.",
    )
    state = _revalidate(solver, state)
    inputs.require(
        trees.is_traced(state) or state.feasible_start,
        "state is not a point of this set. Pass it as warm_start instead.",
    )
    return state


@jax.jit
def _revalidate(solver: Solver, state: State) -> State:
    solver = solver.matching(state)
    belongs = solver.starts.belongs_to(solver.problem.domain, Start(state.x, state.active))
    return solver.resumed(state.replace(feasible_start=state.feasible_start & belongs))


def _limits(
    solver: Solver, state: State, tol: Any, rtol: Any, max_steps: Any, check_every: int
) -> Limits:
    dtype = state.scale.dtype
    if max_steps is None:
        max_steps = min(solver.default_max_steps, _NEVER)
    elif not trees.is_traced(max_steps):
        count = max_steps.item() if getattr(max_steps, "shape", None) == () else max_steps
        max_steps = min(inputs.as_count(count, "max_steps", at_least=0), _NEVER)
    return Limits(
        tol=inputs.as_scalar(0 if tol is None else tol, "tol", dtype, at_least=0),
        rtol=inputs.as_scalar(0 if rtol is None else rtol, "rtol", dtype, at_least=0),
        share=_put(_DEFAULT_SHARE[dtype.itemsize] if tol is None and rtol is None else 0, dtype),
        max_steps=_put(max_steps, np.int32),
        check_every=_put(min(inputs.as_count(check_every, "check_every"), _NEVER), np.int32),
    )


def _first_run(solver: Solver, state: State, history: bool | int) -> _Run:
    dtype = state.scale.dtype
    recorder = None
    if history:
        size = _HISTORY_SIZE if history is True else inputs.as_count(history, "history", 2)
        memory.require_room(8 * size * dtype.itemsize, "history", size)
        recorder = Recorder.empty(size, dtype)
    unknown = _put(np.inf, dtype)
    return _Run(
        state=state,
        steps=_put(-1, np.int32),
        status=_put(RUNNING, np.int32),
        value=unknown,
        gap=unknown,
        stationarity=unknown,
        tolerance=unknown,
        intercept=unknown if solver.problem.objective.fits_intercept else None,
        progress=Progress(unknown, unknown, _put(0, np.int32)),
        crowded=_put(False, np.bool_),
        recorder=recorder,
    )


def _result(solver: Solver, run: _Run, history: Any) -> Result:
    return Result(
        solver.answer(run.state),
        run.value,
        jnp.full_like(run.gap, jnp.inf) if solver.problem.domain.has_free else run.gap,
        run.stationarity,
        run.status,
        run.tolerance,
        run.intercept,
        history,
        run.state,
    )
