"""The leading eigenpair of a symmetric operator, with an upper bound on its eigenvalue.

The eigensolvers of JAX give no such bound, and the certificate needs one.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import DType, Node, matmul, row, trees
from jaxfw._core.scheduling import WIDE_BYTES, by_platform, map_rows, scheduled

_MOST_STEPS = 192  # The basis is stored. What more steps would find goes into the gap.
SHORT_SIDE, _AT_ONCE = _MOST_STEPS, 16  # Of a matrix that is formed, and the rows of a product.
_STEPS_PER_LOOK = 24  # Between computations of the bound, which is a long serial loop.
_SHIFTS = 32  # Tried at once, so that each pass finds five bits of the eigenvalue.
_DISTANCES = 512  # From the eigenvalue, tried at once for its bound. They are under 8 % apart.
_RISK = 1e-9  # That the bound fails, over the random start.

WillDo = Callable[[Array, Array], Array]


class Leading(Node):
    vector: Array  # Of unit length.
    value: Array
    bound: Array
    rounding: Array  # Of both.


class _Krylov(Node):
    """An orthonormal basis in which the operator is tridiagonal."""

    basis: Array  # (capacity + 1, n)
    diagonal: Array
    beside: Array  # Entry j joins vectors j and j + 1.
    steps: Array
    exhausted: Array  # Whether the operator leads no further.
    value: Array
    bound: Array
    unit: Array  # A bound on the norm of T. The operator's own bound of 1 can cost three digits.
    leading: Array  # T's eigenvector, if the last look has found it.

    def normalised(self) -> "_Krylov":
        own = {name: getattr(self, name) / self.unit for name in ("diagonal", "beside", "value")}
        return self.replace(**own)


def leading_pair(
    times: Callable[[Array], Array], n: int, seed: Array, will_do: WillDo | None = None
) -> Leading:
    """Lanczos's iteration, for an operator whose norm is at most 1.

    A small residual shows only that some eigenvalue is near. But the iteration's polynomial p has
    ``|c|·p(λ) <= Π beside`` at every eigenvalue λ, where c is its eigenvector's share of the
    start. A random start is hardly ever near orthogonal to that, which bounds the largest λ.

    Args:
        times: the operator, on (n,) vectors.
        seed: a floating array that changes with the operator. Frank-Wolfe steps tend to make the
            next leading vector orthogonal to a start that has been used before.
        will_do: whether a value and a bound are near enough. By default only rounding parts them.
    """
    dtype, capacity = seed.dtype, min(n, _MOST_STEPS)
    eps = trees.epsilon(seed)
    bits = lax.bitcast_convert_type(seed.astype(jnp.float32).ravel(), jnp.uint32)
    digest = jnp.sum(bits * (2 * lax.iota(jnp.uint32, len(bits)) + 1), dtype=jnp.uint32)
    start = jax.random.normal(jax.random.fold_in(jax.random.key(0), digest), (n,), dtype)

    def extend(krylov: _Krylov) -> _Krylov:
        basis, j = krylov.basis, krylov.steps
        last, before = row(basis, j), jnp.where(j > 0, row(krylov.beside, j - 1), 0)
        image = times(last) - before * row(basis, jnp.maximum(j - 1, 0))
        along = trees.dot(last, image)
        image -= along * last
        # The recurrence leaves only rounding along the basis, so one pass over it is enough.
        image -= matmul(matmul(basis, image), basis)
        length = trees.norm(image)
        unit = jnp.clip(jnp.abs(along) + before + length, krylov.unit, 1)
        exhausted = ~(length > eps * unit) | (j + 1 == n)
        return krylov.replace(
            basis=basis.at[j + 1].set(image / jnp.maximum(length, eps**2)),
            diagonal=krylov.diagonal.at[j].set(along),
            beside=krylov.beside.at[j].set(length),
            unit=unit,
            steps=j + 1,
            exhausted=exhausted,
        )

    def look(krylov: _Krylov) -> _Krylov:
        more = (
            _STEPS_PER_LOOK
            if will_do is None
            else jnp.clip(krylov.steps + 3, max=_STEPS_PER_LOOK // 3)
        )
        stop = jnp.minimum(krylov.steps + more, capacity)
        krylov = lax.while_loop(lambda k: (k.steps < stop) & ~k.exhausted, extend, krylov)
        given = krylov.normalised(), math.log(math.sqrt(n) / _RISK)
        value, bound, leading = by_platform(
            lambda: (*scheduled(lambda: _bracket(*given), together=True), krylov.leading),
            lambda: _bracket_at_once(*given),
        )
        value, bound = krylov.unit * value, jnp.where(bound < 2 - 64 * eps, krylov.unit * bound, 1)
        bound = jnp.where(krylov.exhausted, value, bound)
        return krylov.replace(value=value, bound=bound, leading=leading)

    def unsure(krylov: _Krylov) -> Array:
        is_open = (krylov.bound - krylov.value > 4 * eps * krylov.unit) & (krylov.steps < capacity)
        if will_do is None:
            return is_open
        return is_open & ((krylov.steps == 0) | ~will_do(krylov.value, krylov.bound))

    zeros = jnp.zeros(capacity, dtype)
    basis = jnp.zeros((capacity + 1, n), dtype).at[0].set(start / trees.norm(start))
    value, bound, unit = (jnp.asarray(u, dtype) for u in (0, 1, eps))
    first = _Krylov(basis, zeros, zeros, jnp.int32(0), jnp.bool_(False), value, bound, unit, zeros)
    krylov = lax.while_loop(unsure, look, first)
    weights = by_platform(lambda: _eigenvector(krylov.normalised()), lambda: krylov.leading)
    vector = matmul(weights, krylov.basis[:-1])
    return Leading(vector / trees.norm(vector), krylov.value, krylov.bound, 4 * eps * krylov.unit)


def leading_of_all(times: Callable[[Array], Array], n: int, dtype: DType) -> Leading:
    """The same by the whole matrix, where ``times`` also takes the rows of a thin one.

    Near an answer of rank r, r eigenvalues cluster, and Lanczos's iteration takes over r steps.
    Products with blocks cost far less for each vector.
    """
    units = jnp.eye(-(-n // _AT_ONCE) * _AT_ONCE, n, dtype=dtype).reshape(-1, _AT_ONCE, n)
    matrix = map_rows(times, units, WIDE_BYTES // len(units)).reshape(-1, n)[:n]
    values, vectors = jnp.linalg.eigh(matrix)
    top = vectors[:, -1] / trees.norm(vectors[:, -1])
    value = jnp.maximum(values[-1], trees.dot(matmul(matrix, top), top))
    return Leading(top, value, value, jnp.zeros_like(value))


def _spectrum(krylov: _Krylov) -> tuple[Array, Array]:
    """T's eigenvalues and its leading eigenvector, by the library. Unused rows give -2."""
    places = lax.iota(jnp.int32, len(krylov.diagonal))
    diagonal = jnp.where(places < krylov.steps, krylov.diagonal, -2)
    beside = jnp.where(places + 1 < krylov.steps, krylov.beside, 0)[:-1]
    matrix = jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    vectors = jnp.linalg.eigh(matrix)[1]
    # Rayleigh quotients keep their digits, even if a device's eigensolver is rough.
    following = jnp.pad(2 * beside[:, None] * vectors[1:], ((0, 1), (0, 0)))
    images = diagonal[:, None] * vectors + following
    values = jnp.sum(vectors * images, axis=0) / jnp.sum(vectors**2, axis=0)
    return values, jnp.where(places < krylov.steps, row(vectors, jnp.argmax(values), axis=1), 0)


