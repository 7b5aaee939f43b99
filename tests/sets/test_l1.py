"""Weights and signs in the l1 penalty, against Clarabel. The balls are in test_sets."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref

A, B = ref.regression(p=6)
PRICES = np.array([0.3, 0.02, 0.1, 1e-3, 1, 0.05])


def optimum(A, prices, positive):
    parts = np.eye(6) if positive else np.c_[np.eye(6), -np.eye(6)]
    D, k = A @ parts, parts.shape[1]
    costs = prices @ np.abs(parts) - B @ D / len(B)
    return parts @ ref.quadratic_program(D.T @ D / len(B), costs, -np.eye(k), np.zeros(k))


def test_known_answers():
    def solved(targets, domain):
        return fw.solve(fw.Problem(fw.objectives.least_squares(np.eye(2), targets), domain)).x

    assert_allclose(solved([3, 3], fw.sets.L1Penalty(2, [0.25, 1])), [2.5, 1])
    assert_allclose(solved([1, -2], fw.sets.L1Ball(2, 9, positive=True)), [1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("method", [fw.pivoting, fw.corrective, fw.accelerated_gradient])
def test_a_penalty_for_each_entry_matches_clarabel(method, positive):
    domain = fw.sets.L1Penalty(6, PRICES, positive=positive)
    result = fw.solve(method(fw.Problem(fw.objectives.least_squares(A, B), domain)))
    assert_allclose(result.x, optimum(A, PRICES, positive), atol=1e-6)


@pytest.mark.parametrize("radius", [None, 1e3])
@pytest.mark.parametrize("positive", [False, True])
def test_the_duality_gap_bounds_the_error_and_vanishes(positive, radius):
    domain = fw.sets.L1Penalty(6, PRICES, radius, positive=positive)
    problem = fw.Problem(fw.objectives.least_squares(A, B), domain)
    best = optimum(A, PRICES, positive)
    points = best + np.random.default_rng(0).normal(size=(60, 6)) * np.logspace(-9, -1, 60)[:, None]
    points = np.abs(points) if positive else points
    values, gaps = jax.jit(jax.vmap(lambda x: (problem.value(x), problem.gap(x))))(points)
    assert np.all(values - problem.value(best) <= gaps + 1e-12) and gaps[0] < 1e-5


@pytest.mark.parametrize("positive", [False, True])
def test_weights_undo_the_units_of_raw_columns_in_float32(positive):
    units = np.logspace(-3, 6, 6)
    objective = fw.objectives.least_squares(np.float32(A * units), B)
    result = fw.solve(fw.Problem(objective, fw.sets.L1Penalty(6, 0.05 * units, positive=positive)))
    assert_allclose(np.asarray(result.x) * units, optimum(A, np.full(6, 0.05), positive), atol=1e-4)


def test_bad_weights_are_named_or_have_a_status():
    for weights, message in [([1, 0], "must be above 0"), ([1, 2, 3], "has shape")]:
        with pytest.raises(ValueError, match=f"weights {message}"):
            fw.sets.L1Ball(2, 1, weights=weights)
        with pytest.raises(ValueError, match=f"weight {message}"):
            fw.sets.L1Penalty(2, weights)
    with pytest.raises(ValueError, match="positive must be a bool"):
        fw.sets.L1Ball(2, 1, positive="yes")
    objective = fw.objectives.least_squares(pd.DataFrame(A[:, :2], columns=["a", "b"]), B)
    with pytest.raises(ValueError, match="in another order"):
        fw.Problem(objective, fw.sets.L1Penalty(2, pd.Series([1, 2], ["b", "a"])))
    status = jax.jit(
        lambda w: fw.solve(fw.Problem(objective, fw.sets.L1Ball(2, 1, weights=w))).status
    )
    assert status(np.array([1.0, -1])) == int(fw.Status.INVALID_PROBLEM)


@pytest.mark.parametrize(
    "method", [lambda p: p, fw.corrective, fw.pairwise, fw.accelerated_gradient]
)
@pytest.mark.parametrize("radius", [None, 50])
def test_an_infinite_penalty_rules_an_entry_out(method, radius):
    objective = fw.objectives.least_squares(np.eye(3), [6, 3, 3])
    problem = fw.Problem(objective, fw.sets.L1Penalty(3, [1, 1 / 3, np.inf], radius))
    result = fw.solve(method(problem), tol=1e-12)
    assert_allclose([*result.x, result.value], [3, 2, 0, 19 / 6 + 11 / 3], atol=1e-5)
    assert result.x[2] == 0 and not problem.domain.contains([0, 0, 1e-9])


def test_an_entry_that_is_ruled_out_stays_out_of_derivatives():
    def fit(b, weights):
        objective = fw.objectives.least_squares(np.eye(3), b)
        domains = fw.sets.L1Penalty(3, weights), fw.sets.L1Ball(3, 99, weights=weights)
        return [fw.solve(fw.Problem(objective, own)).x for own in domains]

    penalised, inside = jax.jacrev(fit, (0, 1))(np.array([6.0, 3, 3]), np.array([1, 1 / 3, np.inf]))
    kept = np.diag([1.0, 1, 0])
    assert_allclose([*penalised, *inside], [kept, -3 * kept, kept, 0 * kept], atol=1e-8)
