"""One target's fits on some rows, at the radii that have been asked for so far."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxfw._driver import path
from jaxfw.estimators.rows import Intercept
from jaxfw.problem import Problem
from jaxfw.result import Result, Status


class Accuracy(NamedTuple):
    """The gap that will do: a share of the empty model's loss, or of the fit's own."""

    of_null: float
    of_loss: float


class _Fit(NamedTuple):
    entries: np.ndarray
    values: np.ndarray
    intercept: float


class Fits:
    """A path in an l1 ball that can be extended and filled in.

    Args:
        problem: at any radius.
        intercept: finds that of the user's data.
        null: the loss of the empty model.
        options: those of ``solve``, for a fit that has no ``Accuracy`` or does not reach it.
    """

    def __init__(
        self, problem: Problem, intercept: Intercept, null: float, options: dict[str, Any]
    ) -> None:
        self._problem, self._intercept, self._null, self._options = (
            problem,
            intercept,
            null,
            options,
        )
        self._fits: dict[float, _Fit] = {}
        self._state: Any = None  # Any that a solve has left, as the form of a warm start.
        self._final = np.inf  # The radius whose fit is as good as any larger one's.
        self.dtype = np.dtype(problem.dtype)
        self.last: Result | None = None
        self.failure: Result | None = None  # The first that did not converge.

    def solve(
        self, radii: np.ndarray, accuracy: Accuracy | None, ahead: int | None = None
    ) -> Iterator[float]:
        """Fit ascending ``radii``, and yield each that is done. Only ``ahead`` run before that."""
        done = 0
        if accuracy is not None:
            goal = {"tol": accuracy.of_null * self._null, "rtol": accuracy.of_loss}
            start = self._start_for(radii[0])
            for result in path.followed(self._at, radii, self._options | goal, start, ahead):
                yield self._kept(radii[done], result)
                done += 1
        if done < len(radii):  # A gap can be out of reach, as when columns have units far apart.
            options = self._options | {"warm_start": self._start_for(radii[done])}
            points = path.points(lambda _: None, self._at, radii[done:], options, ahead)
            for radius, (_, result) in zip(radii[done:], points, strict=True):
                yield self._kept(radius, result)

    def cover(self, radii: np.ndarray, accuracy: Accuracy | None, ahead: int | None) -> None:
        """Fit those of the ascending ``radii`` that are new, until no larger one could gain."""
        new = np.array([u for u in radii if u not in self._fits and u < self._final])
        # Each run of them between two fits starts from the first of those.
        below = np.searchsorted(sorted(self._fits), new)
        for run in np.split(new, np.flatnonzero(np.diff(below)) + 1) if len(new) else ():
            for radius in self.solve(run, accuracy, ahead):
                assert self.last is not None
                if accuracy is not None and self.last.value <= accuracy.of_null * self._null:
                    self._final = radius
                    return

    def _at(self, radius: float) -> Problem:
        own = np.asarray(radius, self._problem.dtype)
        return self._problem.replace(domain=self._problem.domain.replace(radius=own))

    def _start_for(self, radius: float) -> Any:
        smaller = [own for own in self._fits if own <= radius]
        return self._state.replace(x=self.fit_at(max(smaller))[0]) if smaller else None

    def fit_at(self, radius: float) -> tuple[np.ndarray, float]:
        """The coefficients and the intercept at a radius that has been fitted."""
        x, fit = np.zeros(self._problem.domain.shape, self.dtype), self._fits[radius]
        x[fit.entries] = fit.values
        return x, fit.intercept

    def _kept(self, radius: float, result: Result) -> float:
        x = np.asarray(result.x)
        entries = np.flatnonzero(x)
        self._fits[radius] = _Fit(entries, x[entries], self._intercept(x, result.intercept))
        self.last, self._state = result, result.state.bare().replace(x=None)
        if self.failure is None and np.asarray(result.status) != int(Status.CONVERGED):
            self.failure = result
        return radius

    def __contains__(self, radius: float) -> bool:
        return radius in self._fits

    def at(self, radii: np.ndarray, knots: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        """Sparse coefficients (radii, p) and intercepts, on the lines between the fits.

        Each is in its ball, which is convex. With ``knots``, only the fits at those are used.
        """
        known = np.array(
            sorted(self._fits if knots is None else self._fits.keys() & {*knots, self._final})
        )
        entries, values, intercepts = zip(*(self._fits[radius] for radius in known), strict=True)
        parts = np.concatenate(values), np.concatenate(entries), np.cumsum([0, *map(len, entries)])
        stack = sparse.csr_array(parts, (len(known), *self._problem.domain.shape))
        places = np.interp(radii, known, np.arange(len(known)))
        shares = np.maximum(1 - np.abs(places[:, None] - np.arange(len(known))), 0)
        return sparse.csr_array(shares) @ stack, shares @ intercepts