def _bracket_at_once(krylov: _Krylov, margin: float) -> tuple[Array, Array, Array]:
    """``_bracket``, and the eigenvector. p is the product of the distances to T's eigenvalues."""
    (values, leading), eps = _spectrum(krylov), trees.epsilon(krylov.diagonal)
    value, is_used = jnp.max(values), lax.iota(jnp.int32, len(values)) < krylov.steps
    distances = np.geomspace(eps, 4, _DISTANCES).astype(values.dtype)
    logs = jnp.log(distances[:, None] + (value - values)[None])
    growth = jnp.sum(jnp.where(values[None] > -1.5, logs, 0), axis=1)
    needed = margin + jnp.sum(jnp.where(is_used, jnp.log(jnp.maximum(krylov.beside, eps)), 0))
    return value, value + jnp.min(jnp.where(growth >= needed, distances, 4)), leading


def _pivot(krylov: _Krylov, j: Array, shifts: Array, last: Array) -> Array:
    """The next pivot of ``shift − T``. All are positive only above T's eigenvalues."""
    before = jnp.where(j > 0, row(krylov.beside, j - 1), 0)
    return shifts - row(krylov.diagonal, j) - before**2 / last


def _bracket(krylov: _Krylov, margin: float) -> tuple[Array, Array]:
    """Just above T's largest eigenvalue, and where ``log(p / Π beside)`` reaches ``margin``."""
    dtype = krylov.diagonal.dtype
    ceiling = np.asarray(np.exp(margin + 40), dtype)  # Keeps a product from overflowing.
    goals = np.array([[0], [np.exp(margin)]], dtype)
    places = np.arange(1, _SHIFTS + 1, dtype=dtype) / _SHIFTS

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = ends
        shifts = low + width * places[None]

        def multiply(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pivot, ratio = carry
            pivot = _pivot(krylov, j, shifts, pivot)
            grown = ratio * pivot / jnp.maximum(row(krylov.beside, j), trees.epsilon(pivot))
            positive = (pivot > 0) & (ratio >= 0)
            return pivot, jnp.where(positive, jnp.minimum(grown, ceiling), -1)

        ones = jnp.ones_like(shifts)
        _, ratios = lax.fori_loop(jnp.int32(0), krylov.steps, multiply, (ones, ones))
        below = jnp.sum(ratios < goals, axis=1, keepdims=True).astype(dtype)
        return low + width / _SHIFTS * jnp.minimum(below, _SHIFTS - 1), width / _SHIFTS

    iterations = math.ceil(math.log(4 / trees.epsilon(krylov.diagonal), _SHIFTS))
    low, width = lax.fori_loop(
        0, iterations, narrow, (jnp.full((2, 1), -2, dtype), jnp.asarray(4, dtype))
    )
    value, bound = (low + width)[:, 0]
    return value, bound


def _eigenvector(krylov: _Krylov) -> Array:
    """Inverse iteration on T, from its first axis, at a shift just above its largest eigenvalue."""
    eps, capacity = trees.epsilon(krylov.value), len(krylov.diagonal)
    steps, shift = lax.iota(jnp.int32, capacity), krylov.value + 2 * eps

    def factor(last: Array, j: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(_pivot(krylov, j, shift, last), eps)
        return pivot, pivot

    pivots = lax.scan(factor, jnp.ones_like(shift), steps)[1]
    links = jnp.where(steps + 1 < krylov.steps, krylov.beside / pivots, 0)

    def carry_on(carried: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, link = own
        total = entry + link * carried
        return total, total

    def solve(_: Array, y: Array) -> Array:
        zero = jnp.zeros_like(shift)
        y = lax.scan(carry_on, zero, (y, jnp.roll(links, 1)))[1] / pivots
        y = lax.scan(carry_on, zero, (y, links), reverse=True)[1]
        return y / jnp.max(y)

    return lax.fori_loop(0, 3, solve, (steps == 0).astype(shift.dtype))
