"""Decompositions of a thin matrix, given as its k long rows.

On a CPU, LAPACK's wake threads that go on spinning, and slow XLA's own for the rest of a run. So
matrix products do the long part here, and LAPACK sees only k × k matrices.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import control, matmul
from jaxfw._core.scheduling import by_platform

_MOST_ROWS = 32  # With more, LAPACK wakes its threads even for the small matrices.
_FEWEST_ENTRIES = 8192  # With fewer, it does not wake them at all.
_LEAST_EIGENVALUE = 1e-3  # Between unit rows. Rounding grows by the root of its inverse.


def _by_reflections(rows: Array) -> tuple[Array, Array]:
    basis, upper = jnp.linalg.qr(rows.T)
    return upper.T, basis.T


@jax.jit
def _by_gram(rows: Array) -> tuple[Array, Array]:
    """A small factor and a basis, by Stathopoulos and Wu's SVQB. Its second pass mends rounding."""

    def improve(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, basis, is_sound = last
        gram = matmul(basis, basis.T)
        sizes = jnp.sqrt(jnp.diagonal(gram))
        vectors, values = lax.linalg.eigh(gram / jnp.outer(sizes, sizes), symmetrize_input=False)
        roots = jnp.sqrt(values)[None]
        factor = matmul(factor, sizes[:, None] * vectors * roots)
        basis = matmul((vectors / roots / sizes[:, None]).T, basis)
        return factor, basis, is_sound & (values[0] >= _LEAST_EIGENVALUE)  # Not after a NaN.

    start = (jnp.eye(len(rows), dtype=rows.dtype), rows, jnp.bool_(True))
    factor, basis, is_sound = lax.fori_loop(0, 2, improve, start)
    return control.when(~is_sound, lambda: _by_reflections(rows), (factor, basis))


def _suits_gram(rows: Array) -> bool:
    return len(rows) <= _MOST_ROWS and rows.size >= _FEWEST_ENTRIES


def orthonormal(rows: Array) -> Array:
    """Orthonormal rows whose span holds these."""
    if not _suits_gram(rows):
        return _by_reflections(rows)[1]
    return by_platform(lambda: _by_gram(rows)[1], lambda: _by_reflections(rows)[1])


def svd(rows: Array) -> tuple[Array, Array, Array]:
    """U, s and V with ``rows = Uᵀ diag(s) V``."""

    def plain(rows: Array) -> tuple[Array, Array, Array]:
        right, values, left = jnp.linalg.svd(rows.T, full_matrices=False)
        return left, values, right.T

    def by_small_factor() -> tuple[Array, Array, Array]:
        factor, basis = _by_gram(rows)
        left, values, right = plain(factor)
        return left, values, matmul(right, basis)

    return by_platform(by_small_factor, lambda: plain(rows)) if _suits_gram(rows) else plain(rows)
