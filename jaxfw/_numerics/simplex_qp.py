"""A small quadratic minimised over a simplex: the inner problem of corrective steps.

Unlike ``box_qp``, it changes many weights in an iteration, which suits hundreds of atoms.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import CLIPPED, Node, Scalar, control, matmul, reductions, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._numerics.linear_systems import conjugate_gradients, solve_leading, times_leading

_ARC = (1.0, 0.5, 0.25, 0.1, 0.0)  # Shares of the Newton step. 0 stands for the longest feasible.
# A face with more atoms than the Hessian's rank has no minimiser, and its Newton step is cut short.
# Damping then starts at this, and rises or falls by this factor.
_LEAST_DAMPING, _DAMPING_FACTOR = 1e-4, 10
_FEW = 64  # Atoms, up to which elimination beats conjugate gradients.
_RIDGE = 8  # In units of the rounding error, which it has to outweigh.


class _Search(Node):
    change: Array  # From the start. As a difference of weights, a small one would have no digits.
    slopes: Array
    level: Array  # The mean slope under the weights.
    barred: Array  # Zero weights that stay out of the Newton step until its face is solved.
    face_solved: Array
    damping: Array  # Levenberg and Marquardt's, as a share of the diagonal.
    iterations: Array
    unfinished: Array


def minimise_on_simplex(hessian: Array, slopes: Array, start: Array, *rest: Any) -> Array:
    """The weights after ``change_on_simplex``, which takes the same arguments."""
    return start + change_on_simplex(hessian, slopes, start, *rest)


def change_on_simplex(
    hessian: Array,
    slopes: Array,
    start: Array,
    usable: Array,
    reduction: Scalar,
    max_iterations: Any,
) -> Array:
    """Minimise ``slopesᵀδ + ½ δᵀ hessian δ`` over ``start + δ >= 0`` with ``sum δ = 0``.

    Each iteration takes the best of a pairwise step and some points along a projected Newton step.
    The first makes sure of progress, also where the Hessian is singular or indefinite, and the
    second keeps the iterations few whatever its conditioning.

    Args:
        hessian: (k, k).
        slopes: (k,) gradient at ``start``.
        start: (k,) weights.
        usable: (k,) which weights may be positive.
        reduction: stop when the pairwise gap has shrunk by this factor.
        max_iterations: stop after this many factorisations.

    Returns:
        (k,) δ, which is exactly ``−start`` where a weight falls to 0.
    """
    diagonal = hessian.ravel()[:: len(start) + 1]
    slots = jnp.arange(len(start), dtype=jnp.int32)
    ones = jnp.ones_like(start)
    mass, weighted, low, high, last = reductions.reduce_together(
        sums=[start, start * slopes],
        least=[jnp.where(usable, slopes, jnp.inf)],
        most=[
            jnp.where(start > 0, slopes, -jnp.inf),
            jnp.where(usable | (start > 0), slots.astype(start.dtype), 0),
        ],
    )
    spread, first_slopes = high - low, slopes - weighted / mass
    used = last.astype(jnp.int32) + 1

    def newton_step(slopes: Array, free: Array, pivot: Array, damping: Array) -> Array:
        """The step to the minimiser on the face. The weight at ``pivot`` absorbs the sum."""
        others = free & (slots != pivot)
        shift = hessian[pivot] - diagonal[pivot] / 2
        size = jnp.abs(diagonal) + jnp.abs(diagonal[pivot]) + spread
        ridge = jnp.where(others, (_RIDGE * trees.epsilon(hessian) + damping) * size, 1)

        def rows_at(indices: Array) -> Array:
            rows, shifts, kept = (u.at[indices].get(**CLIPPED) for u in (hessian, shift, others))
            kept = (kept & (indices < len(free)))[:, None] & others[None]
            on_diagonal = indices[:, None] == slots[None]
            system = jnp.where(kept, rows - shift[None] - shifts[:, None], 0)
            return system + jnp.where(on_diagonal, ridge, 0)

        right = jnp.where(others, slopes[pivot] - slopes, 0)

        def times(v: Array) -> Array:
            plain, shifted = reductions.reduce_together([v, shift * v])
            product = times_leading(v, hessian, used)
            return jnp.where(others, product - shift * plain - shifted + ridge * v, 0)

        def iteratively() -> Array:
            """Conjugate gradients get the time that elimination would take, which does the rest."""
            scales = jnp.where(others, jnp.abs(diagonal - 2 * shift), 0) + ridge
            allowed = jnp.where(used > _FEW, used // 5, 0)
            step, solved = conjugate_gradients(times, right, scales, reduction / 4, allowed)
            return control.when(~solved, lambda: solve_leading(rows_at, right, ridge, used), step)

        step = by_platform(iteratively, lambda: solve_leading(rows_at, right, ridge, used))
        step = jnp.where(others, step, 0)
        return jnp.where(free & ~others, -trees.dot(step, ones), step)

    def pairwise_point(change: Array, slopes: Array, best: Array, worst: Array) -> Array:
        curvature = diagonal[best] + diagonal[worst] - 2 * hessian[best, worst]
        wanted = jnp.where(curvature > 0, (slopes[worst] - slopes[best]) / curvature, jnp.inf)
        held = (start + change)[worst]
        drained = jnp.where(wanted < held, change - wanted, -start)
        drained = jnp.where(slots == worst, drained, change)
        return jnp.where(slots == best, drained + jnp.minimum(wanted, held), drained)

    def iterate(search: _Search) -> _Search:
        change, weights = search.change, start + search.change
        slopes = search.slopes - search.level
        free = (weights > 0) | (usable & (slopes < 0) & ~search.barred)
        # The flattest atom loses the fewest digits in the differences from it.
        ranked = jnp.where(
            jnp.stack([free, usable, weights > 0]), jnp.stack([diagonal, slopes, -slopes]), jnp.inf
        )
        pivot, best, worst = lax.argmin(ranked, 1, jnp.int32)
        step = newton_step(slopes, free, pivot, search.damping)

        reach = jnp.where((weights > 0) & (step < 0), -weights / step, jnp.inf)
        longest, lowest = reductions.reduce_together(least=[jnp.minimum(reach, 1), weights + step])
        sizes = jnp.array(_ARC, step.dtype)[:, None]
        sizes = jnp.where(sizes == 0, longest, sizes)
        arc = change[None] + sizes * step[None]
        is_dropped = (sizes >= reach[None]) | (arc <= -start[None])
        arc = jnp.where(is_dropped, -start[None], arc)
        excess = matmul(arc, ones)[:, None]  # The weights are scaled back to their sum.
        arc = jnp.where(is_dropped, arc, (mass * arc - excess * start[None]) / (mass + excess))
        tried = jnp.vstack([change, pairwise_point(change, slopes, best, worst), arc])

        points, moves = start[None] + tried, tried - change[None]
        new_slopes = slopes[None] + times_leading(moves, hessian, used)
        rises = tried * first_slopes[None]
        changes, rises, levels, low, high = reductions.reduce_together(
            sums=[moves * (slopes[None] + new_slopes), rises, points * new_slopes],
            least=[jnp.where(usable, new_slopes, jnp.inf)],
            most=[jnp.where(points > 0, new_slopes, -jnp.inf)],
        )
        # On the way down to a face, pairwise steps would keep bringing back what was dropped.
        last_resort = ~search.face_solved & (jnp.arange(len(points)) == 1)
        gains = jnp.where(last_resort, -jnp.finfo(changes.dtype).tiny, changes)
        # Where rounding has made the Hessian indefinite, a point uphill of the start can seem best.
        choice = jnp.argmin(jnp.where((changes < 0) & (rises < 0), gains, 0))
        raised = jnp.maximum(_DAMPING_FACTOR * search.damping, _LEAST_DAMPING)
        taken = jnp.append(jnp.zeros(2, sizes.dtype), sizes)[choice]  # Of the Newton step.
        damping = jnp.where(taken >= 0.5, search.damping, raised)
        damping = jnp.where(taken == 1, search.damping / _DAMPING_FACTOR, damping)
        return _Search(
            change=tried[choice],
            slopes=new_slopes[choice],
            level=levels[choice] / mass,
            barred=(lowest < 0) & (search.barred | (free & (points[choice] == 0))),
            face_solved=lowest >= 0,
            damping=jnp.where(used > _FEW, damping, 0),  # Exact steps soon drop a few atoms.
            iterations=search.iterations + 1,
            unfinished=(choice > 0) & ((high - low)[choice] > reduction * spread),
        )

    search = _Search(
        jnp.zeros_like(start),
        slopes,
        weighted / mass,
        jnp.zeros_like(usable),
        jnp.bool_(True),
        jnp.zeros_like(spread),
        jnp.int32(0),
        spread > 0,
    )
    ended = lax.while_loop(
        lambda s: s.unfinished & (s.iterations < max_iterations), iterate, search
    )
    return jnp.maximum(ended.change, -start)
