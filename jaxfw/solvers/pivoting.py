"""Newton steps for small problems: minimise the quadratic model over the whole set, by pivots."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxfw._core import inputs, memory, reductions, trees
from jaxfw._numerics.box_qp import BoxModel, minimise_in_bounds
from jaxfw._parts.active_set import VertexWeights
from jaxfw.problem import Linearisation, Problem
from jaxfw.solvers.base import Solver, checked, require_problem
from jaxfw.solvers.constrained_pivoting import ConstrainedPivoting
from jaxfw.solvers.newton import NewtonSolver, NewtonState, search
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
    if problem.domain.offers("model_minimum"):
        return checked(ConstrainedPivoting(problem, None))
    count = problem.domain.box_size
    inputs.require(
        count is not None,
        f"pivoting cannot take this domain, of kind {problem.domain.kind}. Use fw.corrective.",
    )
    needed = 4 * (count or 0) ** 2 * problem.dtype.itemsize
    memory.require_room(needed, "the set's shape", problem.domain.shape)
    return checked(Pivoting(problem, None))


class PivotingState(NewtonState[VertexWeights | None]):
    """Its class name is part of a checkpoint."""


class Pivoting(NewtonSolver[PivotingState]):
    """One step, with g = ∇f(x) and H = ∇²f(x)::

        u = argmin ⟨g, u − x⟩ + ½ (u − x)ᵀH(u − x) + penalty(u) over the set, by active-set pivots
        x ← x + γ(u − x), with γ = 1 unless that fails to descend

    This is a proximal Newton method: Lee, Sun and Saunders (2014), https://arxiv.org/abs/1206.1623.
    """

    def first_state(self, common: State, local: Linearisation) -> PivotingState:
        return PivotingState(**vars(common), local=local)

    def advance(self, state: PivotingState, key: Array | None) -> PivotingState:
        domain = self.problem.domain
        hessian = self.problem.objective.whole_hessian(state.x, state.local.image)
        target, slope = _minimiser(domain.as_box(state.x, state.local.gradient, hessian))
        # Rounding can defeat the pivots of a Hessian that is singular to the dtype's precision.
        fallback = domain.expand(state.local.atom), -state.local.gap
        target, slope = trees.where(domain.contains(target), (target, slope), fallback)

        def point_at(size: Array) -> tuple[Array, None]:
            return jnp.where(size == 1, target, state.x + size * (target - state.x)), None

        along = functools.partial(trees.dot, target - state.x)
        way = (target - state.x).ravel()
        is_quadratic = self.problem.objective.is_quadratic  # Its search needs no second opinion.
        curvature = -slope if is_quadratic else trees.dot(way, trees.matmul(hessian, way))
        trial = search(self.problem, state, state.local, slope, curvature, point_at, along)
        passes = state.passes + trial.tries.astype(state.passes.dtype)
        active = state.active and state.active.moved_to(domain, trial.x)
        return state.replace(
            x=trial.x, active=active, steps=state.steps + 1, passes=passes, local=trial.local
        )

    @property
    def storage(self) -> Storage:
        # Weights cost nothing to keep, and a warm start rescales them.
        return storage_for(self.problem, None, keeps_atoms=stores_weights(self.problem))


def _minimiser(model: BoxModel) -> tuple[Array, Array]:
    """The point of the set where the model is least, and the objective's slope toward there."""
    hessian, slopes, start, bounds, span, point_of, may_be_definite = model
    target = minimise_in_bounds(hessian, slopes, start, bounds, span, may_be_definite)
    change = target - start
    if bounds.summed:  # Near the end, rounding in the sum would drown the slope.
        slack = jnp.minimum(target - bounds.lower, bounds.upper - target)
        slack += trees.epsilon(start) * jnp.abs(change)
        weighted, mass = reductions.reduce_together([slack * slopes, slack])
        slopes -= weighted / jnp.where(mass > 0, mass, 1)
    return point_of(target), trees.dot(slopes, change)
