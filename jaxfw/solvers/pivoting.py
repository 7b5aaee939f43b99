"""Newton steps for small problems: minimise the quadratic model over the whole set, by pivots."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import matrices, reductions, trees
from jaxfw.bounded_qp import Bounds, minimise_in_bounds
from jaxfw.problem import Linearisation
from jaxfw.sets import Box, CappedSimplex, Set, Simplex
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.solvers.base import State
from jaxfw.solvers.newton import NewtonSolver, search


class PivotingState(State):
    local: Linearisation


def variable_count(domain: Set) -> int | None:
    """The size of the model that pivots would minimise, or None if the set does not suit them."""
    if isinstance(domain, EnumeratedSet):
        return domain.atom_count
    return trees.size(domain.template(float)) if isinstance(domain, Box | CappedSimplex) else None


class Pivoting(NewtonSolver):
    def extend(self, common: State, local: Linearisation) -> PivotingState:
        return PivotingState(**vars(common), local=local)

    def advance(self, state: PivotingState, key: Array | None) -> PivotingState:
        domain: Any = self.problem.domain
        target, slope = self._model_minimiser(state.x, state.local)
        # Rounding can defeat the pivots of a Hessian that is singular to the dtype's precision.
        fallback = domain.expand(state.local.atom), -state.local.gap
        target, slope = trees.where(domain.contains(target), (target, slope), fallback)

        def point_at(size: Array) -> tuple[Array, None]:
            return jnp.where(size == 1, target, state.x + size * (target - state.x)), None

        along = functools.partial(trees.dot, target - state.x)
        trial = search(self.problem, state, state.local, slope, point_at, along)
        passes = state.passes + trial.tries.astype(state.passes.dtype)
        active = state.active and state.active.reweighted(domain.decompose(trial.x))
        return state.replace(
            x=trial.x, active=active, steps=state.steps + 1, passes=passes, local=trial.local
        )

    def _model_minimiser(self, x: Array, local: Linearisation) -> tuple[Array, Array]:
        """Where the model is least, and the objective's slope toward there."""
        domain = self.problem.domain
        hessian = self.problem.objective.whole_hessian(x, local.image)
        if isinstance(domain, Box):
            bounds = Bounds(domain.lower.ravel(), domain.upper.ravel(), None)
        elif isinstance(domain, CappedSimplex):
            bounds = Bounds(0.0, domain.caps.ravel(), domain.total)
        elif isinstance(domain, Simplex):
            bounds = Bounds(0.0, jnp.inf, domain.total)
        else:  # The variables are the atoms' weights.
            assert isinstance(domain, EnumeratedSet)
            atoms = domain.directions(lax.iota(jnp.int32, domain.atom_count))
            hessian = matrices.along(atoms, matrices.along(atoms, hessian).T)
            model = (hessian, domain.scores(local.gradient), domain.decompose(x))
            weights, slope = _descend(*model, Bounds(0.0, jnp.inf, 1.0))
            return domain.combine(weights), slope
        target, slope = _descend(hessian, local.gradient.ravel(), x.ravel(), bounds)
        return target.reshape(x.shape), slope

    @property
    def keeps_atoms(self) -> bool:
        return isinstance(self.problem.domain, EnumeratedSet)  # A warm start rescales them.


def _descend(hessian: Array, slopes: Array, start: Array, bounds: Bounds) -> tuple[Array, Array]:
    target = minimise_in_bounds(hessian, slopes, start, bounds)
    change = target - start
    if bounds.summed:  # Near the end, rounding in the sum would drown the slope.
        weighted, moved = reductions.fused([jnp.abs(change) * slopes, jnp.abs(change)])
        slopes -= weighted / jnp.where(moved > 0, moved, 1)
    return target, trees.dot(slopes, change)
