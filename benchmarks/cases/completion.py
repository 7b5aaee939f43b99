"""The completion workload, beside accelerated soft-impute in SciPy."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse.linalg

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case

ACCURACY = 1e-3
# Rows, columns, entries, a penalty, and the nuclear norm of its answer.
SIZES = {
    "100k": (943, 1682, 100_000, 20.0, 999.31598289),
    "1M": (6040, 3706, 1_000_000, 45.0, 4349.9042326),
}
_SPARE = 5  # Columns of the peer's block, beyond the rank.
_AT_ONCE = 1 << 12  # Entries, whose rows of the factors stay in the cache.

Factors = tuple[np.ndarray, np.ndarray, np.ndarray]


def ours(observed: Any, radius: float) -> Factors:
    problem = fw.applications.matrix_completion(observed, radius)
    model = fw.applications.low_rank_model(problem, fw.solve(problem, rtol=ACCURACY))
    return np.asarray(model.left), np.asarray(model.singular_values), np.asarray(model.right)


def predictions(rows: np.ndarray, columns: np.ndarray, factors: Factors) -> np.ndarray:
    left, right, out = (
        factors[0] * factors[1],
        np.ascontiguousarray(factors[2]),
        np.empty(len(rows)),
    )
    for start in range(0, len(rows), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        out[part] = np.einsum("ij,ij->i", left.take(rows[part], 0), right.take(columns[part], 0))
    return out


def soft_impute(observed: Any, penalty: float) -> Iterator[Factors]:
    """Yao and Kwok's accelerated inexact method, with restarts and one warm power step."""
    rng, (m, n), residuals = np.random.default_rng(0), observed.shape, observed.copy()
    rows, columns = observed.tocoo().coords
    now = before = (np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)))
    x = last = np.zeros(observed.nnz)
    block, age = rng.normal(size=(n, 3 * _SPARE)), 0
    while True:
        reach = age / (age + 3)
        left = np.c_[now[0] * ((1 + reach) * now[1]), before[0] * (-reach * before[1])]
        right, y = np.c_[now[2], before[2]], x + reach * (x - last)
        residuals.data = observed.data - y
        basis = np.linalg.qr(residuals @ block + left @ (right.T @ block))[0]
        thin = residuals.T @ basis + right @ (left.T @ basis)
        block, values, turn = np.linalg.svd(thin, full_matrices=False)
        rank = np.count_nonzero(values > penalty)
        before, now = now, (basis @ turn[:rank].T, values[:rank] - penalty, block[:, :rank])
        block = np.c_[block, rng.normal(size=(n, _SPARE))][:, : rank + _SPARE]
        last, x = x, predictions(rows, columns, now)
        age = 0 if (y - x) @ (x - last) > 0 else age + 1
        yield now


def relative_gap(observed: Any, radius: float, factors: Factors) -> float:
    """The Frank-Wolfe gap over the value, after any excess of the norm is scaled away."""
    shrink = min(1, radius / max(factors[1].sum(), 1e-300))
    x, gradient = shrink * predictions(*observed.tocoo().coords, factors), observed.copy()
    gradient.data = x - observed.data
    wanted = min(len(factors[1]) + _SPARE, min(observed.shape) - 1)  # They cluster.
    top = scipy.sparse.linalg.svds(gradient, wanted, tol=1e-4, return_singular_vectors=False, rng=0)
    return (gradient.data @ x + radius * top.max()) / (gradient.data @ gradient.data / 2)


def case(name: str, scale: float = 1) -> Case:
    *sizes, penalty, radius = SIZES[name]
    observed = data.ratings(*sizes)

    def is_met(factors: Factors) -> bool:
        return relative_gap(observed, radius, factors) <= ACCURACY

    def peer(steps: int) -> Factors:
        return next(itertools.islice(soft_impute(observed, penalty), steps - 1, None))

    def peers() -> dict[str, list[Any]]:
        """It is told how many steps are enough, and pays for no certificate."""
        every_other = itertools.islice(enumerate(soft_impute(observed, penalty), 1), 9, None, 2)
        enough = next(steps for steps, factors in every_other if is_met(factors))
        return {"soft-impute": [functools.partial(peer, enough)]}

    return Case(functools.partial(ours, observed, radius), is_met, peers)
