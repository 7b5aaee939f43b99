"""Many points of a path in one compiled loop. It stops at one that needs the whole driver."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import closures, compiling, devices, trees
from jaxfw._core.trees import Node, static
from jaxfw._driver import loop
from jaxfw._driver.host import tuning_for
from jaxfw._driver.stopping import Limits
from jaxfw._parts.screening import Model
from jaxfw._parts.starts import Start
from jaxfw.problem import Problem
from jaxfw.result import Result
from jaxfw.solvers import base, continuation
from jaxfw.solvers.base import Solver
from jaxfw.solvers.continuation import Continuation, Trail
from jaxfw.solvers.state import State

LONGEST = 20  # Points in a call. It is fixed, so that paths of all lengths share a program.
_MOST_STEPS = 24  # From a warm start. A point that takes more may need another method.
_FULL_STEPS = 8  # Until then, a support that fills the capacity may only have overshot.
_MOST_BYTES = 4 << 20  # Of a problem's own numbers, which a call holds for all its points.
_MOST_CAPACITY = 1280  # Beyond it, methods without a Hessian are faster.
_SECONDS = 0.5  # Of a call, so that Ctrl-C is heard.
_FIRST_BYTES = 1 << 28  # Until it is timed, a call takes as many points as its data fits in this.


class _Family(Node):
    """Problems or methods that differ only in some leaves. Each leaf is in one of the lists."""

    structure: Any = static()
    shared: list[Any]
    stacked: list[Any]

    def member(self, index: Array) -> Any:
        pairs = zip(self.shared, self.stacked, strict=True)
        return self.structure.unflatten([u if own is None else own[index] for u, own in pairs])


@dataclasses.dataclass
class Follower:
    """One call of ``fw.path``. ``first`` was built for its first point, which ``solver`` solves."""

    solver: Solver
    first: Any
    limits: Limits
    capacity: int | None
    varies: list[bool]  # For each leaf.
    length: int  # The points that the next call may take.
    _trail: Trail | None = None

    @classmethod
    def of(cls, solver: Solver, first: Any, second: Any, limits: Limits) -> Self | None:
        """None where a point takes many steps, or the problems share too little."""
        problem, domain = solver.problem, solver.problem.domain
        pairs = list(zip(*map(jax.tree.leaves, (first, second)), strict=False))
        if (
            len({jax.tree.structure(first), jax.tree.structure(second)}) > 1
            or not solver.budget.takes_newton_steps
            or not limits.max_steps
            or domain.needs_preparing
            or devices.is_sharded(solver)
            or sum(getattr(u, "nbytes", 0) for u, v in pairs if u is not v) > _MOST_BYTES
            or (not devices.is_outermost() and _reads_traced(problem))
        ):
            return None
        wanted = solver.storage.first_capacity
        if isinstance(first, Problem) and continuation.replaces(solver):
            solver = Continuation(problem, None, None, limits)
            wanted = continuation.first_capacity(problem)
        varies = [u is not v or np.ndim(u) == 0 for u, v in pairs]
        length = int(np.clip(_FIRST_BYTES // max(trees.nbytes(solver), 1), 1, LONGEST))
        return cls(solver, first, limits, solver.storage.capacity_for(wanted), varies, length)

    def takes(self, given: Any) -> bool:
        (leaves, structure), (firsts, own) = map(jax.tree.flatten, (given, self.first))
        return len({structure, own}) == 1 and all(
            u is v or (varies and np.shape(u) == np.shape(v) and not trees.is_traced(u))
            for u, v, varies in zip(leaves, firsts, self.varies, strict=True)
        )

    def goes_on_from(self, state: State | None) -> Trail:
        """Take up a point that was solved elsewhere. A warm start ignores what is NaN."""
        dtype, predicts = self.solver.problem.dtype, isinstance(self.solver, Continuation)
        if predicts:
            last = Start(np.zeros(self.solver.problem.domain.shape, dtype), None)
        else:
            blank = base.blank_state(self.solver, dtype, self.capacity)
            last = jax.tree.map(_unknown, Start(blank.x, blank.active))
        if state is not None:
            fits = trees.shapes(state.active) == trees.shapes(last.active)
            last = Start(trees.cast(state.x, dtype), state.active if fits else last.active)
        scale: Any = np.asarray(0 if state is None else state.scale, dtype)
        kept = (
            (Model.none(self.capacity or 0, dtype), np.zeros(last.x.shape, dtype))
            if predicts
            else None
        )
        self._trail = Trail(last, last.x, scale, kept)
        return self._trail

    def follow(self, built: Sequence[Any], strides: np.ndarray) -> list[Result]:
        """The results, in NumPy, of as many leading points as converge."""
        rows = [jax.tree.leaves(given) for given in built]
        rows += rows[-1:] * (LONGEST - len(rows))
        columns = list(zip(self.varies, zip(*rows, strict=True), strict=True))
        family = _Family(
            jax.tree.structure(self.first),
            [None if varies else own[0] for varies, own in columns],
            [np.stack(own) if varies else None for varies, own in columns],
        )
        method = None if isinstance(self.first, Solver) else self.solver.replace(problem=None)
        padded = np.resize(strides, LONGEST).astype(self.solver.problem.dtype)
        trail, began = self._trail or self.goes_on_from(None), time.perf_counter()
        follow = compiling.Jitted(_follow, (6,), tuning_for(self.solver))
        given = (family, method, trail, padded, np.int32(len(built)), self.limits, self.capacity)
        self._trail, *rest = follow(*given)
        stack, count, is_full = jax.tree.map(np.asarray, rest)
        fitting = _SECONDS * (count + 1) / (time.perf_counter() - began)
        self.length = int(np.clip(fitting, max(self.length // 2, 1), LONGEST))
        results = [trees.take(stack, index) for index in range(count)]
        if isinstance(self.solver, Continuation):
            results = list(map(self.solver.unpacked, results))
        if count < len(built) and is_full and self._grows():
            results += self.follow(built[count:], strides[count:])
        return results

    def _grows(self) -> bool:
        trail, capacity = self._trail, self.capacity or 0
        larger = self.solver.storage.capacity_for(min(2 * capacity, _MOST_CAPACITY)) or 0
        if trail is None or trail.kept is None or larger <= capacity:
            return False
        model = Model.none(larger, self.solver.problem.dtype)
        self.capacity, self._trail = larger, trail.replace(kept=(model, trail.kept[1]))
        return True


def _follow(
    family: _Family,
    method: Solver | None,
    trail: Trail,
    strides: Array,
    count: Array,
    limits: Limits,
    capacity: int | None,
) -> tuple[Trail, Result, Array, Array]:
    @jax.jit  # It is then traced once, for its shapes and for the loop.
    def solve_point(index: Array, trail: Trail) -> tuple[Trail, Result, Array]:
        given = family.member(index)
        solver = given if method is None else method.replace(problem=given)
        solver, last = trees.cast(solver, solver.problem.dtype), trail.last
        if isinstance(solver, Continuation):
            run = loop.first_run(solver, solver.predicted(trail, strides[index]), 0)
            run = run.replace(check=run.check.replace(steps=run.steps))  # As if it were checked.
        else:
            run = loop.first_run(solver, base.begin(solver, None, last, capacity, picks=True), 0)
        may_grow = solver.storage.next_capacity(run.state) is not None

        def gives_way(run: loop.Run) -> Array:
            return run.steps >= jnp.where(may_grow & run.check.is_full, _FULL_STEPS, _MOST_STEPS)

        run = loop.advance(solver, run, None, limits, None, gives_way)
        result = loop.result_of(solver, run, None)
        state, before, kept = result.state, last.x, None
        if isinstance(solver, Continuation):
            before = jnp.where(solver.is_unconstrained(state), state.x, before)
            result, kept = solver.packed(result), (state.model, state.local.gradient)
        else:
            result = result.replace(state=state.with_atoms())
        new = Trail(Start(state.x, last.active and state.active), before, state.scale, None)
        trail = trees.where(result.converged, new, trail.replace(kept=None)).replace(kept=kept)
        return trail, result, run.check.is_full

    def iterate(carry: tuple) -> tuple:
        trail, stack, index, *_ = carry
        trail, result, is_full = solve_point(index, trail)
        stack = jax.tree.map(
            lambda u, v: lax.dynamic_update_index_in_dim(u, v, index, 0), stack, result
        )
        return trail, stack, index + result.converged.astype(jnp.int32), is_full, result.converged

    shapes = solve_point.eval_shape(jnp.int32(0), trail)[1]
    stack = jax.tree.map(lambda u: jnp.zeros((LONGEST, *u.shape), u.dtype), shapes)
    start = (trail, stack, jnp.int32(0), jnp.bool_(False), jnp.bool_(True))
    return lax.while_loop(lambda carry: carry[4] & (carry[2] < count), iterate, start)[:4]


def _unknown(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(shape.shape, np.nan if trees.is_float(shape) else 0, shape.dtype)


def _reads_traced(problem: Problem) -> bool:
    """Whether a user's function closes over traced numbers."""
    if problem.objective.is_builtin and not problem.programs:
        return False
    point, linearise = (
        problem.domain.template(problem.dtype),
        trees.cast(problem, problem.dtype).linearise,
    )
    return trees.is_traced(closures.hoisted(linearise, point)[1])
