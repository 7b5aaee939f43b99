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
from jaxfw.result import DroppedStartWarning, Result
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

    results: list[Result] = []
    with _bar(len(values), progress) as bar:
        for problem, result in points(warn_caller, build, values, options):
            if trees.is_traced(result):
                inputs.require(
                    not progress, "progress does not work under jit, vmap or grad. Leave it out."
                )
                if not results:
                    return _traced(build, values, result, options)
            results.append(result.replace(state=_kept(problem, result.state, len(values))))
            if bar is not None:
                bar.update()
    return jax.tree.map(_stacked, *_alike(problem, results))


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
    if len(values) > 1 and not trees.is_traced((waiting[0], values, starts, options, probe())):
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
        if done:
            result = solve_with(_but_dropped(warn), given, warm_start=state, **options)
        else:
            result = solve_with(warn, given, **starts, **options)
        yield _problem_of(given), result
        done, misses, state = done + 1, misses + 1, result.state
        if follower and misses < _MOST_MISSES:
            follower.goes_on_from(state)


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The start, which is for the first point, and the options for all."""
    starts = {name: u for name, u in options.items() if name in ("x0", "state", "warm_start")}
    return starts, {name: u for name, u in options.items() if name not in starts}


def _follower(first: Any, second: Any, options: dict[str, Any]) -> Follower | None:
    """None if some option needs the whole driver at every point."""
    given = {name for name, value in options.items() if value is not None}
    schedule = automatic.schedule_for(first)
    if given - {"tol", "rtol", "max_steps"} or schedule.first.problem.domain.has_free:
        return None
    solver = base.shaped_like(schedule.first, None)
    steps = options["max_steps"] if "max_steps" in given else schedule.max_steps
    limits = limits_for(solver.problem.dtype, options.get("tol"), options.get("rtol"), steps, NEVER)
    return Follower.of(solver, first, second, limits.replace(has_successor=True))


def _strides(values: np.ndarray) -> np.ndarray:
    """How far each value is from the last, as a multiple of the change before. 0 if unknown."""
    changes = np.diff(values.reshape(len(values), -1).astype(float), axis=0)
    with np.errstate(all="ignore"):
        ratios = np.sum(changes[1:] * changes[:-1], axis=1) / np.sum(changes[:-1] ** 2, axis=1)
    return np.r_[0, 0, np.clip(np.nan_to_num(ratios), -1, _LONGEST_STRIDE)]


def _traced(build: Build, values: Any, first: Result, options: dict[str, Any]) -> Result:
    warn, options = _but_dropped(warn_caller), _split(options)[1]

    def follow(state: State, value: Array) -> tuple[State, Result]:
        result = solve_with(warn, build(value), warm_start=state, **options)
        return result.state, result

    rest = lax.scan(follow, first.state, values[1:])[1]
    return jax.tree.map(lambda u, v: jnp.concatenate([u[None], v]), first, rest)


def _problem_of(given: Problem | Solver) -> Problem:
    return given.problem if isinstance(given, Solver) else given


def _kept(problem: Problem, state: State, count: int) -> State:
    """A state's point and atoms, whichever method had its turn."""
    if stores_weights(problem):
        empty = VertexWeights(state.scale)
        active = state.active or empty.moved_to(trees.cast(problem.domain, state.x.dtype), state.x)
        return state.bare().replace(active=active)
    fits = count * trees.nbytes(state.active) <= _ROOM_FOR_ATOMS * memory.limit()
    return state.with_atoms() if fits and isinstance(state.active, ActiveSet) else state.bare()


def _alike(problem: Problem, results: list[Result]) -> list[Result]:
    """The results with one capacity, or with no atoms if some have none."""
    states = [result.state for result in results]
    if all(isinstance(state.active, ActiveSet) for state in states):
        most = max(state.active.capacity for state in states)
        states = [
            u.replace(active=u.active.resized(problem.domain, most), capacity=most) for u in states
        ]
    elif not all(state.active for state in states):
        states = [state.bare() for state in states]
    return [result.replace(state=state) for result, state in zip(results, states, strict=True)]


def _stacked(*leaves: Any) -> Array:
    """Joined on the device, every length of path would compile anew."""
    out = inputs.aligned_empty((len(leaves), *leaves[0].shape), leaves[0].dtype)
    return jax.device_put(np.stack(leaves, out=out))


def _bar(total: int, is_shown: bool) -> Any:
    if not is_shown:
        return contextlib.nullcontext()
    return extras.need("tqdm.auto", "progress", "progress=True").tqdm(total=total, desc="path")


def _but_dropped(warn: Callable[[Warning], None]) -> Callable[[Warning], None]:
    """The warm starts are the path's own, so the caller loses nothing when one is dropped."""
    return lambda warning: None if isinstance(warning, DroppedStartWarning) else warn(warning)
