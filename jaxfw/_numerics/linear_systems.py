"""Symmetric linear systems, on a part of a matrix that is traced."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfw._core import Scalar, control, matmul, trees
from jaxfw._core.scheduling import by_platform, scheduled

_BLOCK = 32  # Rows: products are then efficient, and the serial part is short.
_ROWS_AT_ONCE = 4  # Of a product in a loop, which is then bound by reading them.
_FEW_ROWS, _MOST_ROWS = 96, 1024  # Of a matrix for that loop. A larger one cannot be in a kernel.
_RIDGE_GROWTH = 16  # After a factorisation fails. A ridge that is so much too large still descends.


def times_leading(vectors: Array, matrix: Array, used: Array) -> Array:
    """``vectors @ matrix``, (..., k), for vectors that are 0 after ``used`` entries.

    A CPU reads only those rows, so a generous capacity costs little.
    """
    height = min(len(matrix), _ROWS_AT_ONCE)

    def of_vector(vector: Array) -> Array:
        def add_rows(block: Array, total: Array) -> Array:
            start = jnp.minimum(block * height, len(matrix) - height)  # The last overlaps.
            is_new = start + lax.iota(jnp.int32, height) >= block * height
            factors = jnp.where(is_new, _slice(vector, start, height), 0)
            rows = [factors[i] * trees.entry(matrix, start + i) for i in range(height)]
            return total + trees.total(rows)

        return lax.fori_loop(jnp.int32(0), control.ceil_div(used, height), add_rows, 0 * vector)

    def narrow() -> Array:
        return of_vector(vectors) if vectors.ndim == 1 else lax.map(of_vector, vectors)

    if not _FEW_ROWS < len(matrix) <= _MOST_ROWS:
        return matmul(vectors, matrix)
    return scheduled(narrow, lambda: matmul(vectors, matrix))


def conjugate_gradients(
    times: Callable[[Array], Array], right: Array, scales: Array, reduction: Scalar, allowed: Array
) -> tuple[Array, Array]:
    """Try to solve ``times(x) = right``, whose diagonal is ``scales``, in ``allowed`` iterations.

    Returns x, and whether the residual shrank by ``reduction``, which JAX's own does not say.
    """

    def iterate(size: Array, count: Array, x: Array, residual: Array, direction: Array) -> tuple:
        image = times(direction)
        step = size / jnp.maximum(matmul(direction, image), 0)  # Negative curvature ends in NaN.
        residual -= step * image
        new_size = matmul(residual, residual / scales)
        following = residual / scales + new_size / size * direction
        return new_size, count + 1, x + step * direction, residual, following

    size = matmul(right, right / scales)
    goal = reduction**2 * size
    start = (size, jnp.zeros_like(allowed), jnp.zeros_like(right), right, right / scales)
    size, _, x, *_ = scheduled(
        lambda: control.loop(lambda size, k, *_: (size > goal) & (k < allowed), iterate, *start),
        together=True,
    )
    return x, size <= goal


def solve_leading(
    rows_at: Callable[[Array], Array], right: Array, floor: Array, used: Array
) -> Array:
    """Solve ``M x = right``, where M is the identity after ``used`` rows.

    If a pivot would be below ``floor``, a definite matrix near M takes its place.

    Args:
        rows_at: maps (b,) indices to those rows of M, (b, k). An index from k on gives zeros.
        right: (k,), zero after ``used`` entries.
        floor: (k,).
        used: an integer.
    """
    return by_platform(
        lambda: _by_blocks(rows_at, right, floor, used),
        lambda: _by_cholesky(rows_at(lax.iota(jnp.int32, len(right))), right, floor),
    )


def _by_cholesky(matrix: Array, right: Array, floor: Array) -> Array:
    """The library's factorisation, with a multiple of ``floor`` added if it fails without."""
    most = math.ceil(math.log(len(right) / trees.epsilon(right), _RIDGE_GROWTH)) + 1

    def attempt(_: Array, ridge: Array, tries: Array) -> tuple:
        lower = lax.linalg.cholesky(matrix + jnp.diag(ridge - floor), symmetrize_input=False)
        fails = ~jnp.all(jnp.diagonal(lower) ** 2 >= floor / 2)
        ridge = jnp.where(fails, _RIDGE_GROWTH * ridge, ridge)
        return lower, ridge, tries + 1, fails & (tries < most)

    lower, *_ = control.repeat(attempt, matrix, floor, jnp.int32(0), shared=True)
    return cho_solve((lower, True), right)


def _by_blocks(rows_at: Callable[[Array], Array], right: Array, floor: Array, used: Array) -> Array:
    """A blocked LDLᵀ whose pivots are made positive and at least ``floor``.

    Its cost follows ``used``. LAPACK would factor the whole buffer, and its threads fight with
    XLA's, which made a factorisation of size 256 take anything from 1 to 80 ms.
    """
    k = len(right)
    size = min(k, _BLOCK)
    blocks = -(-k // size)
    width = blocks * size
    count = control.shared_max(control.ceil_div(used, size))
    right = jnp.pad(right, (0, width - k))
    floor = jnp.pad(floor, (0, width - k), constant_values=1)

    def factor(block: Array, upper: Array) -> Array:
        """Fill in a block row of the factor. Beside it go the right side and a block's inverse."""
        start = block * size
        rows = jnp.pad(
            rows_at(start + jnp.arange(size, dtype=start.dtype)), ((0, 0), (0, width - k))
        )
        panel = jnp.hstack(
            [rows, _slice(right, start, size)[:, None], jnp.zeros_like(rows[:, :size])]
        )

        def subtract_block(earlier: Array, panel: Array) -> Array:
            done = _slice(upper, earlier * size, size)
            return panel - matmul(_slice(done, start, size, 1).T, done)

        panel = lax.fori_loop(0, block, subtract_block, panel)
        inverse = _inverse_factor(_slice(panel, start, size, 1), _slice(floor, start, size))
        panel = jnp.hstack([matmul(inverse, panel)[:, : width + 1], inverse])
        return lax.dynamic_update_slice_in_dim(upper, panel, start, 0, allow_negative_indices=False)

    empty = jnp.zeros((width, width + 1 + size), right.dtype)
    upper = lax.fori_loop(0, count, factor, empty)

    def substitute(iteration: Array, x: Array) -> Array:
        start = (count - 1 - iteration) * size
        panel = _slice(upper, start, size)
        solved = -matmul(matmul(panel, x), panel[:, width + 1 :])
        return lax.dynamic_update_slice(x, solved, (start,), allow_negative_indices=False)

    # The -1 picks up the right side in the product with a panel.
    x = jnp.asarray(-np.eye(1, width + 1 + size, width)[0], right.dtype)
    return lax.fori_loop(0, count, substitute, x)[:k]


def _inverse_factor(block: Array, floor: Array) -> Array:
    """The inverse of the lower Cholesky factor, by row operations on ``[block | I]``."""
    size = len(block)
    rows = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(index: Array, table: Array) -> Array:
        row = _slice(table, index, 1)[0]
        pivot = jnp.maximum(jnp.abs(_slice(row, index, 1)), _slice(floor, index, 1))
        row /= jnp.sqrt(pivot)
        below = jnp.where(rows > index, table - jnp.outer(row[:size], row), table)
        return jnp.where(rows == index, row[None], below)

    table = jnp.hstack([block, np.eye(size, dtype=block.dtype)])
    return scheduled(lambda: lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, table))[
        :, size:
    ]


def _slice(array: Array, start: Array, size: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)
