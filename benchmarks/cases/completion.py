"""The completion workload, beside accelerated soft-impute in SciPy."""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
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
JESTER = (
    (200.0, 2009.504408),
    (140.0, 5851.647331),
    (110.0, 9312.033569),
)  # Penalties, and their answers' nuclear norms.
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


def soft_impute(observed: Any, penalty: float, start: Factors | None = None) -> Iterator[Factors]:
    """Yao and Kwok's accelerated inexact method, with restarts and one warm power step."""
    rng, (m, n), residuals = np.random.default_rng(0), observed.shape, observed.copy()
    rows, columns = observed.tocoo().coords
    now = before = (np.zeros((m, 0)), np.zeros(0), np.zeros((n, 0)))
    x = last = np.zeros(observed.nnz)
    block, age = rng.normal(size=(n, 3 * _SPARE)), 0
    if start is not None:
        now = before = start
        x = last = predictions(rows, columns, start)
        block = np.c_[start[2], block][:, :n]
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


def jester(scale: float = 1) -> Case:
    """A path through the least held-out error. Each side starts a point from the one before."""
    observed, (rows, columns, held_out) = data.jester()
    penalties, radii = zip(*JESTER, strict=True)

    def along_path() -> list[Factors]:
        first, found = fw.applications.matrix_completion(observed, 1), []
        problems = [first.replace(domain=first.domain.resized(np.float64(own))) for own in radii]
        fits = fw.path(lambda radius: problems[radii.index(radius)], radii, rtol=ACCURACY)
        for index, problem in enumerate(problems):
            model = fw.applications.low_rank_model(
                problem, jax.tree.map(operator.itemgetter(index), jax.device_get(fits))
            )
            model.predict(rows, columns).block_until_ready()
            found.append(tuple(map(np.asarray, (model.left, model.singular_values, model.right))))
        return found

    def peer(counts: list[int]) -> list[Factors]:
        found: list[Any] = [None]
        for penalty, steps in zip(penalties, counts, strict=False):
            found.append(
                next(itertools.islice(soft_impute(observed, penalty, found[-1]), steps - 1, None))
            )
            predictions(rows, columns, found[-1])
        return found[1:]

    def peers() -> dict[str, list[Any]]:
        counts, last = [], None
        for penalty, radius in JESTER:
            steps = itertools.islice(enumerate(soft_impute(observed, penalty, last), 1), 5, None, 2)
            enough, last = next(
                u for u in steps if relative_gap(observed, radius, u[1]) <= ACCURACY
            )
            counts.append(enough)
        return {"soft-impute": [functools.partial(peer, counts)]}

    def is_met(found: list[Factors]) -> bool:
        errors = [np.mean((predictions(rows, columns, own) - held_out) ** 2) for own in found]
        gaps = [relative_gap(observed, *pair) for pair in zip(radii, found, strict=True)]
        return max(gaps) <= ACCURACY and (np.argmin(errors) == 1 or not data.is_real())

    return Case(along_path, is_met, peers)
