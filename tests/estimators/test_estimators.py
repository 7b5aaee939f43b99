"""The estimators, against scikit-learn's own and its checks."""

import itertools
import pathlib
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxfw.estimators import (
    ChainSVM,
    ConstrainedLasso,
    ConstrainedLassoCV,
    ConstrainedLogisticRegression,
    ConstrainedLogisticRegressionCV,
    GraphFusedLasso,
    base,
)
from tests import references as ref

X, Y = ref.regression(n=60)
X, Y = np.where(X > -0.5, X + 1, 0), Y + 3
LABELS = np.where(Y > 3, "high", "low")
WORDS, TAGS = np.split(X[:21], [3, 4, 8, 11, 15, 18]), np.split(LABELS[:21], [3, 4, 8, 11, 15, 18])
FORMS = [np.asarray, scipy.sparse.csr_array, pd.DataFrame]


@pytest.fixture(autouse=True)
def as_users_run_it():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        ConstrainedLasso(),
        ConstrainedLogisticRegression(),
        GraphFusedLasso(),
        ConstrainedLassoCV(10, 3),
        ConstrainedLogisticRegressionCV(10, 3),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_scikit_learns_checks(estimator):
    outcomes = check_estimator(estimator, on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40
    jax.clear_caches()


@pytest.mark.parametrize("form", FORMS)
def test_the_lasso_matches_an_elastic_net_to_float64(form):
    peer = ElasticNet(0.2, l1_ratio=0.5, tol=1e-15).fit(X, Y)
    model = ConstrainedLasso(np.abs(peer.coef_).sum(), l2=0.1, tol=1e-13).fit(form(X), Y)
    assert_allclose([*model.coef_, model.intercept_], [*peer.coef_, peer.intercept_], atol=1e-11)
    assert_allclose(model.predict(form(X)), peer.predict(X))
    assert model.coef_.dtype == np.float64 and model.gap_ <= 1e-13


def test_logistic_regression_matches_inside_a_large_ball():
    # The peer's default penalty is 1 on the summed loss, so these weights make it 0.1 on the mean.
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-14)
    peer.fit(X, LABELS, sample_weight=np.full(60, 1 / (60 * 0.1)))
    model = ConstrainedLogisticRegression(50, l2=0.1, tol=1e-13).fit(X, LABELS)
    assert model.coef_.shape == peer.coef_.shape and model.intercept_.shape == (1,)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-10)
    assert np.array_equal(model.predict(X), peer.predict(X))


@pytest.mark.parametrize("form", FORMS[:2])
def test_strong_fusion_fits_one_lasso_to_the_mean_task(form):
    tasks = np.column_stack([Y, Y + X[:, 4] / 3 + 5])
    peer = Lasso(3 / 60, tol=1e-15).fit(X, tasks.mean(axis=1))
    model = GraphFusedLasso(l1=3, fusion=1e3, tol=1e-9).fit(form(X), tasks)
    assert_allclose(model.coef_, [peer.coef_] * 2, atol=1e-7)
    assert_allclose(model.predict(form(X)).mean(axis=0), tasks.mean(axis=0))


@pytest.mark.parametrize(
    ("model", "name", "first", "others", "y"),
    [
        (ConstrainedLasso(), "radius", 1.0, [0.1, 0.5, 2], Y),
        (GraphFusedLasso(fusion=99), "threshold", 0.7, [0, 0.1, 0.99], np.c_[Y, X[:, 0], X[:, 1]]),
    ],
    ids=["radius", "threshold"],
)
def test_a_grid_search_compiles_for_its_first_setting_only(model, name, first, others, y):
    def search(settings):
        grid = {f"{type(model).__name__.lower()}__{name}": settings}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid).fit(X, y)

    search([first])
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert search(others).best_index_ == 2
        assert not compiled
        jax.jit(lambda: 1.0)()
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_short_run_warns_as_scikit_learn_does():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        ConstrainedLasso(max_iter=0).fit(X, Y)
    with pytest.raises(ValueError, match="radius must be at least 0"):
        ConstrainedLasso(-1).fit(X, Y)


def test_a_chains_weights_are_those_that_predict():
    with pytest.raises(NotFittedError):
        ChainSVM().predict(WORDS)
    model = ChainSVM(l2=0.1, tol=1e-6).fit(WORDS, TAGS)
    assert model.classes_.tolist() == ["high", "low"] and model.gap_ <= 1e-6

    def score(word, path):
        alone = np.sum(model.coef_[path] * word) + model.intercept_[path].sum()
        ends = model.start_[path[0]] + model.end_[path[-1]]
        return alone + ends + model.transition_[path[:-1], path[1:]].sum()

    best = [
        max(
            map(np.array, itertools.product([0, 1], repeat=len(word))), key=lambda y: score(word, y)
        )  # noqa: B023
        for word in WORDS
    ]
    assert np.array_equal(
        np.concatenate(model.predict(WORDS)), model.classes_[np.concatenate(best)]
    )
    right = model.classes_[np.concatenate(best)] == np.concatenate(TAGS)
    assert model.score(WORDS, TAGS) == right.mean() > 0.8
    with pytest.raises(ValueError, match="one label for each position"):
        model.score(WORDS, TAGS[::-1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_pickled_by_the_first_release_open_whole():
    """Each is stored with its input and its predictions. Never replace the file: add the next."""
    stored = pickle.loads(
        (pathlib.Path(__file__).parents[1] / "stored/estimators-1.pickle").read_bytes()
    )
    assert len(stored) == 4
    for model, inputs, predictions in stored:
        for ours, theirs in zip(model.predict(inputs), predictions, strict=True):
            assert np.array_equal(ours, theirs) or np.allclose(ours, theirs)
        assert model.gap_ < 1e-2 and clone(model).get_params().keys() == model.get_params().keys()


def test_fitting_leaves_the_warning_filters_alone(monkeypatch):
    """They are shared by all threads, so even a passing change can outlive a fit."""
    seen, solve = [], base.solve_with

    def watched(*args, **options):
        seen.append(list(warnings.filters))
        return solve(*args, **options)

    monkeypatch.setattr(base, "solve_with", watched)
    before = list(warnings.filters)
    ConstrainedLasso().fit(np.eye(3), np.arange(3.0))
    assert seen == [before]


def test_a_tpu_gets_float32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with base.precision_of(np.float64):
        assert jax.numpy.ones(1).dtype == np.float32
