"""Proximal Newton steps for small problems: minimise the quadratic model over the whole set."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfw._core import DType, Tree, memory, static, trees
from jaxfw._numerics.matrices import HessianSample
from jaxfw._parts.active_set import VertexWeights
from jaxfw._parts.starts import Start
from jaxfw.problem import DualLinearisation, Linearisation, Problem
from jaxfw.sets.abilities import ModelSolver, QuadraticModel
from jaxfw.sets.base import first_point
from jaxfw.sets.model_solvers import by_splitting
from jaxfw.solvers.base import Solver, as_call, checked, require_problem
from jaxfw.solvers.newton import NewtonState, SecondOrderSolver, moved_on, search
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import Storage, storage_for, stores_weights


def pivoting(problem: Problem) -> Solver:
    """Minimise the objective's quadratic model over the whole set, an entry at a time.

    A step forms the whole Hessian, and one step solves a quadratic. It is the fastest method for
    small problems, above all for many under ``jax.vmap``. It is a proximal Newton method, as in
    Lee, Sun and Saunders (2014), https://arxiv.org/abs/1206.1623.

    Args:
        problem: on a simplex, a capped simplex, a box, an l1 ball or penalty, an ordered set, or a
            polytope that is on the device and has up to 512 entries. JAX must be able to
            differentiate its objective twice.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: x @ x, fw.sets.CappedSimplex([1, 1, 0.2], 1))
    >>> fw.solve(fw.pivoting(problem), max_steps=1).x.round(3).tolist()
    [0.4, 0.4, 0.2]
    """
    require_problem(problem)
    if (own := problem.domain.model_solver()) is None:
        kind = problem.domain.kind
        raise ValueError(f"pivoting cannot take this domain, of kind {kind}. Use fw.corrective.")
    needed = 4 * (own.variables or 0) ** 2 * problem.dtype.itemsize
    memory.require_room(needed, "the set's shape", problem.domain.shape)
    return checked(Newton(problem, None))


def proximal_newton(problem: Problem) -> Solver:
    """The same steps on any set with a ``scaled_step``. Only the automatic choice builds it."""
    return checked(Newton(problem, None, splits=True))


# A checkpoint holds its state's class name, so each kind of model solver has its own class.
class PivotingState(NewtonState[VertexWeights | None]):
    """After a step by pivots."""


class ProximalNewtonState(NewtonState[None]):
    """After a step by splitting."""

    __module__ = "jaxfw.solvers.proximal_newton"  # As stored and exported data name it.


class ConstrainedPivotingState(NewtonState[None]):
    """``local`` has the multipliers' gap, and in place of an atom the point that gave it."""

    is_stuck: Array  # Whether the last step gained nothing.

    __module__ = "jaxfw.solvers.constrained_pivoting"  # As stored and exported data name it.

    def for_user(self) -> Self:
        local = self.local
        return self.replace(local=local.plain()) if isinstance(local, DualLinearisation) else self


class _SmallStart(Storage):
    """A far vertex would cost x its digits, and steps that have multipliers need no vertex."""

    def default_point(self, dtype: DType) -> Tree:
        smallest = self.problem.domain.starting_points(dtype).smallest()
        return first_point(self.problem.domain, dtype) if smallest is None else smallest

    def start_at(self, x: Tree, dtype: DType, capacity: int | None) -> Start:
        return Start(self.default_point(dtype) if x is None else x, None)


