"""The cross-validated estimators with no options, beside scikit-learn's."""

import functools
from typing import Any

import numpy as np

from benchmarks import data
from benchmarks.cases.case import Case

NAMES = ("digits", "mushrooms", "reviews", "lasso")
_HELD_OUT = 0.2  # Of the rows of real data, which neither side sees.


def arrays(name: str) -> tuple[Any, ...]:
    """X and y to fit, and to test on."""
    rng = np.random.default_rng(0)
    if name == "lasso":  # 200 × 2,000, with 20 coefficients and unit noise.
        X = rng.normal(size=(2200, 2000))
        y = X[:, :20] @ rng.normal(size=20) + rng.normal(size=len(X))
        return X[:200].copy(), y[:200], X[200:], y[200:]
    if name == "digits":
        from sklearn.datasets import load_digits

        X, y = load_digits(return_X_y=True)
    else:
        X, y = data.mushrooms() if name == "mushrooms" else data.text(name)
    test, train = np.split(rng.permutation(len(y)), [int(_HELD_OUT * len(y))])
    return X[train], y[train], X[test], y[test]


def ours(name: str) -> Any:
    """The estimator's class. As in every other case, importing is no part of a first call."""
    from jaxfw.estimators import ConstrainedLassoCV, ConstrainedLogisticRegressionCV

    return ConstrainedLassoCV if name == "lasso" else ConstrainedLogisticRegressionCV


def peer(name: str, X: Any, y: np.ndarray) -> Any:
    """liblinear takes two classes, so each is fitted against the rest, as ours are."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.multiclass import OneVsRestClassifier

    if name == "lasso":
        return LassoCV().fit(X, y)
    model = LogisticRegressionCV(
        l1_ratios=[1], solver="liblinear", scoring="neg_log_loss", random_state=0
    )
    return (OneVsRestClassifier(model) if len(np.unique(y)) > 2 else model).fit(X, y)


def loss(model: Any, X: Any, y: np.ndarray) -> float:
    """The mean squared error or log loss, over that of a constant model."""
    if not hasattr(model, "classes_"):
        return np.mean((model.predict(X) - y) ** 2) / np.var(y)
    is_right = y[:, None] == model.classes_
    shares = is_right.mean(axis=0)
    return np.mean(np.log(model.predict_proba(X)[is_right])) / (shares @ np.log(shares))


def case(name: str, scale: float = 1) -> Case:
    (X, y, *test), estimator = arrays(name), ours(name)
    reference = functools.cache(lambda: loss(peer(name, X, y), *test))
    label = "LassoCV" if name == "lasso" else "LogisticRegressionCV"
    return Case(
        lambda: estimator().fit(X, y),
        lambda model: loss(model, *test) <= reference(),
        lambda: {label: [functools.partial(peer, name, X, y)]},
    )
