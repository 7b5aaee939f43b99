"""l1-constrained logistic regression on text, beside liblinear, skglm, celer and copt."""

import contextlib
import functools
import io
import time
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case, Ladders, ladder

GAP = 1e-6
COPT_SECONDS = 1.0


def value_and_gap(X: Any, y: np.ndarray, w: np.ndarray, radius: float) -> tuple[float, float]:
    """The referee. A penalised answer just outside the ball is first scaled onto it."""
    w = w * min(1.0, radius / max(np.abs(w).sum(), 1e-300))
    margins = y * (X @ w)
    gradient = X.T @ (-y * expit(-margins)) / len(y)
    return np.logaddexp(0, -margins).mean(), gradient @ w + radius * np.abs(gradient).max()


def ours(X: Any, y: np.ndarray, radius: float) -> np.ndarray:
    problem = fw.Problem(fw.objectives.logistic(X, y), fw.sets.L1Ball(X.shape[1], radius))
    return np.asarray(fw.solve(problem, tol=GAP).x)


def peers(X: Any, y: np.ndarray, radius: float, penalty: float) -> Ladders:
    """Each on the format that it likes. All but copt are handed the matching penalty."""
    import celer
    import skglm
    from sklearn.linear_model import LogisticRegression

    C, columns = 1 / (len(y) * penalty), X.tocsc()
    # From 1.10 on, scikit-learn calls for 1 / C.
    strength = {"alpha": 1 / C} if "alpha" in LogisticRegression().get_params() else {"C": C}
    liblinear = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "random_state": 0}
    fits = {
        "liblinear": lambda tol: LogisticRegression(tol=tol, **strength, **liblinear).fit(X, y),
        "skglm": lambda tol: skglm.SparseLogisticRegression(
            penalty, tol=tol, fit_intercept=False
        ).fit(columns, y),
        "celer": lambda tol: celer.LogisticRegression(C=C, tol=tol).fit(columns, y),
    }
    if "newton-cd" in LogisticRegression._parameter_constraints["solver"][0].options:
        newest = liblinear | strength | {"solver": "newton-cd"}
        fits["newton-cd"] = lambda tol: LogisticRegression(tol=tol, **newest).fit(columns, y)
    fits["skglm"](1e-4)  # Compiles it, which takes longer than a peer is waited for.
    ladders = {name: ladder(fit, 10 ** -np.arange(1, 12, 0.5)) for name, fit in fits.items()}
    return ladders | {"copt": [functools.partial(copt_pairwise, X, y, radius)]}


def copt_pairwise(X: Any, y: np.ndarray, radius: float) -> np.ndarray:
    """copt's pairwise steps, cut off at a time that is many times any other solver's."""
    import copt

    start = np.zeros(X.shape[1])
    start[0] = radius
    deadline = time.perf_counter() + COPT_SECONDS
    with contextlib.redirect_stdout(io.StringIO()):
        return copt.minimize_frank_wolfe(
            copt.loss.LogLoss(X, (y > 0).astype(float)).f_grad,
            start,
            copt.constraint.L1Ball(radius).lmo_pairwise,
            x0_rep=(1.0, 0),
            variant="pairwise",
            jac=True,
            tol=GAP,
            max_iter=10**6,
            callback=lambda _: time.perf_counter() < deadline,
        ).x


def case(name: str, radius: float, scale: int = 1) -> Case:
    """A larger case repeats the rows, which leaves the optimum where it is."""
    X, y = data.text(name)
    X, y = scipy.sparse.vstack([X] * scale, "csr"), np.tile(y, scale)
    optimum, _, penalty = data.TEXT_OPTIMA[name, radius]

    def is_met(answer: Any) -> bool:
        value, gap = value_and_gap(X, y, getattr(answer, "coef_", answer).ravel(), radius)
        return gap <= GAP and (abs(value - optimum) <= GAP or not data.is_real())

    def matching_penalty() -> float:
        problem = fw.Problem(fw.objectives.logistic(X, y), fw.sets.L1Ball(X.shape[1], radius))
        w = np.asarray(fw.solve(problem, tol=1e-13).x)
        return np.abs(X.T @ (y * expit(-y * (X @ w)))).max() / len(y)

    return Case(
        functools.partial(ours, X, y, radius),
        is_met,
        lambda: peers(X, y, radius, penalty if data.is_real() else matching_penalty()),
    )
