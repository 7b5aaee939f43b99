import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxfw as fw
from benchmarks import conic
from jaxfw.applications import low_rank_model, matrix_completion
from tests import references as ref

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(50, 2)) @ RNG.normal(size=(2, 40))
ROWS, COLUMNS = np.nonzero(RNG.random(TRUTH.shape) < 0.5)
NOISY = TRUTH[ROWS, COLUMNS] + 0.5 * RNG.normal(size=len(ROWS))


def observed(values=NOISY, shape=TRUTH.shape):
    return scipy.sparse.coo_array((values, (ROWS, COLUMNS)), shape)


def dense(model):
    return np.asarray(model.left) * np.asarray(model.singular_values) @ np.asarray(model.right).T


def true_gap(X, radius):
    g = observed(X[ROWS, COLUMNS] - NOISY).toarray()
    return np.sum(g * X) + radius * np.linalg.norm(g, 2)


@pytest.mark.parametrize(
    ("method", "tol"), [(lambda p: p, 1e-8), (fw.pairwise, 1)], ids=["automatic", "pairwise"]
)
def test_the_gap_bounds_that_of_a_full_decomposition(method, tol):
    problem = matrix_completion(observed(), 60)
    early = [ref.quietly(method(problem), tol=0, max_steps=steps) for steps in (0, 2, 12)]
    for result in [*early, fw.solve(method(problem), tol=tol)]:
        model = low_rank_model(problem, result)
        gap = true_gap(X := dense(model), 60)
        assert gap - 1e-10 <= result.gap <= 1.3 * gap + 1e-10
        assert np.linalg.norm(X, "nuc") <= 60 * (1 + 1e-12)
        assert_allclose(model.predict(ROWS, COLUMNS), result.x, atol=1e-12)
        assert_allclose(model.left.T @ model.left, np.eye(model.left.shape[1]), atol=1e-10)


@pytest.mark.usefixtures("on_each_platform")
def test_a_small_problem_agrees_with_clarabel():
    seen, M = np.random.default_rng(1).random((5, 5)) < 0.6, TRUTH[:5, :5]
    problem = matrix_completion(scipy.sparse.coo_array((M[seen], np.nonzero(seen)), (5, 5)), 2)
    rows = np.eye(25)[seen.ravel()]

    def model(x):
        misfit = rows @ x - M[seen]
        return misfit @ misfit / 2, misfit @ rows, rows.T @ rows + 1e-9 * np.eye(25)

    best = conic.minimise(model, conic.nuclear_ball(5, 2), np.zeros(25))
    assert_allclose(fw.solve(problem).value, np.sum((rows @ best - M[seen]) ** 2) / 2, rtol=1e-6)


def test_a_noiseless_matrix_is_recovered():
    problem = matrix_completion(observed(TRUTH[ROWS, COLUMNS]), np.linalg.norm(TRUTH, "nuc"))
    assert_allclose(dense(low_rank_model(problem, fw.solve(problem))), TRUTH, atol=1e-5)


def test_the_rank_grows_and_a_path_keeps_the_factors(tmp_path):
    problem, radii = matrix_completion(observed(), 1), [60.0, 130.0, 135.0]
    fits = fw.path(lambda radius: matrix_completion(observed(), radius), radii, rtol=1e-6)
    last, problem = jax.tree.map(lambda u: u[2], fits), matrix_completion(observed(), 135)
    model, cold = low_rank_model(problem, last), fw.solve(problem, rtol=1e-6)
    assert len(model.singular_values) > 16 and true_gap(dense(model), 135) <= 1e-6 * last.value
    assert ref.quietly(problem, rtol=1e-6, warm_start=last.state).steps <= 1 < cold.steps
    fw.checkpoints.save(tmp_path / "run", cold.state)
    ref.assert_same(fw.checkpoints.restore(tmp_path / "run", problem), cold.state)
    assert_allclose(dense(pickle.loads(pickle.dumps(model))), dense(model))


