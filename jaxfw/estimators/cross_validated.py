"""Linear models in an l1 ball, whose radius is chosen by cross-validation."""

import contextlib
import functools
import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from jaxfw._core import MatrixLike, Numbers, extras, inputs, labelled
from jaxfw._driver.solve import warn_caller
from jaxfw.estimators import radii as grids
from jaxfw.estimators.base import NotConverged, precision_of
from jaxfw.estimators.fits import Accuracy, Fits
from jaxfw.estimators.folds import Fold, Folds
from jaxfw.estimators.linear import Classifier, InBall, Regressor, Sample
from jaxfw.estimators.rows import Moments, Rows
from jaxfw.problem import Problem
from jaxfw.result import Result
from jaxfw.sets import L1Ball

# By bytes in a float: of the fits that find where the radii end, and of the last. A gap spares
# compiling the default stopping rule, and the last is far below the error which that allows.
_SCOUTING = {4: Accuracy(1e-4, 0), 8: Accuracy(1e-7, 0)}
_FINAL = {4: Accuracy(0, 1e-5), 8: Accuracy(0, 1e-9)}
# Of a fold's fits, whose held-out loss is then right to well within the folds' scatter. A log loss
# on rows that can be separated goes on falling far below where a squared error has settled.
_ON_FOLDS = {False: Accuracy(1e-4, 1e-3), True: Accuracy(1e-7, 3e-3)}
_REFIT_STRIDE = 8  # The path to the chosen radius is only a way there, so it skips most points.
_FALLING = 0.01  # A smaller gain over the last tenth of the radii is within the folds' noise.
_LEFT_TO_FALL = 0.1  # Of the loss. With less left after a saturated fit, it has levelled off.
_NO_LOSS = 2.5e-3  # Of the empty model's loss. With less, no better fit is worth looking for.


