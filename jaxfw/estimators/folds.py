"""The held-out losses of all folds, from as few fits as choosing a radius needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.parallel import Parallel, delayed

from jaxfw.estimators.base import precision_of
from jaxfw.estimators.fits import Accuracy, Fits

_STRIDE = 6  # Of the radii that are fitted at first. A path is nearly straight over so few.
_CROOKED = 0.01  # Of the held-out loss. With a larger error likely, the radii between are fitted.
_AHEAD = 5  # Fits in a call, which may go on past a perfect one, where they are slowest.
_RADII_AT_ONCE = 20  # Whose predictions are held together.
_ABSENT = -36.0  # The log odds of a class that a fold has not seen: float64's least for a loss.


class Fold(NamedTuple):
    fits: list[Fits | None]  # For each target. None for a class that it has not seen.
    rows: np.ndarray  # Those to test on, and their shares of the weight.
    shares: np.ndarray


@dataclasses.dataclass
class Folds:
    """``loss`` maps some rows and their predictions (rows, radii, targets) to (rows, radii)."""

    folds: list[Fold]
    X: Any
    loss: Callable[[np.ndarray, np.ndarray], np.ndarray]
    dtype: np.dtype
    accuracy: Accuracy | None  # With None, every radius is fitted as a plain estimator would.
    n_jobs: int | None
    bar: Any
    _knots: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def fits(self) -> list[Fits]:
        return [own for fold in self.folds for own in fold.fits if own is not None]

    def outline(self, radii: np.ndarray) -> np.ndarray:
        """(radii, folds) losses, from fits at every few radii beyond those that it has."""
        wanted = np.unique(radii)
        if self.accuracy is not None and len(wanted) > 4 * _STRIDE:
            wanted = np.unique(np.r_[wanted[::_STRIDE], wanted[-1]])
            wanted = wanted[wanted > self._knots.max(initial=-1)]
        self._fit(wanted)
        return self._losses(radii)

    def refined(
        self, radii: np.ndarray, losses: np.ndarray, choose: Callable[[np.ndarray], list[int]]
    ) -> np.ndarray:
        """The outline, with fits where the path bends, and around the radii to ``choose``."""
        wanted = radii[self._is_crooked(radii)]
        while True:
            near = np.clip(np.add.outer(choose(losses), [-1, 0, 1]), 0, len(radii) - 1)
            if not len(new := np.setdiff1d(np.r_[wanted, radii[near.ravel()]], self._knots)):
                return losses
            changed = np.isin(self._knots.searchsorted(radii), self._knots.searchsorted(new))
            self._fit(new)
            losses[changed] = self._losses(radii[changed])

    def _is_crooked(self, radii: np.ndarray) -> np.ndarray:
        """A line between every other fit shows its error, which is a quarter on half the length."""
        knots = self._knots
        if np.isin(radii, knots).all():
            return np.zeros(len(radii), bool)
        errors, exact = np.zeros(len(knots)), self._losses(knots).mean(axis=1)
        for first in (1, 2):
            left_out = np.arange(first, len(knots) - 1, 2)
            guessed = self._losses(knots[left_out], np.delete(knots, left_out)).mean(axis=1)
            errors[left_out] = np.abs(guessed - exact[left_out]) / 4
        is_crooked, after = errors > _CROOKED * exact, np.searchsorted(knots, radii)
        return is_crooked[np.minimum(after, len(knots) - 1)] | is_crooked[np.maximum(after - 1, 0)]

    def _fit(self, radii: np.ndarray) -> None:
        def cover(fits: Fits) -> None:
            with precision_of(self.dtype):
                fits.cover(radii, self.accuracy, self.accuracy and _AHEAD)

        if self.bar is not None:
            self.bar.total = (self.bar.total or 0) + len(radii) * len(self.fits)
        # Threads share the data and the compiled program, which runs without Python's lock.
        parallel = Parallel(self.n_jobs, require="sharedmem", return_as="generator")
        for _ in parallel(map(delayed(cover), self.fits)):
            if self.bar is not None:
                self.bar.update(len(radii))
        self._knots = np.union1d(self._knots, radii)

    def _losses(self, radii: np.ndarray, knots: np.ndarray | None = None) -> np.ndarray:
        return np.transpose([self._held_out(fold, radii, knots) for fold in self.folds])

    def _held_out(self, fold: Fold, radii: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        absent = sparse.csr_array((len(radii), self.X.shape[1])), np.full(len(radii), _ABSENT)
        models = [absent if own is None else own.at(radii, knots) for own in fold.fits]
        used = np.unique(np.concatenate([coef.indices for coef, _ in models]))
        X, losses = self.X[fold.rows][:, used], []
        columns = [(coef[:, used].toarray().T.astype(float), b) for coef, b in models]
        for first in range(0, len(radii), _RADII_AT_ONCE):
            some = slice(first, first + _RADII_AT_ONCE)
            scores = np.stack([X @ coef[:, some] + b[some] for coef, b in columns], -1)
            losses.append(fold.shares @ self.loss(fold.rows, scores))
        return np.concatenate(losses)
