"""Linear models whose coefficients lie in an l1 ball."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from jaxfw import objectives
from jaxfw._core import MatrixLike, Numbers, inputs, labelled
from jaxfw.estimators.base import LinearEstimator, precision_of
from jaxfw.estimators.rows import Rows
from jaxfw.objectives.weighting import checked_weights
from jaxfw.problem import Problem
from jaxfw.result import Result
from jaxfw.sets import L1Ball


class Sample(NamedTuple):
    """What ``fit`` was given, checked."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    targets: np.ndarray  # (n, fits)
    classes: Any = None


class InBall(LinearEstimator):
    """The class attributes are the defaults of estimators that were pickled without them."""

    l2: float
    fit_intercept: bool
    positive: bool = False
    _objective: Any

    def _checked(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        inputs.as_flag(self.fit_intercept, "fit_intercept")
        inputs.as_flag(self.positive, "positive")
        labelled.require_same_order(X=(X, 0), y=(y, 0), sample_weight=(sample_weight, 0))
        X, y = self._check_data(X, y, **options)
        n, given = X.shape[0], 1.0 if sample_weight is None else sample_weight
        given = inputs.as_numbers(given, "sample_weight")
        given = np.full(n, given) if given.ndim == 0 else given
        own = inputs.shaped_as_vector(given, "sample_weight", n, "row of X")
        return X, y, checked_weights(np.asarray(own), "sample_weight")

    def _solved(
        self, sample: Sample, rows: Rows, weights: np.ndarray, radius: float, starts: Any = None
    ) -> list[Result]:
        ball, fits = L1Ball(sample.X.shape[1], radius, positive=self.positive), []
        for index, own in enumerate(sample.targets.T):
            x0 = None if starts is None else _shrunk(starts[index], radius, self.positive)
            fits.append(self._solve(Problem(rows.objective(own, weights)[0], ball), x0=x0))
        return fits

    def _columns(self, sample: Sample, fits: list[Result]) -> tuple[np.ndarray, ...]:
        """Coefficients, intercepts and gaps, with a row for each fit."""
        self.n_iter_ = max(1, *(int(fit.steps) for fit in fits))
        rows = [(fit.x, fit.intercept if self.fit_intercept else 0, fit.gap) for fit in fits]
        return tuple(np.array(column, sample.X.dtype) for column in zip(*rows, strict=True))

    # A regressor or a classifier writes these.

    def _sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        raise NotImplementedError

    def _balanced(self, sample: Sample, weights: np.ndarray) -> np.ndarray:
        """The weights to train with."""
        return weights

    def _keep(self, sample: Sample, fits: list[Result]) -> None:
        raise NotImplementedError

    def _loss_and_slope(self, targets: np.ndarray, scores: np.ndarray) -> tuple[Any, Any]:
        raise NotImplementedError

    def _null_loss(self, targets: np.ndarray, shares: np.ndarray) -> float:
        """That of one target's fit with no coefficients."""
        raise NotImplementedError

    def _test_loss(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """A row's loss under all the fits, which are along the last axis."""
        raise NotImplementedError


def _shrunk(coef: np.ndarray, radius: float, positive: bool) -> np.ndarray:
    coef = np.maximum(coef, 0) if positive else coef
    norm = np.abs(coef).sum(dtype=float)
    return coef * (radius / norm) if norm > radius else coef


class _AtRadius(InBall):
    radius: float
    warm_start: bool = False

    def fit(self, X: MatrixLike, y: Numbers, sample_weight: Numbers | None = None) -> Self:
        """X is (n, features), dense, sparse or a frame. y and ``sample_weight`` have n rows."""
        sample, starts = self._sample(X, y, sample_weight), None
        if inputs.as_flag(self.warm_start, "warm_start") and hasattr(self, "coef_"):
            shape = (sample.targets.shape[1], sample.X.shape[1])
            starts = last if (last := np.atleast_2d(self.coef_)).shape == shape else None
        with precision_of(sample.X.dtype):
            rows = Rows(sample.X, self._objective, self.l2, self.fit_intercept)
            weights = self._balanced(sample, sample.weights)
            self._keep(sample, self._solved(sample, rows, weights, self.radius, starts))
        return self


class Regressor(RegressorMixin, InBall):
    _objective = staticmethod(objectives.least_squares)

    def _sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=True)
        y = y.toarray() if hasattr(y, "toarray") else y
        return Sample(X, y, weights, y.reshape(len(y), -1))

    def _keep(self, sample: Sample, fits: list[Result]) -> None:
        columns = self._columns(sample, fits)
        self.coef_, self.intercept_, self.gap_ = (u if sample.y.ndim > 1 else u[0] for u in columns)

    def _loss_and_slope(self, targets: np.ndarray, scores: np.ndarray) -> tuple[Any, Any]:
        return (scores - targets) ** 2 / 2, scores - targets

    def _null_loss(self, targets: np.ndarray, shares: np.ndarray) -> float:
        return shares @ (targets - self.fit_intercept * (shares @ targets)) ** 2 / 2

    def _test_loss(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.mean((scores - targets) ** 2, axis=-1)

    def predict(self, X: MatrixLike) -> np.ndarray:
        """``X @ coef_.T + intercept_``."""
        return self._decide(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(ClassifierMixin, InBall):
    class_weight: dict[Any, float] | str | None = None
    _objective = staticmethod(objectives.logistic)

    def _sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        X, y, weights = self._checked(X, y, sample_weight)
        check_classification_targets(y)
        if len(labels := np.unique(y)) < 2:
            raise ValueError(f"y has only one class, {labels[0]}. Give examples of at least two.")
        weights = weights * (self._class_factors(y, weights) > 0)
        classes = np.unique(y[weights > 0])
        inputs.require(
            len(classes) > 1, "sample_weight and class_weight must leave at least two classes."
        )
        targets = y[:, None] == (classes if len(classes) > 2 else classes[1:])
        return Sample(X, y, weights, targets, classes)

    def _class_factors(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        given, (labels, places) = self.class_weight, np.unique(y, return_inverse=True)
        if isinstance(given, str) and given == "balanced":
            totals = np.bincount(places, weights)
            return (1 / np.where(totals > 0, totals, np.inf))[places]
        if given is None:
            return np.ones(len(y))
        if not isinstance(given, Mapping):
            raise ValueError(f'class_weight must be None, "balanced" or a dict, not {given!r}.')
        # As in scikit-learn, a fold may lack a label if all of its own are named.
        inputs.require(
            given.keys() <= set(labels) or given.keys() >= set(labels),
            f"class_weight names {list(given)}, but the labels are {labels.tolist()}.",
        )
        factors = inputs.as_numbers([given.get(label, 1) for label in labels], "class_weight")
        return checked_weights(factors, "class_weight")[places]

    def _balanced(self, sample: Sample, weights: np.ndarray) -> np.ndarray:
        return weights * self._class_factors(sample.y, weights)

    def _keep(self, sample: Sample, fits: list[Result]) -> None:
        self.coef_, self.intercept_, gaps = self._columns(sample, fits)
        self.classes_, self.gap_ = sample.classes, gaps.max()

    def _loss_and_slope(self, targets: np.ndarray, scores: np.ndarray) -> tuple[Any, Any]:
        return np.logaddexp(0, np.where(targets, -scores, scores)), special.expit(scores) - targets

    def _null_loss(self, targets: np.ndarray, shares: np.ndarray) -> float:
        chance = np.clip(shares @ targets, 0, 1) if self.fit_intercept else 0.5
        return special.entr(chance) + special.entr(1 - chance)

    def _test_loss(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if scores.shape[-1] == 1:
            return -special.log_expit(np.where(targets, scores, -scores))[..., 0]
        return -np.sum(targets * _log_chances(scores), axis=-1)

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        """The log odds of the second class, (n,), or of each against the rest, (n, classes)."""
        scores = self._decide(X)
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        """(n, classes)."""
        return _log_chances(self._decide(X))

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        """(n, classes), whose rows sum to 1."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: MatrixLike) -> np.ndarray:
        """The likeliest label of each row."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else (scores > 0).astype(int)]


def _log_chances(scores: np.ndarray) -> np.ndarray:
    scores = scores if scores.shape[-1] > 1 else np.concatenate([-scores, scores], axis=-1)
    return special.log_softmax(special.log_expit(scores), axis=-1)


class ConstrainedLasso(Regressor, _AtRadius):
    """Minimise ``‖Xw + b − y‖² / 2n + ½ l2 ‖w‖²`` over ``‖w‖₁ <= radius``, for each target.

    Args:
        radius: at least 0.
        l2: the ridge weight.
        fit_intercept: whether to fit b, which has no penalty.
        positive: require ``w >= 0``.
        warm_start: start from the last fit's coefficients, if there are as many.
        tol: the gap to reach. The default is that of ``fw.solve``.
        max_iter: the most steps.

    Attributes:
        coef_: (features,), or (targets, features) for a matrix y.
        intercept_: a number, or (targets,).
        gap_: in the shape of ``intercept_``, a bound on the loss less the least possible.

    >>> from jaxfw.estimators import ConstrainedLasso
    >>> model = ConstrainedLasso(radius=1).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [5, 8, 5, 8])
    >>> model.coef_.round(3).tolist(), round(float(model.intercept_), 3)
    ([1.0, 0.0], 6.0)
    """

    def __init__(
        self,
        radius: float = 1.0,
        *,
        l2: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.radius, self.l2, self.fit_intercept = radius, l2, fit_intercept
        self.positive, self.warm_start, self.tol = positive, warm_start, tol
        self.max_iter = max_iter


class ConstrainedLogisticRegression(Classifier, _AtRadius):
    """Minimise the mean logistic loss plus ``½ l2 ‖w‖²`` over ``‖w‖₁ <= radius``.

    With more than two classes, each is fitted against the rest in a ball of its own. The other
    arguments are those of ``ConstrainedLasso``.

    Args:
        class_weight: a factor on the rows of each label, or ``"balanced"`` for equal totals.

    Attributes:
        classes_: the labels that have weight, sorted.
        coef_: (1, features) for two classes, and else (classes, features).
        intercept_: (1,) or (classes,).
        gap_: the largest of the fits' gaps.

    >>> from jaxfw.estimators import ConstrainedLogisticRegression
    >>> model = ConstrainedLogisticRegression(radius=2).fit([[0.0], [1.0]], ["no", "yes"])
    >>> model.predict([[0.2], [0.9]]).tolist()
    ['no', 'yes']
    """

    def __init__(
        self,
        radius: float = 1.0,
        *,
        l2: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        class_weight: dict[Any, float] | str | None = None,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.radius, self.l2, self.fit_intercept = radius, l2, fit_intercept
        self.positive, self.class_weight, self.warm_start = positive, class_weight, warm_start
        self.tol, self.max_iter = tol, max_iter
