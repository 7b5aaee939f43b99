"""A small quadratic minimised over a simplex: the inner problem of corrective steps."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import trees
from jaxfw.trees import Node, matmul

_ARC = (1.0, 0.5, 0.25, 0.1)


class _Search(Node):
    weights: Array
    slopes: Array
    barred: Array  # Zero weights that stay out of the Newton step until its face is solved.
    damping: Array
    turns: Array
    unfinished: Array


def minimise_on_simplex(
    hessian: Array, slopes: Array, start: Array, usable: Array, reduction: float, max_turns: int
) -> Array:
    """Minimise ``slopesᵀδ + ½ δᵀ hessian δ`` over ``start + δ >= 0`` with ``sum δ = 0``.

    Each turn takes the best of a pairwise step and some points along a projected Newton step.
    The first makes sure of progress, also where the Hessian is singular or indefinite, and the
    second makes the number of turns small whatever its conditioning.

    Args:
        hessian: (k, k).
        slopes: (k,) gradient at ``start``.
        start: (k,) weights.
        usable: (k,) which weights may be positive.
        reduction: stop when the pairwise gap has shrunk by this factor.
        max_turns: stop after this many factorisations.

    Returns:
        (k,) weights with the sum of ``start``.
    """
    mass = jnp.sum(start)
    diagonal = jnp.diagonal(hessian)
    positions = jnp.arange(len(start))

    def extremes(weights: Array, slopes: Array) -> tuple[Array, Array]:
        return (
            jnp.min(jnp.where(usable, slopes, jnp.inf)),
            jnp.max(jnp.where(weights > 0, slopes, -jnp.inf)),
        )

    low, high = extremes(start, slopes)
    spread = high - low

    def newton_step(slopes: Array, free: Array, damping: Array) -> Array:
        # One weight absorbs the sum. The flattest atom loses the fewest digits in the differences.
        pivot = jnp.argmin(jnp.where(free, diagonal, jnp.inf))
        others = free & (positions != pivot)
        row = hessian[pivot] - diagonal[pivot] / 2
        ridge = damping * (jnp.abs(diagonal) + jnp.abs(diagonal[pivot]) + spread)
        system = jnp.where(others[:, None] & others, hessian - row - row[:, None], 0)
        system += jnp.where(positions[:, None] == positions, jnp.where(others, ridge, 1), 0)
        step = _solve_definite(system, jnp.where(others, slopes[pivot] - slopes, 0))
        return jnp.where(positions == pivot, -jnp.sum(step), step)

    def pairwise_point(weights: Array, slopes: Array) -> Array:
        best = jnp.argmin(jnp.where(usable, slopes, jnp.inf))
        worst = jnp.argmax(jnp.where(weights > 0, slopes, -jnp.inf))
        curvature = diagonal[best] + diagonal[worst] - 2 * hessian[best, worst]
        wanted = jnp.where(curvature > 0, (slopes[worst] - slopes[best]) / curvature, jnp.inf)
        moved = jnp.minimum(wanted, weights[worst])
        drained = jnp.where(positions == worst, weights - moved, weights)
        return jnp.where(positions == best, drained + moved, drained)

    def turn(search: _Search) -> _Search:
        weights = search.weights
        slopes = search.slopes - trees.dot(weights, search.slopes) / mass
        free = (weights > 0) | (usable & (slopes < 0) & ~search.barred)
        step = newton_step(slopes, free, search.damping)
        reach = jnp.where((weights > 0) & (step < 0), -weights / step, jnp.inf)
        sizes = jnp.append(jnp.array(_ARC, step.dtype), jnp.minimum(jnp.min(reach), 1))[:, None]
        arc = jnp.where(sizes >= reach, 0, jnp.maximum(weights + sizes * step, 0))
        points = jnp.vstack(
            [arc * (mass / jnp.sum(arc, axis=1, keepdims=True)), pairwise_point(weights, slopes)]
        )
        slope_changes = matmul(points - weights, hessian)
        changes = jnp.sum((points - weights) * (slopes + slope_changes / 2), axis=1)
        choice = jnp.argmin(jnp.where(changes < 0, changes, 0))
        improved = changes[choice] < 0
        new_weights = jnp.where(improved, points[choice], weights)
        new_slopes = slopes + jnp.where(improved, slope_changes[choice], 0)
        low, high = extremes(new_weights, new_slopes)
        left_face = jnp.any(weights + step < 0)
        return _Search(
            weights=new_weights,
            slopes=new_slopes,
            barred=left_face & (search.barred | (free & (new_weights == 0))),
            damping=jnp.where(jnp.isnan(step[0]), 100 * search.damping, search.damping),
            turns=search.turns + 1,
            unfinished=improved & (high - low > reduction * spread),
        )

    damping = jnp.asarray(8 * trees.epsilon(hessian), start.dtype)
    search = _Search(start, slopes, jnp.zeros_like(usable), damping, jnp.int32(0), spread > 0)
    return lax.while_loop(lambda s: s.unfinished & (s.turns < max_turns), turn, search).weights


def _solve_definite(system: Array, right: Array) -> Array:
    """Solve by Cholesky's method. The answer is NaN if the system is not positive definite."""
    factor = lax.linalg.cholesky(system, symmetrize_input=False)
    half = lax.linalg.triangular_solve(factor, right[:, None], left_side=True, lower=True)
    whole = lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)
    return whole[:, 0]
