"""An estimator's rows as objectives, in shapes that recur so that few programs are compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfw import objectives
from jaxfw.objectives import Objective

_FEWEST_ROWS = 64
_SMALL = 1 << 18  # Entries. Twice the rows of so little data cost less than any compiling.
# A sparse matrix of so few entries is faster written out, if one in so many is stored.
_FEW, _FULL = 1 << 22, 8
_LARGE_BYTES = 256 << 20  # A padded copy of more would cost memory, and compiling is no matter.

# From coefficients and the intercept of a result to the intercept on the user's data.
Intercept = Callable[[np.ndarray, Any], float]


def _padded_length(X: Any) -> int:
    n = X.shape[0]
    if X.size <= _SMALL:
        return max(_FEWEST_ROWS, 1 << (n - 1).bit_length())
    if isinstance(X, np.ndarray) and X.nbytes > _LARGE_BYTES:
        return n
    unit = 1 << max(n.bit_length() - 4, 0)  # At most an eighth more.
    return -(-n // unit) * unit


class Rows:
    """X with rows of no weight added. It is converted once for all targets and folds."""

    def __init__(self, X: Any, loss: Any, l2: float, intercept: bool) -> None:
        self._loss, self._l2, self._intercept = loss, l2, intercept
        if not isinstance(X, np.ndarray) and X.shape[0] * X.shape[1] <= min(_FULL * X.nnz, _FEW):
            X = X.toarray()
        self._extra, self.dtype = _padded_length(X) - X.shape[0], X.dtype
        if self._extra and isinstance(X, np.ndarray):
            X = np.pad(X, ((0, self._extra), (0, 0)))
        elif self._extra:
            X = X.copy()
            X.resize(X.shape[0] + self._extra, X.shape[1])
        self._matrix = X

    def objective(self, targets: np.ndarray, weights: np.ndarray) -> tuple[Objective, Intercept]:
        padding = (0, self._extra)
        options = {"intercept": self._intercept, "weights": np.pad(weights, padding)}
        own = self._loss(self._matrix, np.pad(targets, padding, "edge"), self._l2, **options)
        self._matrix = own.matrix
        return own, lambda _, intercept: 0.0 if intercept is None else float(intercept)


class Moments:
    """The same for least squares on tall data, as p + 1 rows with the same second moments.

    That squares the condition number, so it is in float64 and serves only to compare radii.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, X: np.ndarray, l2: float, intercept: bool) -> None:
        self._X, self._l2, self._intercept = X, l2, intercept

    @staticmethod
    def suit(X: Any) -> bool:
        return isinstance(X, np.ndarray) and X.size > _SMALL and len(X) > 8 * X.shape[1]

    def objective(self, targets: np.ndarray, weights: np.ndarray) -> tuple[Objective, Intercept]:
        kept, p = np.flatnonzero(weights), self._X.shape[1]
        shares = weights / weights.sum()

        def block(rows: np.ndarray) -> np.ndarray:
            return np.column_stack([self._X[rows], targets[rows].astype(float)])

        blocks = np.array_split(kept, -(-len(kept) * p // _SMALL))
        sample = block(kept[:: -(-len(kept) // _FEWEST_ROWS)])
        near = self._intercept * (sample[0] + (sample - sample[0]).mean(axis=0))
        gram, means = np.zeros((p + 1, p + 1)), np.zeros(p + 1)
        for rows in blocks:
            roots = np.sqrt(shares[rows])
            scaled = (block(rows) - near) * roots[:, None]
            gram += scaled.T @ scaled
            means += self._intercept * (roots @ scaled)
        gram -= np.outer(means, means)
        sizes = np.sqrt(np.maximum(np.diag(gram), 0))
        values, vectors = np.linalg.eigh(gram / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2))
        root = np.sqrt((p + 1) * np.maximum(values, 0))[:, None] * vectors.T * sizes
        means += near
        own = objectives.least_squares(root[:, :p], root[:, p], self._l2)
        return own, lambda x, _: float(means[p] - means[:p] @ x)
