"""Corrective steps: take several atoms a round, and re-optimise over all the active ones."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw import gradients
from jaxfw._core import Tree, control, inputs, reductions, static, trees
from jaxfw._numerics import matrices
from jaxfw._numerics.large_simplex_qp import ROUND_WORK, change_on_large_simplex
from jaxfw._numerics.linear_systems import times_leading
from jaxfw._numerics.matrices import Axes, HessianSample
from jaxfw._numerics.simplex_qp import change_on_simplex
from jaxfw._parts.active_set import ConvexCombination, NewAtoms, WorkingSet
from jaxfw._parts.sampling import OnBatch
from jaxfw.gradients import Estimator
from jaxfw.objectives import Objective
from jaxfw.problem import Linearisation, Problem
from jaxfw.solvers import base
from jaxfw.solvers.base import Budget, Solver, always, as_call, checked, require_problem
from jaxfw.solvers.newton import MAX_STEPS, NewtonState, SecondOrderSolver, Trial, moved_on, search
from jaxfw.solvers.sampled import SampledSolver, SampledState
from jaxfw.solvers.state import RoundState, State
from jaxfw.solvers.storage import ROUND_CAPACITY, RoundStorage, round_storage_for

_MODEL_REDUCTION = 1e-3  # Of the model's gap. The next round has a new model and new atoms anyway.
_MODEL_ITERATIONS = 30  # Several times what the inner problem usually takes.
_FIRST_PARTS = 8  # Some 8,000 rows give the Hessian between a few hundred atoms well enough.
_SAMPLED_PATIENCE = 32  # Rounds on a small batch need not lower the whole objective.

StateT = TypeVar("StateT", bound=RoundState)


def corrective(
    problem: Problem,
    *,
    gradient: Estimator | None = None,
    capacity: int | None = None,
    atoms_per_round: int | None = None,
) -> Solver:
    """Add the oracle's best atoms, then minimise a quadratic model over all the active ones.

    A step is one such round. It costs one gradient and a Hessian between the atoms, and a few
    rounds are enough however ill-conditioned the problem is. JAX must be able to differentiate
    the objective twice. It is a form of fully corrective Frank-Wolfe, for which see Lacoste-Julien
    and Jaggi (2015), https://arxiv.org/abs/1511.05932.

    Args:
        problem: what to solve.
        gradient: ``fw.gradients.Sampled`` with a growing batch, on which the early rounds are
            then taken. Rounds are few, so it should grow severalfold in each.
        capacity: the most atoms in a round, which costs O(capacity³). By default it grows as
            needed on concrete input, and is at most 320 under jit.
        atoms_per_round: the most new atoms in a round. The default grows with the support.
            A set that has only ``lmo`` gives one.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: x @ x, fw.sets.Simplex(4))
    >>> int(fw.solve(fw.corrective(problem), tol=1e-6).steps)
    1
    """
    require_problem(problem)
    if atoms_per_round is not None:
        atoms_per_round = inputs.as_count(atoms_per_round, "atoms_per_round")
    if gradient is None:
        return checked(Corrective(problem, capacity, atoms_per_round))
    inputs.require(
        isinstance(gradient, gradients.Sampled) and gradient.suits_searches,
        "gradient of corrective must be fw.gradients.Sampled with a growing batch_size.",
    )
    problem, gradient = gradients.prepare(problem, gradient)
    return checked(SampledCorrective(problem, capacity, gradient, atoms_per_round))


class CorrectiveState(RoundState, NewtonState[ConvexCombination]):
    """The fields of both."""


class RoundSolver(Solver[StateT]):
    """What corrective solvers share, on all rows or on a batch."""

    atoms_per_round: int | None = static()

    def __repr__(self) -> str:
        return as_call("corrective", capacity=self.capacity, atoms_per_round=self.atoms_per_round)

    def round(self, problem: Problem, state: StateT, local: Linearisation) -> tuple[Trial, dict]:
        """Minimise the model over a wider active set. Also returns the state's changed fields."""
        objective, domain = problem.objective, problem.domain
        assert state.capacity is not None
        new_atoms = self._new_atoms(state.capacity)
        active, working = state.active.working_set(
            domain, state.x, local.gradient, local.atom, state.capacity, new_atoms
        )

        usable = jnp.arange(len(working.slots), dtype=jnp.int32) < working.used
        violators = jnp.sum(usable & (working.weights == 0) & (working.scores < 0), dtype=jnp.int32)
        prefer_exact = objective.is_quadratic & (violators < state.atom_count // 2)
        parts = state.sample_parts
        scope = HessianSample(working.used, (state.steps & 1023) * parts, parts, prefer_exact)
        hessian = objective.hessian(state.x, local.image, working.directions, scope)
        model = (hessian, working.scores, working.weights)
        if len(hessian) > ROUND_CAPACITY + 1:
            change = change_on_large_simplex(
                *model, working.used, _MODEL_REDUCTION, _MODEL_ITERATIONS
            )
        else:
            change = change_on_simplex(*model, usable, _MODEL_REDUCTION, _MODEL_ITERATIONS)

        slope, predicted = reductions.reduce_together(
            [change * working.scores, change * times_leading(change, hessian, working.used)]
        )

        def weights_at(size: Array) -> Array:
            return working.weights + size * change

        def point_at(size: Array) -> tuple[Tree, Tree]:
            moved = active.with_weights(working.slots, weights_at(size))
            x = moved.point_after(domain, state.x, working, size * change)
            return x, _image(objective, x, working, weights_at(size))

        def along(gradient: Tree) -> Array:
            stack = jax.tree.map(lambda u: u[None], gradient)
            return trees.dot(change, matrices.along(working.directions, stack)[0])

        trial = search(problem, state, local, slope, predicted, point_at, along)
        weights = weights_at(trial.size)
        model_mismatch = jnp.abs(trial.curvature - predicted) > predicted / 8
        before, count = (jnp.sum(u > 0, dtype=jnp.int32) for u in (working.weights, weights))
        count = self.storage.expected_atoms(before, count, working.used)
        return trial, {
            "active": active.with_weights(working.slots, weights),
            "atom_count": working.left_out + count,
            "sample_parts": jnp.minimum(jnp.where(model_mismatch, 4, 1) * parts, 1 << 16),
        }

    def _new_atoms(self, capacity: int) -> NewAtoms:
        if self.atoms_per_round is not None:
            return NewAtoms(self.atoms_per_round, self.atoms_per_round)
        return self.storage.new_atoms(capacity)

    @property
    def storage(self) -> RoundStorage:
        return round_storage_for(self.problem, self.capacity)

    @property
    def budget(self) -> Budget[StateT]:
        # Under vmap, every instance would pay for the largest support and the longest search.
        return dataclasses.replace(
            super().budget, max_steps=MAX_STEPS, first_chunk=_quick_rounds, batches_well=False
        )


def _quick_rounds(state: RoundState) -> int:
    affordable = ROUND_WORK / (_MODEL_ITERATIONS * (state.capacity or 1) ** 3)
    return int(min(base.FIRST_CHUNK, 1 + affordable))


class Corrective(SecondOrderSolver[CorrectiveState], RoundSolver[CorrectiveState]):
    """One round, with g = ∇f(x) and H = ∇²f(x)::

        V = the active atoms, and those with the least ⟨g, ·⟩
        w = argmin ⟨g, Vw − x⟩ + ½ (Vw − x)ᵀH(Vw − x) over the simplex
        x ← x + γ(Vw − x), with γ = 1 unless that fails to descend

    This is fully corrective Frank-Wolfe on a quadratic model. See Lacoste-Julien and Jaggi (2015),
    https://arxiv.org/abs/1511.05932.
    """

    def first_state(self, common: State, local: Linearisation) -> CorrectiveState:
        one = jnp.int32(1)  # The first round counts the atoms.
        return CorrectiveState(
            **vars(common), local=local, atom_count=one, sample_parts=_FIRST_PARTS * one
        )

    def advance(self, state: CorrectiveState, key: Array | None) -> CorrectiveState:
        trial, changes = self.round(self.problem, state, state.local)
        return moved_on(state, trial, **changes)


class SampledCorrectiveState(RoundState, SampledState[ConvexCombination]):
    """The fields of both."""


class SampledCorrective(RoundSolver[SampledCorrectiveState], SampledSolver[SampledCorrectiveState]):
    """``Corrective`` with f as its mean over a growing batch, and in the end over all rows.

    The batches grow as in Goldfarb, Iyengar and Zhou (2017), https://arxiv.org/abs/1703.07269.
    """

    def first_state(self, common: State, local: Linearisation) -> SampledCorrectiveState:
        fields, one = self.sampled_fields(common, local), jnp.int32(1)
        return SampledCorrectiveState(**fields, atom_count=one, sample_parts=_FIRST_PARTS * one)

    def advance(self, state: SampledCorrectiveState, key: Array | None) -> SampledCorrectiveState:
        batch, _ = self.draw(state, key)
        sampled = self.problem.replace(
            objective=OnBatch(self.objective, state.memory.intercept, batch)
        )

        def round_on(problem: Problem) -> tuple[Trial, dict]:
            done, changes = self.round(problem, state, problem.linearise(state.x))
            # Only the exact round has an image, and carrying it would cost every round O(n).
            return done.replace(local=done.local.replace(image=None)), changes

        exact = batch.size >= batch.n
        done, changes = control.branch(
            exact, lambda: round_on(self.problem), lambda: round_on(sampled)
        )
        rows = (1 + done.tries) * batch.size
        moved = self.finish_step(state, done.x, state.memory, rows).replace(**changes)
        return moved.replace(
            recent_value=done.local.value, recent_gap=jnp.where(exact, done.local.gap, jnp.inf)
        )

    @property
    def budget(self) -> Budget[SampledCorrectiveState]:
        return dataclasses.replace(super().budget, patience=always(_SAMPLED_PATIENCE))


def _image(objective: Objective, x: Tree, working: WorkingSet, weights: Array) -> Tree:
    """The image from the working set's columns, or None where a whole pass is better."""
    axes, columns = working.directions, objective.columns()
    if not (columns and columns.are_cheap and isinstance(axes, Axes)):
        return None
    return lax.cond(
        control.shared_max(working.left_out) > 0,
        lambda: objective.image(x),
        lambda: columns.image(Axes(axes.indices, axes.lengths * weights)),
    )
