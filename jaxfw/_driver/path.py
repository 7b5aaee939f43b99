"""A sequence of problems, each started from the answer to the one before."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import extras, inputs, memory, trees
from jaxfw._driver.following import Follower
from jaxfw._driver.solve import limits_for, probe, solve_with, warn_caller
from jaxfw._parts.active_set import ActiveSet, VertexWeights
from jaxfw.problem import Problem
from jaxfw.result import Result
from jaxfw.solvers import automatic, base
from jaxfw.solvers.base import Solver
from jaxfw.solvers.schedules import NEVER
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import stores_weights

_MOST_MISSES = 3  # Points in a row that the compiled loop fails on, before it is given up.
_LONGEST_STRIDE = 4  # A line through two points says little of one that is further off.
_ROOM_FOR_ATOMS = 1 / 16  # Of the memory. Dense atoms can be hundreds of times the size of x.

Build = Callable[[Any], Problem | Solver]


def path(build: Build, values: Any, *, progress: bool = False, **options: Any) -> Result:
    """Solve ``build(value)`` for each value in turn, warm-started from the one before.

    Args:
        build: maps one value, such as a radius, to a problem or a method. Build the objective
            outside it, so that its data is converted once.
        values: (m, ...). Neighbours should be near, with the sparsest answers first.
        progress: show a tqdm bar that counts the points. It needs concrete input.
        options: those of ``fw.solve``. A start is for the first problem only.

    Returns:
        One ``Result``, whose fields have a leading axis of m. Its states keep their points
        and atoms, and serve as warm starts only.

    >>> import jax.numpy as jnp, jaxfw as fw
    >>> objective = fw.objectives.least_squares(jnp.eye(2), [3.0, 1.0])
    >>> fits = fw.path(lambda r: fw.Problem(objective, fw.sets.L1Ball(2, r)), [1.0, 3.0])
    >>> fits.x.round(3).tolist()
    [[1.0, 0.0], [2.5, 0.5]]
    """
    inputs.require(callable(build), "build must be a function from a value to a fw.Problem.")
    values = inputs.as_numbers(values, "values")
    inputs.require(values.ndim and len(values), "values needs at least one entry.")
    inputs.require(not options.get("history"), "history is not kept along a path. Leave it out.")

    stacks = _Stacks(len(values))
    with _bar(len(values), progress) as bar:
        for problem, result in points(warn_caller, build, values, options):
            if trees.is_traced(result):
                inputs.require(
                    not progress, "progress does not work under jit, vmap or grad. Leave it out."
                )
                return _traced(build, values, result, options)
            stacks.add(problem, result)
            if bar is not None:
                bar.update()
    return stacks.joined(problem)


def points(
    warn: Callable[[Warning], None],
    build: Build,
    values: Any,
    options: dict[str, Any],
    ahead: int | None = None,
) -> Iterator[tuple[Problem, Result]]:
    """Each point from the compiled loop if it converges there, and else from the whole driver.

    ``ahead`` is the most that are solved before the first of them is asked for.
    """
    starts, options = _split(options)
    unbuilt = map(build, values)
    waiting = collections.deque(itertools.islice(unbuilt, 1))
    follower = None
    is_concrete = not trees.is_traced((waiting[0], values, starts, options, probe()))
    # A user's own class may read something that building the next problem changes.
    if len(values) > 1 and is_concrete and not getattr(_problem_of(waiting[0]), "programs", True):
        waiting.append(next(unbuilt))
        follower, strides = _follower(waiting[0], waiting[1], options), _strides(np.asarray(values))
    done, misses, state = 0, 0, None
    while done < len(values):
        wanted = min(follower.length, ahead or NEVER) if follower and misses < _MOST_MISSES else 0
        waiting.extend(itertools.islice(unbuilt, max(wanted - len(waiting), not waiting)))
        if follower and wanted and (done or all(u is None for u in starts.values())):
            built = list(itertools.takewhile(follower.takes, itertools.islice(waiting, wanted)))
            results = follower.follow(built, strides[done:]) if built else []
            for result in results:
                yield _problem_of(waiting.popleft()), result
                done, misses, state = done + 1, 0, result.state
            if results and len(results) == len(built):
                continue
        given = waiting.popleft()
        result = _solve_point(warn, given, state, starts | options)
        yield _problem_of(given), result
        done, misses, state = done + 1, misses + 1, result.state
        if follower and misses < _MOST_MISSES:
            follower.goes_on_from(result.state)


def followed(
    build: Build, values: np.ndarray, options: dict[str, Any], last: State | None, ahead: int | None
) -> Iterator[Result]:
    """``points`` after the state ``last``, but only while the compiled loop solves them."""
    if (follower := _follower(build(values[0]), build(values[-1]), options)) is None:
        return
    if last is not None:
        follower.goes_on_from(last)
    done, strides = 0, _strides(values)
    while built := list(map(build, values[done : done + min(follower.length, ahead or NEVER)])):
        yield from (results := follower.follow(built, strides[done:]))
        done += len(built) if len(results) == len(built) else len(values)


def _solve_point(
    warn: Callable[[Warning], None], given: Any, last: State | None, options: dict[str, Any]
) -> Result:
    """One point by the whole driver, from the last one's state if there is one."""
    if last is None:
        return solve_with(warn, given, **options)
    # These warm starts are the path's own, so the caller loses nothing when one is dropped.
    return solve_with(warn, given, minds_start=False, warm_start=last, **_split(options)[1])


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The start, which is for the first point, and the options for all."""
    starts = {name: u for name, u in options.items() if name in ("x0", "state", "warm_start")}
    return starts, {name: u for name, u in options.items() if name not in starts}


def _follower(first: Any, second: Any, options: dict[str, Any]) -> Follower | None:
    """None if some option needs the whole driver at every point."""
    given = {name for name, value in options.items() if value is not None}
    schedule = automatic.schedule_for(first).for_direct_call()
    if given - {"tol", "rtol", "max_steps"} or schedule.solver.problem.domain.traits.has_free:
        return None
    solver = base.shaped_like(schedule.solver, None)
    steps = options["max_steps"] if "max_steps" in given else schedule.max_steps
    limits = limits_for(solver.problem.dtype, options.get("tol"), options.get("rtol"), steps, NEVER)
    return Follower.of(solver, first, second, limits)


def _strides(values: np.ndarray) -> np.ndarray:
    """How far each value is from the last, as a multiple of the change before. 0 if unknown."""
    changes = np.diff(values.reshape(len(values), -1).astype(float), axis=0)
    with np.errstate(all="ignore"):
        ratios = np.sum(changes[1:] * changes[:-1], axis=1) / np.sum(changes[:-1] ** 2, axis=1)
    return np.r_[0, 0, np.clip(np.nan_to_num(ratios), -1, _LONGEST_STRIDE)]


def _traced(build: Build, values: Any, first: Result, options: dict[str, Any]) -> Result:
    def follow(state: State, value: Array) -> tuple[State, Result]:
        result = _solve_point(warn_caller, build(value), state, options)
        return result.state, result

    rest = lax.scan(follow, first.state, values[1:])[1]
    return jax.tree.map(lambda u, v: jnp.concatenate([u[None], v]), first, rest)


def _problem_of(given: Problem | Solver) -> Problem:
    return given.problem if isinstance(given, Solver) else given


class _Stacks:
    """Results, joined on the host: on the device, every length of path would compile anew.

    Each is copied in as it comes, so that the next can use its memory.
    """

    def __init__(self, count: int) -> None:
        self._count, self._filled = count, 0
        self._rows: Any = None
        self._atoms: list[Any] = []  # Whose capacity can grow along the way.

    def add(self, problem: Problem, result: Result) -> None:
        state, active = result.state.bare(), result.state.active
        if stores_weights(problem):
            if not isinstance(active, VertexWeights):  # Some method without atoms had its turn.
                domain = trees.cast(problem.domain, result.x.dtype)
                active = VertexWeights(state.scale).moved_to(domain, result.x)
            state = state.replace(x=None, active=active)
        elif self._count * trees.nbytes(active) <= _ROOM_FOR_ATOMS * memory.limit():
            self._atoms += [active] * isinstance(active, ActiveSet)
        result = result.replace(state=state)
        if self._rows is None:
            self._rows = jax.tree.map(
                lambda u: inputs.aligned_empty((self._count, *u.shape), u.dtype), result
            )
        for rows, leaf in zip(*map(jax.tree.leaves, (self._rows, result)), strict=True):
            rows[self._filled] = leaf
        self._filled += 1

    def joined(self, problem: Problem) -> Result:
        result = jax.device_put(self._rows)
        state = result.state.replace(x=result.x) if stores_weights(problem) else result.state
        if len(self._atoms) == self._count:
            most = max(own.capacity for own in self._atoms)
            alike = [
                own.resized(problem.domain, most) if own.capacity < most else own
                for own in self._atoms
            ]
            active = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *alike)
            state = state.replace(active=active, capacity=most)
        return result.replace(state=state)


def _bar(total: int, is_shown: bool) -> Any:
    if not is_shown:
        return contextlib.nullcontext()
    return extras.need("tqdm.auto", "progress", "progress=True").tqdm(total=total, desc="path")
