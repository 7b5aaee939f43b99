"""Many points of a path in one compiled loop. It stops at one that needs the whole driver."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import Node, closures, compiling, control, devices, static, trees
from jaxfw._driver import loop
from jaxfw._driver.host import tuning_for
from jaxfw._driver.stopping import Limits
from jaxfw._parts.starts import Start
from jaxfw.problem import Problem
from jaxfw.result import Result
from jaxfw.solvers import automatic
from jaxfw.solvers.base import Solver
from jaxfw.solvers.paths import PathMemory, WarmStarts
from jaxfw.solvers.state import State

LONGEST = 20  # Points in a call. It is fixed, so that paths of all lengths share a program.
_MOST_STEPS = 24  # From a warm start. A point that takes more may need another method.
_FULL_STEPS = 8  # Until then, a support that fills the capacity may only have overshot.
_MOST_BYTES = 4 << 20  # Of a problem's own numbers, which a call holds for all its points.
_MOST_CAPACITY = 1280  # Beyond it, methods without a Hessian are faster. Growing compiles again.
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
    """One call of ``fw.path``. ``first`` was built for its first point, which ``method`` is on."""

    method: WarmStarts
    first: Any
    limits: Limits
    capacity: int | None
    varies: list[bool]  # For each leaf.
    length: int  # The points that the next call may take.
    _memory: PathMemory | None = None

    @classmethod
    def of(cls, solver: Solver, first: Any, second: Any, limits: Limits) -> Self | None:
        """None where a point takes many steps, or the problems share too little."""
        problem, domain = solver.problem, solver.problem.domain
        pairs = list(zip(*map(jax.tree.leaves, (first, second)), strict=False))
        if (
            len({jax.tree.structure(first), jax.tree.structure(second)}) > 1
            or not solver.budget.takes_newton_steps
            or not limits.max_steps
            or domain.traits.needs_preparing
            or devices.is_sharded(solver)
            or sum(getattr(u, "nbytes", 0) for u, v in pairs if u is not v) > _MOST_BYTES
            or (not devices.is_outermost() and _reads_traced(problem))
        ):
            return None
        method = automatic.along_path(first, solver, limits.threshold)
        varies = [u is not v or np.ndim(u) == 0 for u, v in pairs]
        length = int(np.clip(_FIRST_BYTES // max(trees.nbytes(solver), 1), 1, LONGEST))
        capacity = solver.storage.capacity_for(method.first_capacity)
        return cls(method, first, limits, capacity, varies, length)

    def takes(self, given: Any) -> bool:
        (leaves, structure), (firsts, own) = map(jax.tree.flatten, (given, self.first))
        return len({structure, own}) == 1 and all(
            u is v or (varies and np.shape(u) == np.shape(v) and not trees.is_traced(u))
            for u, v, varies in zip(leaves, firsts, self.varies, strict=True)
        )

    def goes_on_from(self, state: State) -> None:
        """Take up a point that was solved elsewhere."""
        blank = self.method.blank(self.capacity)
        fits = trees.shapes(state.active) == trees.shapes(blank.last.active)
        x, scale = jax.tree.map(lambda u: np.asarray(u, blank.scale.dtype), (state.x, state.scale))
        last = Start(x, state.active if fits else blank.last.active)
        self._memory = blank.replace(last=last, before=x, scale=scale)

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
        solver = self.method.solver
        bare = None if isinstance(self.first, Solver) else solver.replace(problem=None)
        padded = np.resize(strides, LONGEST).astype(solver.problem.dtype)
        memory, began = self._memory or self.method.blank(self.capacity), time.perf_counter()
        follow = compiling.Jitted(_follow, (6,), tuning_for(solver))
        given = (family, self.method.replace(solver=bare), memory, padded, np.int32(len(built)))
        self._memory, *rest = follow(*given, self.limits, self.capacity)
        stack, count, is_full = jax.tree.map(np.asarray, rest)
        fitting = _SECONDS * (count + 1) / (time.perf_counter() - began)
        self.length = int(np.clip(fitting, max(self.length // 2, 1), LONGEST))
        results = [self.method.unpacked(trees.take(stack, index)) for index in range(count)]
        if count < len(built) and is_full and self._grows(self._memory):
            results += self.follow(built[count:], strides[count:])
        return results

    def _grows(self, memory: PathMemory) -> bool:
        capacity = self.capacity or 0
        larger = self.method.solver.storage.capacity_for(_MOST_CAPACITY) or 0
        if larger <= capacity or (grown := self.method.grown(memory, larger)) is None:
            return False
        self.capacity, self._memory = larger, grown
        return True


def _follow(
    family: _Family,
    method: WarmStarts,
    memory: PathMemory,
    strides: Array,
    count: Array,
    limits: Limits,
    capacity: int | None,
) -> tuple[PathMemory, Result, Array, Array]:
    @jax.jit  # It is then traced once, for its shapes and for the loop.
    def solve_point(index: Array, memory: PathMemory) -> tuple[PathMemory, Result, Array]:
        here = method.on(family.member(index))
        run = loop.first_run(here.solver, here.first_state(memory, strides[index], capacity), 0)
        if here.must_step:  # As if it were checked.
            run = run.replace(check=run.check.replace(steps=run.steps))
        may_grow = here.solver.storage.next_capacity(run.state) is not None

        def gives_way(run: loop.Run) -> Array:
            return run.steps >= jnp.where(may_grow & run.check.is_full, _FULL_STEPS, _MOST_STEPS)

        run = loop.advance(here.solver, run, None, limits, None, gives_way)
        result, left = here.finished(loop.result_of(here.solver, run, None), memory)
        either = (own.replace(kept=None) for own in (left, memory))
        return (
            trees.where(result.converged, *either).replace(kept=left.kept),
            result,
            run.check.is_full,
        )

    def iterate(memory: PathMemory, stack: Result, index: Array, _: Array) -> tuple:
        memory, result, is_full = solve_point(index, memory)
        stack = jax.tree.map(
            lambda u, v: lax.dynamic_update_index_in_dim(u, v, index, 0), stack, result
        )
        index += result.converged.astype(jnp.int32)
        return memory, stack, index, is_full, result.converged & (index < count)

    shapes = solve_point.eval_shape(jnp.int32(0), memory)[1]
    stack = jax.tree.map(lambda u: jnp.zeros((LONGEST, *u.shape), u.dtype), shapes)
    return control.repeat(iterate, memory, stack, jnp.int32(0), jnp.bool_(False))


def _reads_traced(problem: Problem) -> bool:
    """Whether a user's function closes over traced numbers."""
    if problem.objective.traits.is_builtin and not problem.programs:
        return False
    point, linearise = (
        problem.domain.template(problem.dtype),
        trees.cast(problem, problem.dtype).linearise,
    )
    return trees.is_traced(closures.hoisted(linearise, point)[1])
