"""Weights, signs, warm starts and cross-validation in the linear estimators."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import sklearn
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes, load_iris
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_validate

from jaxfw.estimators import (
    ConstrainedLasso,
    ConstrainedLassoCV,
    ConstrainedLogisticRegression,
    ConstrainedLogisticRegressionCV,
    radii,
)
from tests import references as ref

X, Y = ref.regression(n=60)
WEIGHTS = np.random.default_rng(1).integers(0, 4, 60)
NOISY = Y + np.random.default_rng(2).normal(size=60) > 0.8


def test_weights_and_signs_match_scikit_learn():
    peer = Lasso(0.05, positive=True, tol=1e-14).fit(X, Y, WEIGHTS)
    model = ConstrainedLasso(peer.coef_.sum(), positive=True).fit(X, Y, WEIGHTS)
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-8)
    # scikit-learn 1.10 replaces C with alpha.
    unpenalised = {"alpha": 0} if "alpha" in LogisticRegression().get_params() else {"C": np.inf}
    for given in ("balanced", {True: 3}):
        peer = LogisticRegression(**unpenalised, class_weight=given, solver="newton-cg", tol=1e-12)
        model = ConstrainedLogisticRegression(100, class_weight=given).fit(X, NOISY, WEIGHTS)
        assert_allclose(model.coef_, peer.fit(X, NOISY, WEIGHTS).coef_, atol=1e-6)


def test_balanced_classes_have_no_intercept():
    model = ConstrainedLogisticRegression(class_weight="balanced")
    assert_allclose(model.fit(np.zeros((4, 1)), [0, 0, 0, 1]).intercept_, 0, atol=1e-12)


def test_a_warm_start_saves_steps_and_survives_other_options():
    model = ConstrainedLogisticRegression(4, warm_start=True)
    assert model.fit(X, NOISY).n_iter_ > 2 >= model.fit(X, NOISY).n_iter_
    model.set_params(radius=0.5, positive=True)
    cold = sklearn.clone(model).fit(X, NOISY)
    assert_allclose(model.fit(X, NOISY).coef_, cold.coef_, atol=1e-8)


def test_data_of_about_one_size_compiles_once():
    X, y = load_diabetes(return_X_y=True)
    ConstrainedLasso(10).fit(X[:300], y[:300])
    with ref.compilations() as seen:
        GridSearchCV(ConstrainedLasso(), {"radius": [100, 2000]}).fit(X, y)
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "plain", "data", "scoring"),
    [
        (ConstrainedLassoCV(), ConstrainedLasso(), (X, Y), "neg_mean_squared_error"),
        (
            ConstrainedLassoCV(cv=ShuffleSplit(3, random_state=0), positive=True, l2=0.1),
            ConstrainedLasso(positive=True, l2=0.1),
            (scipy.sparse.csr_array(X), np.c_[Y, -Y]),
            "neg_mean_squared_error",
        ),
        (
            ConstrainedLassoCV(),
            ConstrainedLasso(),
            [u + 1e4 for u in ref.regression(n=40_000)],
            "neg_mean_squared_error",
        ),
        (
            ConstrainedLogisticRegressionCV(class_weight="balanced"),
            ConstrainedLogisticRegression(class_weight="balanced"),
            (X, NOISY),
            "neg_log_loss",
        ),
        (
            ConstrainedLogisticRegressionCV(),
            ConstrainedLogisticRegression(),
            load_iris(return_X_y=True),
            "neg_log_loss",
        ),
    ],
    ids=["lasso", "sparse targets", "tall", "balanced", "iris"],
)
def test_cross_validation_agrees_with_a_grid_search(search, plain, data, scoring):
    radii, weights = [4.0, 0.3, 1.0, 2.05], np.resize(WEIGHTS + 1, len(data[1]))
    search.set_params(radii=radii).fit(*data, weights)
    peer = GridSearchCV(plain, {"radius": radii}, scoring=scoring, cv=search.cv)
    peer.fit(*data, sample_weight=weights)
    scores = [peer.cv_results_[f"split{fold}_test_score"] for fold in range(peer.n_splits_)]
    assert_allclose(search.loss_path_, -np.transpose(scores), 1e-6)
    # Radii that do not bind give one fit, and only rounding picks among them.
    is_best = np.isclose(peer.cv_results_["mean_test_score"], peer.best_score_, rtol=1e-13, atol=0)
    assert search.radius_ in np.compress(is_best, radii)
    assert_allclose(search.coef_, peer.best_estimator_.coef_, atol=1e-6)
    assert_allclose(search.intercept_, peer.best_estimator_.intercept_, 1e-6, 1e-6)


def test_the_default_grid_ends_where_the_constraint_stops_binding():
    raw = X * np.logspace(3, -3, 8)
    model = ConstrainedLassoCV().fit(raw, Y)
    assert model.loss_path_.shape == (100, 5) and np.all(np.diff(model.radii_) > 0)
    assert_allclose(model.radii_[-1], np.abs(LinearRegression(tol=1e-14).fit(raw, Y).coef_).sum())
    assert np.count_nonzero(model.coef_[:3]) == 3 and model.score(raw, Y) > 0.9
    assert not ConstrainedLassoCV().fit(X, np.ones(60)).coef_.any()


def test_noise_gets_the_empty_model():
    """The two halves slope opposite ways, so whatever one fold learns is wrong on the other."""
    noise = np.where(np.arange(60) < 30, X[:, 0], -X[:, 0])
    model = ConstrainedLassoCV(cv=2).fit(X, noise)
    empty = cross_validate(DummyRegressor(), X, noise, cv=2, scoring="neg_mean_squared_error")
    assert_allclose(model.loss_path_[0], -empty["test_score"])
    assert model.radius_ == 0 and not model.coef_.any()


def test_radii_that_end_too_soon_are_not_passed_over(monkeypatch):
    monkeypatch.setattr(radii, "_TALL", 0.5)
    with pytest.warns(ConvergenceWarning, match="still falls at the last radius"):
        ConstrainedLassoCV().fit(X, Y)


def test_groups_are_asked_for_as_the_splitter_does():
    groups = np.arange(60) % 7
    with sklearn.config_context(enable_metadata_routing=True):
        for cv, own in (GroupKFold(2), groups[30:]), (KFold(2), None):
            model, outer = (
                ConstrainedLassoCV([0.5, 2], cv),
                KFold(2) if own is not None else GroupKFold(2),
            )
            fits = cross_validate(
                model,
                X,
                Y,
                cv=outer,
                params={"groups": groups},
                return_estimator=True,
                return_indices=True,
            )
            rows = fits["indices"]["train"][0]
            direct = sklearn.clone(model).fit(X[rows], Y[rows], groups=own)
            assert_allclose(fits["estimator"][0].loss_path_, direct.loss_path_)


def test_metadata_is_routed():
    groups = np.arange(60) % 7
    with sklearn.config_context(enable_metadata_routing=True):
        model = ConstrainedLassoCV([0.5, 2], GroupKFold(2)).set_score_request(sample_weight=False)
        model.set_fit_request(sample_weight=True, groups=True)
        given = {"sample_weight": WEIGHTS, "groups": groups}
        fits = cross_validate(model, X, Y, cv=KFold(2), params=given, return_estimator=True)
    direct = sklearn.clone(model).fit(X[30:], Y[30:], WEIGHTS[30:], groups[30:])
    assert_allclose(fits["estimator"][0].loss_path_, direct.loss_path_)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, -WEIGHTS, "sample_weight has negative"),
        ({}, WEIGHTS[:5], "sample_weight has shape"),
        ({}, np.arange(60) < 30, "sample_weight and class_weight must leave"),
        ({"class_weight": {7: 1}}, None, "class_weight names"),
        ({"class_weight": {True: -1}}, None, "class_weight has negative"),
        ({"class_weight": "even"}, None, "class_weight must be"),
        ({"cv": KFold(2)}, None, "Fold 0 of cv trains on one class"),
        ({"radii": [1, -1]}, None, "radii must be"),
        ({"radii": 0}, None, "radii must be"),
        ({"n_jobs": 0}, None, "n_jobs must be"),
        ({"progress": "yes"}, None, "progress must be"),
        (
            {"one_standard_error": True, "cv": [(np.arange(50), np.arange(50, 60))]},
            None,
            "needs at least two folds",
        ),
    ],
)
def test_bad_input_is_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLogisticRegressionCV(**options).fit(X, np.arange(60) >= 30, weights)


def test_rough_folds_choose_as_accurate_ones_do_on_any_number_of_threads(capsys):
    wide = np.random.default_rng(3).normal(size=(60, 8))
    for kind, y in (ConstrainedLassoCV, Y + wide[:, 0]), (ConstrainedLogisticRegressionCV, NOISY):
        rough, threaded = kind().fit(X, y), kind(n_jobs=2, progress=True).fit(X, y)
        exact = kind(rough.radii_).fit(X, y)
        means = exact.loss_path_.mean(axis=1)
        assert_allclose(rough.loss_path_.mean(axis=1), means, rtol=0.01)
        assert means[rough.radii_ == rough.radius_] <= (1 + 1e-3) * means.min()
        assert_allclose(rough.coef_, kind([rough.radius_]).fit(X, y).coef_, atol=1e-6)
        assert_allclose(threaded.loss_path_, rough.loss_path_, rtol=1e-12)
        assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("given", [100, [4.0, 0.3, 1.0, 2.05, 1.8, 1.5]], ids=["count", "list"])
def test_the_one_standard_error_rule_takes_the_smallest_radius_that_is_as_good(given):
    y = Y + np.random.default_rng(3).normal(size=60)
    model = ConstrainedLassoCV(given, one_standard_error=True).fit(X, y)
    means = model.loss_path_.mean(axis=1)
    limit = means.min() + scipy.stats.sem(model.loss_path_[means.argmin()])
    assert model.radius_ == model.radii_[means <= limit].min() < model.radii_[means.argmin()]
    assert_allclose(model.coef_, ConstrainedLasso(model.radius_).fit(X, y).coef_, atol=1e-6)


@pytest.mark.parametrize("jobs", [None, 2])
def test_each_fold_that_does_not_converge_warns(jobs):
    with pytest.warns(ConvergenceWarning) as caught:
        ConstrainedLogisticRegressionCV([0.5, 20], 2, max_iter=1, n_jobs=jobs).fit(X, NOISY)
    for fold in range(2):
        assert sum(f"fold {fold} did not converge" in str(own.message) for own in caught) == 1
