"""Paths of 100 penalties and their cross-validation, beside adelie, celer and scikit-learn."""

import atexit
import functools
import os
import pathlib
import subprocess
import tempfile
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case, Ladders, ladder

GAP = 1e-6
FOLDS = 5


def ours(X: Any, y: np.ndarray, penalties: np.ndarray, folds: np.ndarray) -> list[Any]:
    def path(weights: np.ndarray) -> Any:
        objective = fw.objectives.logistic(X, y, weights=None if weights.all() else weights)
        ball = functools.partial(fw.sets.L1Penalty, X.shape[1])
        x = np.asarray(fw.path(lambda own: fw.Problem(objective, ball(own)), penalties, tol=GAP).x)
        used = np.flatnonzero(x.any(axis=0))
        return used, x[:, used]

    return [path(weights) for weights in folds]


def _columns(path: Any) -> tuple[np.ndarray, np.ndarray]:
    used = np.flatnonzero(abs(path).sum(axis=0))
    return used, scipy.sparse.csr_array(path)[:, used].toarray()


def duality_gaps(X: Any, y: np.ndarray, penalties: np.ndarray, used: Any, coefs: Any) -> np.ndarray:
    """The referee. Its dual point is the gradient's, scaled to be feasible."""
    margins = y[:, None] * (X[:, used] @ coefs.T)
    wrong = expit(-margins)
    steepest = np.abs(X.T @ (y[:, None] * wrong)).max(axis=0) / len(y)
    wrong *= np.minimum(1, penalties / steepest)
    dual = -np.mean(xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong), axis=0)
    return np.logaddexp(0, -margins).mean(axis=0) + penalties * np.abs(coefs).sum(axis=1) - dual


def _adelie(X: Any, y: np.ndarray, penalties: np.ndarray, folds: np.ndarray) -> Any:
    """It needs NumPy 1, so it runs in the interpreter that JAXFW_ADELIE_PYTHON names."""
    atexit.register((place := tempfile.TemporaryDirectory()).cleanup)
    folder, script = pathlib.Path(place.name), pathlib.Path(__file__).with_name("adelie_worker.py")
    scipy.sparse.save_npz(folder / "X.npz", X)
    np.savez(folder / "given.npz", y=y, penalties=penalties, weights=folds)
    command = [os.environ["JAXFW_ADELIE_PYTHON"], "-I", script, folder]
    worker: Any = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )

    def run(tol: float) -> list[Any]:
        print(tol, file=worker.stdin, flush=True)
        if "done\n" not in iter(worker.stdout.readline, ""):
            raise RuntimeError("adelie failed. Is it installed for JAXFW_ADELIE_PYTHON?")
        paths, count = scipy.sparse.load_npz(folder / "paths.npz"), len(penalties)
        return [_columns(paths[first : first + count]) for first in range(0, paths.shape[0], count)]

    run(1e-4)  # Its import is not timed.
    return run


def peers(X: Any, y: np.ndarray, penalties: np.ndarray, folds: np.ndarray) -> Ladders:
    import celer

    def with_celer(tol: float) -> list[Any]:
        options = {"tol": tol, "max_iter": 1000, "use_PN": True}
        parts = [(X[kept], y[kept], kept.sum() * penalties) for kept in folds > 0]
        paths = [celer.celer_path(A, b, "logreg", alphas=own, **options)[1] for A, b, own in parts]
        return [_columns(path.T) for path in paths]

    ladders = {}
    if os.environ.get("JAXFW_ADELIE_PYTHON"):
        ladders["adelie"] = ladder(_adelie(X, y, penalties, folds), 10.0 ** -np.arange(9, 21))
    else:
        print("adelie, the best peer on paths, is left out. Set JAXFW_ADELIE_PYTHON.")
    if not ladders or len(folds) == 1:
        ladders["celer"] = ladder(with_celer, 10.0 ** -np.arange(6, 12))
    return ladders


def case(name: str, cross_validates: bool, scale: float = 1) -> Case:
    X, y = data.text(name)
    X, places = X.tocsc(), np.random.default_rng(0).permutation(len(y)) % FOLDS
    penalties = (
        np.abs(X.T @ y).max() / (2 * len(y)) * np.geomspace(1, 0.01, 100)[: int(100 * scale)]
    )
    folds = 1.0 * (places != np.arange(FOLDS)[:, None] if cross_validates else places[None] >= 0)

    def is_met(paths: list[Any]) -> bool:
        return len(paths) == len(folds) and all(
            len(path[1]) == len(penalties)
            and duality_gaps(X[kept], y[kept], penalties, *path).max() <= GAP
            for kept, path in zip(folds > 0, paths, strict=True)
        )

    given = (X, y, penalties, folds)
    return Case(functools.partial(ours, *given), is_met, functools.partial(peers, *given))


def lasso_case(scale: float = 1) -> Case:
    """Each estimator with its defaults. On raw columns, LassoCV's grid would end far too soon."""
    from sklearn.linear_model import LassoCV

    from jaxfw.estimators import ConstrainedLassoCV

    stored = data.load("keggundirected")
    X, y = (stored[name][: int(scale * len(stored["y"]))] for name in ("X", "y"))
    X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)

    def best_error(model: Any) -> float:
        return getattr(model, "mse_path_", getattr(model, "loss_path_", None)).mean(axis=1).min()

    reference = functools.cache(lambda: best_error(LassoCV().fit(X, y)))
    return Case(
        lambda: ConstrainedLassoCV().fit(X, y),
        lambda model: best_error(model) <= 1.01 * reference(),
        lambda: {"LassoCV": [lambda: LassoCV().fit(X, y)]},
    )