def test_radii_can_be_batched_in_float32_and_the_value_differentiated():
    def fit(radius):
        problem = matrix_completion(observed(NOISY.astype(np.float32)), radius)
        result = fw.solve(problem)
        return result.value, (
            result.status,
            low_rank_model(*jax.lax.stop_gradient((problem, result))),
        )

    radii = np.array([60, -1], np.float32)
    slopes, (statuses, models) = jax.vmap(jax.grad(fit, has_aux=True))(radii)
    X = dense(jax.tree.map(lambda u: u[0], models))
    assert statuses.tolist() == [0, fw.Status.INVALID_PROBLEM] and X.dtype == np.float32
    penalty = np.linalg.norm(observed(X[ROWS, COLUMNS] - NOISY).toarray(), 2)
    assert_allclose(slopes[0], -penalty, rtol=1e-3)


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, BCOO.from_scipy_sparse]
)
def test_stored_zeros_are_seen_and_empty_rows_predict_zero(form):
    given = scipy.sparse.coo_array(([2, 2, 2, 0], ([0, 0, 2, 2], [0, 1, 0, 1])), (4, 3))
    problem = matrix_completion(form(given), 50)
    model = low_rank_model(problem, fw.solve(problem))
    found = model.predict(np.arange(4)[:, None], np.arange(3))
    assert_allclose(found, given.toarray(), atol=1e-7)
    assert problem.domain.shape == (4,) and not np.any(found[1::2]) and not np.any(found[:, 2])


def test_nothing_has_the_size_of_the_matrix():
    problem = matrix_completion(observed(shape=(30_000, 20_000)), 60)
    compiled = jax.jit(fw.solve).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30_000 * 20_000


def test_bad_input_is_named():
    twice = scipy.sparse.coo_array(([1.0, 2, 3], ([0, 1, 1], [0, 2, 2])))
    cases = {
        r"entry \(1, 2\) more than once": twice,
        "observed has NaN": observed(np.where(ROWS == 3, np.nan, NOISY)),
        "must be a sparse matrix": TRUTH,
        "at least one stored entry": scipy.sparse.csr_array((3, 3)),
        "format dia": scipy.sparse.eye_array(3),
    }
    for message, given in cases.items():
        with pytest.raises(ValueError, match=message):
            matrix_completion(given, 1)
    assert twice.nnz == 3
    problem = matrix_completion(observed(), 60)
    model = low_rank_model(problem, result := fw.solve(problem, tol=1e-8))
    for places, message in {
        (50, 0): "rows has",
        (0, -1): "columns has",
        (0.5, 0): "integers",
    }.items():
        with pytest.raises(ValueError, match=message):
            model.predict(*places)
    assert np.isnan(jax.jit(model.predict)(np.array([-1, 50]), 0)).all()
    with pytest.raises(ValueError, match="at the same radius"):
        low_rank_model(matrix_completion(observed(), 30), result)
    with pytest.raises(ValueError, match="result must be what"):
        low_rank_model(problem, result.x)


@pytest.mark.slow
def test_a_path_of_growing_rank_compiles_nothing_after_its_second_point():
    rng = np.random.default_rng(2)
    seen = scipy.sparse.random_array(
        (150, 120), density=0.4, rng=rng, data_sampler=rng.standard_normal
    )

    def fit(radius, start):
        problem = matrix_completion(seen, radius)
        result = fw.solve(problem, rtol=1e-5, warm_start=start)
        model = low_rank_model(problem, result)
        g = seen.copy()
        g.data = np.asarray(model.predict(*seen.coords)) - seen.data
        gap = g.data @ (g.data + seen.data) + radius * np.linalg.norm(g.toarray(), 2)
        assert gap <= 1e-5 * result.value
        model.predict(np.arange(rank := len(model.singular_values)), 0)
        return result.state, rank

    state, first = fit(20.0, fit(10.0, None)[0])
    with ref.compilations() as compiled:
        last = fit(600.0, state)[1]
    assert first < 16 and last > 48 and not compiled


@pytest.mark.slow
def test_a_matrix_with_no_short_side_has_a_true_gap_and_outgrows_its_first_capacity():
    rng = np.random.default_rng(3)
    seen = scipy.sparse.random_array(
        (260, 200), density=0.1, rng=rng, data_sampler=rng.standard_normal
    )
    problem = matrix_completion(seen, 500)
    for result in ref.quietly(problem, rtol=0, max_steps=0), fw.solve(problem, rtol=1e-4):
        g = seen.tocsr()
        g.data = np.asarray(result.x) - g.data
        gap = g.data @ result.x + 500 * np.linalg.norm(g.toarray(), 2)
        assert gap <= result.gap <= 1.3 * gap
    assert len(low_rank_model(problem, result).singular_values) > 32