def _tenth(losses: np.ndarray) -> int:
    return max(len(losses) // 10, 1)


def _levels_off(losses: np.ndarray) -> bool:
    """Whether little is left to gain, if the falls go on shrinking as the last two did."""
    last, before = np.diff(losses[:: -_tenth(losses)][:3])
    return bool(last**2 <= _LEFT_TO_FALL * losses[-1] * (before - last))


class _CrossValidated(InBall):
    """The class attributes are the defaults of estimators that were pickled without them."""

    radii: Any
    cv: Any
    one_standard_error: bool = False
    n_jobs: int | None = None
    progress: bool = False

    def fit(
        self, X: MatrixLike, y: Numbers, sample_weight: Numbers | None = None, groups: Any = None
    ) -> Self:
        """As for the plain estimator. ``groups`` is (n,), and goes to the splitter."""
        labelled.require_same_order(X=(X, 0), groups=(groups, 0))
        self._check_options()
        sample = self._sample(X, y, sample_weight)
        splits, weights = self._splits(sample, groups), self._balanced(sample, sample.weights)
        whole = Rows(sample.X, self._objective, self.l2, self.fit_intercept)
        is_tall = not is_classifier(self) and Moments.suit(sample.X)
        rows = Moments(sample.X, self.l2, self.fit_intercept) if is_tall else whole
        with precision_of(rows.dtype), self._bar() as bar:
            on_all = [self._fits(sample, rows, own, weights) for own in sample.targets.T]
            folds = self._folds(sample, rows, splits, bar)
            for is_thorough in (False, True):
                losses = folds.outline(radii := self._radii(sample, on_all, weights, is_thorough))
                if not self._ends_too_soon(losses.mean(axis=1)):
                    break
            losses = folds.refined(radii, losses, functools.partial(self._contenders, radii))
        self._warn_of(folds)
        best, means = self._contenders(radii, losses)[-1], losses.mean(axis=1)
        with precision_of(whole.dtype):
            if is_tall:
                self._keep(sample, self._solved(sample, whole, weights, radii[best]))
            else:
                self._keep(sample, [self._refitted(own, radii, radii[best]) for own in on_all])
        binds = np.abs(self.coef_).sum(axis=-1).max() >= (1 - _FALLING) * radii[-1]
        if self._ends_too_soon(means) and binds and not _levels_off(means):
            advice = f"The held-out loss still falls at the last radius, {radii[-1]:.3g}."
            warn_caller(NotConverged(f"{advice} Pass radii that go further."))
        self.radius_, self.radii_, self.loss_path_ = float(radii[best]), radii, losses
        return self

    def _check_options(self) -> None:
        inputs.as_flag(self.one_standard_error, "one_standard_error")
        inputs.as_flag(self.progress, "progress")
        is_count = isinstance(self.n_jobs, numbers.Integral) and self.n_jobs != 0
        inputs.require(
            self.n_jobs is None or is_count,
            f"n_jobs must be None, a number of threads, or -1 for all, not {self.n_jobs!r}.",
        )

    def _bar(self) -> Any:
        if not self.progress:
            return contextlib.nullcontext()
        tqdm = extras.need("tqdm.auto", "progress", "progress=True").tqdm
        return tqdm(total=0, desc="cross-validating", unit="fit")

    def _if_rough(self, accuracy: Accuracy) -> Accuracy | None:
        """Radii or a ``tol`` that the user gave are all fitted as the plain estimator would."""
        return accuracy if self.tol is None and isinstance(self.radii, numbers.Integral) else None

    def _contenders(self, radii: np.ndarray, losses: np.ndarray) -> list[int]:
        """The place of the least mean loss, and last that of the radius to take."""
        means, count = losses.mean(axis=1), losses.shape[1]
        best = int(np.argmin(means))
        if not self.one_standard_error:
            return [best]
        is_near = means <= means[best] + losses[best].std(ddof=1) / count**0.5
        return [best, int(np.argmin(np.where(is_near, radii, np.inf)))]

    def _refitted(self, fits: Fits, radii: np.ndarray, radius: float) -> Result:
        way = np.unique(np.r_[0, np.unique(radii[radii <= radius])[::-_REFIT_STRIDE]])
        accuracy = self._if_rough(_FINAL[fits.dtype.itemsize])
        list(fits.solve(way if accuracy is None else way[-1:], accuracy))
        assert fits.last is not None
        self._warned(fits.last)
        return fits.last

    def _warn_of(self, folds: Folds) -> None:
        """One warning for each fold that has a fit which did not converge."""
        for index, fold in enumerate(folds.folds):
            if failures := [own.failure for own in fold.fits if own and own.failure]:
                self._warned(failures[0], f"A fit on fold {index} did not converge. ")

    def _ends_too_soon(self, losses: np.ndarray) -> bool:
        """Whether radii that we chose end while the loss is still on its way down."""
        if not isinstance(self.radii, numbers.Integral) or len(losses) < 3:
            return False
        falls = losses[-1] < (1 - _FALLING) * losses[: -_tenth(losses)].min()
        return bool(
            falls and losses.argmin() == len(losses) - 1 and losses[-1] > _NO_LOSS * losses[0]
        )

    def get_metadata_routing(self) -> Any:
        """It asks for ``groups`` if its splitter does, unless ``set_fit_request`` has said."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            split = getattr(get_routing_for_object(self.cv), "split", None)
            alias = split.requests.get("groups") if split else None
            request.fit.add_request(param="groups", alias=alias or False)
        return request

    def _splits(self, sample: Sample, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's weights to train with, and its rows to test on."""
        n = len(sample.weights)
        folds: list[tuple[np.ndarray, np.ndarray]] = []
        splitter = check_cv(self.cv, sample.y, classifier=is_classifier(self))
        if groups is not None:
            inputs.require(len(groups) == n, f"groups needs {n} entries: one for each row of X.")
        for train, test in splitter.split(sample.X, sample.y, groups):
            train, test = np.arange(n)[train], np.arange(n)[test]
            weights = np.bincount(train, minlength=n) * sample.weights
            inputs.require(
                weights.any() and sample.weights[test].any(),
                f"Fold {len(folds)} of cv has no row with weight, to train or to test on. "
                "Shuffle the rows, or use fewer folds.",
            )
            inputs.require(
                not is_classifier(self) or len(np.unique(sample.y[weights > 0])) > 1,
                f"Fold {len(folds)} of cv trains on one class. Use StratifiedKFold.",
            )
            folds.append((self._balanced(sample, weights), test[sample.weights[test] > 0]))
        inputs.require(folds, "cv gave no folds. A generator is spent after one fit: pass a list.")
        inputs.require(
            len(folds) > 1 or not self.one_standard_error,
            "one_standard_error needs at least two folds. Give cv more, or leave it out.",
        )
        return folds

    def _folds(self, sample: Sample, rows: Rows | Moments, splits: list, bar: Any) -> Folds:
        def fold(weights: np.ndarray, test: np.ndarray) -> Fold:
            fits = [
                None
                if is_classifier(self) and not own[weights > 0].any()
                else self._fits(sample, rows, own, weights)
                for own in sample.targets.T
            ]
            return Fold(fits, test, sample.weights[test] / sample.weights[test].sum())

        def loss(test: np.ndarray, scores: np.ndarray) -> np.ndarray:
            return self._test_loss(sample.targets[test, None], scores)

        folds, accuracy = (
            [fold(*split) for split in splits],
            self._if_rough(_ON_FOLDS[is_classifier(self)]),
        )
        return Folds(folds, sample.X, loss, rows.dtype, accuracy, self.n_jobs, bar)

    def _fits(
        self, sample: Sample, rows: Rows | Moments, targets: np.ndarray, weights: np.ndarray
    ) -> Fits:
        objective, intercept = rows.objective(targets, weights)
        problem = Problem(objective, L1Ball(sample.X.shape[1], 0, positive=self.positive))
        return Fits(
            problem, intercept, self._null_loss(targets, weights / weights.sum()), self._options()
        )

    def _radii(
        self, sample: Sample, on_all: list[Fits], weights: np.ndarray, is_thorough: bool
    ) -> np.ndarray:
        if not isinstance(self.radii, numbers.Integral):
            radii = np.array(inputs.as_numbers(self.radii, "radii"), float)
            inputs.require(
                radii.ndim == 1 and len(radii) and np.all((radii >= 0) & np.isfinite(radii)),
                f"radii must be a count, or a list of numbers of at least 0, not {self.radii!r}.",
            )
            return radii

        def fits(radii: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            accuracy = self._if_rough(_SCOUTING[on_all[0].dtype.itemsize])
            known = sum(radius in on_all[0] for radius in radii)  # From an earlier grid.
            paths = [own.solve(radii[known:], accuracy, 1) for own in on_all]
            for index, radius in enumerate(radii):
                for path in paths if index >= known else ():
                    next(path)
                coefs, intercepts = zip(*(own.fit_at(radius) for own in on_all), strict=True)
                yield np.array(coefs, float), np.array(intercepts)

        loss = functools.partial(self._loss_and_slope, sample.targets)
        count, options = inputs.as_count(self.radii, "radii"), (self.fit_intercept, self.positive)
        extent = (is_thorough, is_classifier(self))
        return grids.grid(count, sample.X, weights, fits, loss, *extent, *options)


class ConstrainedLassoCV(Regressor, _CrossValidated):
    """``ConstrainedLasso`` at the radius whose mean squared error over the folds is least.

    Args:
        radii: the values to try, or how many. A count spans the radii from 0 to where the
            constraint stops binding or the fit saturates.
        cv: a number of folds, a scikit-learn splitter, or a list of train and test indices.
        l2, fit_intercept, positive, tol, max_iter: as for ``ConstrainedLasso``. With a count of
            radii and no ``tol``, the folds are fitted only as accurately as the choice needs.
        one_standard_error: take the smallest radius whose mean error is within one standard error
            of the least, which gives a sparser model.
        n_jobs: the threads that fit folds and targets, or -1 for one on each core.
        progress: show a tqdm bar that counts the fits.

    Attributes:
        radius_: the one chosen, at which it is fitted again on all rows.
        radii_: (radii,).
        loss_path_: (radii, folds) errors on the held-out rows, under their ``sample_weight``.
        coef_, intercept_, gap_: as for ``ConstrainedLasso``.

    >>> import numpy as np
    >>> from jaxfw.estimators import ConstrainedLassoCV
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> ConstrainedLassoCV([1, 2, 3]).fit(X, 2 * X[:, 0] - X[:, 1]).radius_
    3.0
    """

    def __init__(
        self,
        radii: int | Numbers = 100,
        cv: Any = 5,
        *,
        l2: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.radii, self.cv, self.l2, self.fit_intercept = radii, cv, l2, fit_intercept
        self.positive, self.tol, self.max_iter = positive, tol, max_iter
        self.one_standard_error, self.n_jobs, self.progress = one_standard_error, n_jobs, progress


class ConstrainedLogisticRegressionCV(Classifier, _CrossValidated):
    """``ConstrainedLogisticRegression`` at the radius whose mean log loss over the folds is least.

    All classes share the radius, and a number of folds is stratified. The arguments and attributes
    are those of ``ConstrainedLassoCV`` and of the plain estimator.

    >>> import numpy as np
    >>> from jaxfw.estimators import ConstrainedLogisticRegressionCV
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> ConstrainedLogisticRegressionCV([0.1, 5]).fit(X, X[:, 0] > 0).radius_
    5.0
    """

    def __init__(
        self,
        radii: int | Numbers = 100,
        cv: Any = 5,
        *,
        l2: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        class_weight: dict[Any, float] | str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.radii, self.cv, self.l2, self.fit_intercept = radii, cv, l2, fit_intercept
        self.positive, self.class_weight, self.tol = positive, class_weight, tol
        self.max_iter = max_iter
        self.one_standard_error, self.n_jobs, self.progress = one_standard_error, n_jobs, progress