class Newton(SecondOrderSolver[Any]):
    """One step, with g = ∇f(x) and H = ∇²f(x)::

        u = argmin ⟨g, u − x⟩ + ½ (u − x)ᵀH(u − x) + penalty(u) over the set
        x ← x + γ(u − x), with γ = 1 unless that fails to descend

    The set's ``ModelSolver`` finds u, or with ``splits`` operator splitting does. Lee, Sun and
    Saunders (2014), "Proximal Newton-Type Methods for Minimizing Composite Functions",
    https://arxiv.org/abs/1206.1623.
    """

    splits: bool = static(default=False)

    def __repr__(self) -> str:
        return as_call("proximal_newton" if self.splits else "pivoting")

    @property
    def _model_solver(self) -> ModelSolver:
        domain = self.problem.domain
        return (not self.splits and domain.model_solver()) or by_splitting(domain)

    def first_state(self, common: State, local: Linearisation) -> NewtonState:
        if self._model_solver.gap:
            return ConstrainedPivotingState(**vars(common), local=local, is_stuck=jnp.bool_(False))
        return (ProximalNewtonState if self.splits else PivotingState)(**vars(common), local=local)

    def advance(self, state: Any, key: Array | None) -> NewtonState:
        problem, x, local, solver = self.problem, state.x, state.local, self._model_solver
        hessian, is_exact = self._hessian(x, local.image), problem.objective.is_quadratic
        if solver.gap and not is_exact:  # The minimum of a concave model can lie uphill.
            hessian = jnp.where(state.is_stuck, jnp.diag(jnp.sum(jnp.abs(hessian), 1)), hessian)
        vertex = local.atom if solver.gap else problem.domain.expand(local.atom)
        root_at = (columns := problem.objective.columns()) and columns.hessian_root
        root = root_at(x, local.image) if root_at and solver.takes_root else None
        model = QuadraticModel(x, local.gradient, hessian, vertex, local.gap, is_exact, root)
        target, slope, curvature, multipliers = solver.minimise(model)
        direction = trees.subtract(target, x)

        def point_at(size: Array) -> tuple[Tree, Tree]:
            point = trees.where(size == 1, target, trees.add_scaled(x, size, direction))
            return point, columns and columns.sparse_image(point, local.image)

        def by_duality(x: Tree, image: Tree) -> Linearisation:
            there = self._by_duality(x, image, lambda _: multipliers)
            return there if isinstance(local, DualLinearisation) else there.plain()

        along, linearise = functools.partial(trees.dot, direction), solver.gap and by_duality
        trial = search(problem, state, local, slope, curvature, point_at, along, linearise)
        if solver.gap:
            state = state.replace(is_stuck=-trial.size * slope <= model.slope_noise)
        active = state.active and state.active.moved_to(problem.domain, trial.x)
        return moved_on(state, trial, active=active)

    def _hessian(self, x: Tree, image: Tree) -> Array:
        objective = self.problem.objective
        if isinstance(x, jax.Array):
            return objective.whole_hessian(x, image)
        flat, shaped = ravel_pytree(x)
        units = jax.vmap(shaped)(jnp.eye(len(flat), dtype=flat.dtype))
        return objective.hessian(x, image, units, HessianSample.exact(jnp.int32(len(flat))))

    def linearise(self, x: Tree, image: Tree = None) -> Linearisation:
        if (duality := self._model_solver.duality) is None:
            return super().linearise(x, image)
        return self._by_duality(x, image, duality.best)

    def size_up(self, x: Tree, image: Tree = None, is_warm: bool = False) -> Linearisation:
        solver = self._model_solver
        if duality := solver.duality:
            own = duality.holding(x) if is_warm else duality.blank(x.dtype)
            return self._by_duality(x, image, lambda _: own)
        if solver.gap and not is_warm:
            return self._by_duality(x, image, lambda _: None).plain()
        return self.linearise(x, image)

    def _by_duality(
        self, x: Tree, image: Tree, multipliers_for: Callable[[Tree], Tree]
    ) -> DualLinearisation:
        at_x, gap = self.problem.objective.evaluate(x, image), self._model_solver.gap
        assert gap is not None
        multipliers = multipliers_for(at_x.gradient)
        bound = gap(x, at_x.gradient, multipliers)
        return DualLinearisation(at_x.value, at_x.gradient, at_x.image, *bound, multipliers)

    @property
    def storage(self) -> Storage:
        if self._model_solver.gap:
            return _SmallStart(self.problem)
        # Weights cost nothing to keep, and a warm start rescales them.
        return storage_for(self.problem, None, stores_weights(self.problem) and not self.splits)
