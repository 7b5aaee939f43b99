"""Projected gradient steps on thin factors, for the sets whose atoms have rank one.

A step's end is projected within a subspace, which one block iteration finds from the last factors.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core import Scalar, matmul, trees
from jaxfw._numerics import projections, thin
from jaxfw._numerics.lanczos import WillDo
from jaxfw.sets.balls import unit_and_norm
from jaxfw.sets.base import Atom

_ROUNDINGS = 8  # Of the largest singular value, which a decomposition leaves in the others.

Terms = Sequence[tuple[Atom, Array]]  # Stacks of atoms with their weights, which sum to a point.


class Operator(NamedTuple):
    """A matrix by its products with vectors, or with the rows of a thin matrix."""

    times: Callable[[Array], Array]  # v ↦ M v
    transposed: Callable[[Array], Array]  # u ↦ Mᵀ u

    @classmethod
    def of(cls, matrix: Array) -> "Operator":
        def times(v: Array) -> Array:
            return matmul(matrix, v) if v.ndim == 1 else jnp.inner(v, matrix, precision="highest")

        return cls(times, lambda u: matmul(u, matrix))


class GradientStep(NamedTuple):
    """``y − size·g`` for any size, and both parts' products with a block of vectors, (k, n)."""

    y: Operator
    g: Operator
    block: Array
    y_block: Array
    g_block: Array


class FactorSteps(NamedTuple):
    """What ``low_rank`` needs of a set."""

    sides: tuple[int, ...]  # The shape of the matrix.
    entries: int  # Of a point, which may hold only some of the matrix's.
    is_small: bool  # Whether a whole decomposition costs no more than a step on thin factors.
    gradient_step: Callable[[Array, Terms, Array, Atom], GradientStep]  # Of y, g and seed atoms.
    nearest: Callable[[GradientStep, Array], tuple[Atom, Array]]  # Its projection, at a size.
    best_gain: Callable[[GradientStep], Array]  # The most of ``−⟨g, atom⟩`` in the block's span.
    # At most the squared distance from y to a point's atoms and weights, over the whole matrix.
    distance: Callable[[GradientStep, Atom, Array], Array]
    remainder: Callable[[Array], tuple[Array, Array]]  # What weights leave over, and its point.
    oracle: Callable[[Array, WillDo | None], tuple[Atom, Scalar]]  # It ends once it will do.


def nearest_in_ball(radius: Array, step: GradientStep, size: Array) -> tuple[Atom, Array]:
    """One subspace iteration, and then the thin matrix's singular values are projected."""
    basis = thin.orthonormal(step.y_block - size * step.g_block)
    images = step.y.transposed(basis) - size * step.g.transposed(basis)
    rotation, values, right = thin.svd(images)
    # What rounding alone leaves of a singular value is no part of the rank.
    values = jnp.where(values > _ROUNDINGS * trees.epsilon(values) * values[0], values, 0)
    kept = projections.onto_l1_ball(values, radius, values > 0)
    return (matmul(rotation, basis), right), kept / jnp.where(radius > 0, radius, 1)


def squared_distance(y: Operator, left: Array, right: Array, values: Array) -> Array:
    """From y to ``leftᵀ diag(values) right``, but for the part that is orthogonal to both factors.

    Their rows are orthonormal. Differences of thin matrices keep the digits that norms would lose.
    """
    along = y.times(right) - values[:, None] * left
    across = y.transposed(left) - values[:, None] * right
    across -= matmul(matmul(across, right.T), right)
    return trees.dot(along, along) + trees.dot(across, across)


def best_gain_in_ball(radius: Array, step: GradientStep) -> Array:
    unit, norm = unit_and_norm(step.g_block)
    return radius * norm * jnp.sqrt(jnp.linalg.eigvalsh(matmul(unit, unit.T))[-1])


def nearest_with_trace(trace: Array, step: GradientStep, size: Array) -> tuple[Atom, Array]:
    """The Rayleigh-Ritz method, and then the eigenvalues are projected."""
    # The old block stays in the span, or large negative eigenvalues would take it over.
    basis = thin.orthonormal(jnp.vstack([step.block, step.y_block - size * step.g_block]))
    images = step.y.times(basis) - size * step.g.times(basis)
    values, rotation = (u[..., ::-1] for u in jnp.linalg.eigh(matmul(images, basis.T)))
    rank = len(step.block)
    kept = projections.onto_simplex(values[:rank], trace, ~jnp.isnan(values[:rank]))
    weights = jnp.where(trace > 0, kept / trace, jnp.eye(1, rank, dtype=kept.dtype)[0])
    return matmul(rotation[:, :rank].T, basis), weights


def best_gain_with_trace(trace: Array, step: GradientStep) -> Array:
    return -trace * jnp.linalg.eigvalsh(matmul(step.g_block, step.block.T))[0]
