"""Pivots against Clarabel, on the quadratics that trouble active-set methods."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref

N = 56  # More entries than any but the largest basis has room for.
CAPS = np.where(np.arange(N) % 7, 0.125, 0)
SETS = {
    "simplex": (fw.sets.Simplex(N, 2), np.zeros(N), np.full(N, 2), 2),
    "capped": (fw.sets.CappedSimplex(CAPS, 1), np.zeros(N), CAPS, 1),
    "box": (fw.sets.Box(-CAPS, 2 * CAPS), -CAPS, 2 * CAPS, None),
}


def quadratics():
    """From linear to dense answers: singular, duplicated, badly scaled, and with tied costs."""
    rng = np.random.default_rng(0)
    for rank in (0, 1, 5, 30, 200):
        for size in (1e-3, 1, 30):
            F = rng.normal(size=(rank, N))
            yield F.T @ F, size * rng.normal(size=N)
            F[:, ::2] = F[:, 1::2]
            yield F.T @ F, size * rng.integers(-1, 2, N)
            F *= np.logspace(-2, 2, N)
            yield F.T @ F, size * rng.normal(size=N)


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "lower", "upper", "total"), SETS.values(), ids=SETS)
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_a_batch_matches_clarabel(domain, lower, upper, total, dtype, share):
    def solved(Q, c):
        return fw.solve(fw.pivoting(fw.Problem(fw.objectives.quadratic(Q, c), domain)))

    Qs, cs = (np.array(u, dtype) for u in zip(*quadratics(), strict=True))
    results = jax.vmap(solved)(Qs, cs)
    sums = () if total is None else (np.ones((1, N)), [total])
    assert np.isin(results.status, [fw.Status.CONVERGED, fw.Status.STALLED]).all()
    for i, (Q, c, x) in enumerate(zip(*(np.float64(u) for u in (Qs, cs, results.x)), strict=True)):
        assert (lower <= x).all() and (x <= upper).all()
        assert total is None or abs(x.sum() - total) < 100 * np.finfo(dtype).eps
        Q = Q + 1e-12 * np.eye(N) * np.abs(Q).max()
        best = ref.quadratic_program(Q, c, ref.l1_vertices(N, 1), np.r_[upper, -lower], *sums)
        excess = (x - best) @ (Q @ (x + best) / 2 + c)
        noise = np.finfo(dtype).eps * np.abs(x) @ np.abs(Q) @ (upper - lower)
        assert excess <= share * float(results.state.scale[i]) + noise + 1e-10
        assert results.converged[i] or float(results.gap[i]) <= 16 * noise


def test_an_indefinite_quadratic_descends_to_a_stationary_point():
    Q = np.random.default_rng(1).normal(size=(12, 12))
    problem = fw.Problem(fw.objectives.quadratic(Q, np.zeros(12)), fw.sets.Box(-np.ones(12), 2))
    result = fw.solve(fw.pivoting(problem), x0=np.full(12, 0.1))
    x = np.asarray(result.x)
    assert_allclose(np.clip(x - (Q + Q.T) @ x / 2, -1, 2), x, atol=1e-9)
    assert result.value < problem.value(np.full(12, 0.1))


def test_other_sets_are_refused():
    with pytest.raises(ValueError, match="kind L2Ball. Use fw.corrective"):
        fw.pivoting(ref.nearest([1.0], fw.sets.L2Ball(1, 1)))


@pytest.mark.parametrize("domain", [fw.sets.L1Ball(8, 1), fw.sets.CappedSimplex(np.ones(8), 1.5)])
def test_the_last_digits_do_not_depend_on_the_rounding_of_the_sum(domain):
    for seed in range(30):
        A, b = ref.regression(seed)
        problem = fw.Problem(fw.objectives.logistic(A, b > 0, l2=0.05), domain)
        assert fw.solve(fw.pivoting(problem), tol=2e-15).converged


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_a_wide_matrix_takes_newton_steps_on_the_columns_it_needs(loss):
    """The face outgrows the first capacity."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(1, 1, size=(20, 80)), rng.normal(size=20) > 0
    objective = getattr(fw.objectives, loss)(A, b, l2=3.0, intercept=True)
    problem = fw.Problem(objective, fw.sets.Simplex(80))
    result = fw.solve(problem, tol=1e-12)
    assert repr(fw.choose_method(problem)) == "pivoting(problem)"
    assert np.count_nonzero(result.x) > 24 and result.steps <= (1 if "squares" in loss else 5)
    z = A @ np.asarray(result.x) + float(result.intercept)
    g = ((z if "squares" in loss else 1 / (1 + np.exp(-z))) - b) @ A / 20 + 3 * np.asarray(result.x)
    assert g @ np.asarray(result.x) - g.min() <= 1e-9


def long_quadratic():
    """It has enough entries that a CPU reads only the rows of Q that x uses."""
    rng = np.random.default_rng(3)
    F = rng.normal(size=(200, 120))
    return F.T @ F / 200, rng.normal(size=120)


def on_simplex(Q, c):
    return fw.pivoting(fw.Problem(fw.objectives.quadratic(Q, c), fw.sets.Simplex(len(c))))


def test_sparse_and_dense_answers_of_a_long_quadratic_have_their_true_value_and_gap():
    Q, c = long_quadratic()
    costs, n = np.outer([0, 0.1, 1e3], c), len(c)
    results = jax.vmap(lambda c: fw.solve(on_simplex(Q, c), tol=1e-10))(costs)
    assert results.converged.all()
    assert np.count_nonzero(results.x[0]) > n / 2 and np.count_nonzero(results.x[2]) == 1
    for c, x, value, gap in zip(costs, results.x, results.value, results.gap, strict=True):
        best = ref.quadratic_program(Q, c, -np.eye(n), np.zeros(n), np.ones((1, n)), [1])
        assert_allclose(x, best, atol=1e-5)
        assert_allclose(value, x @ (Q @ x / 2 + c), 1e-12)
        assert_allclose(gap, (Q @ x + c) @ x - np.min(Q @ x + c), atol=1e-11)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_step_does_not_hide_a_bad_entry_in_a_row_that_x_does_not_use(bad):
    Q, c = long_quadratic()
    Q[70, 80], c[[70, 80]] = bad, 1e3

    @jax.jit
    def stepped(Q):
        solver = on_simplex(Q, c)
        return fw.solve(solver).status, solver.step(solver.init(), jax.random.key(0)).local.gap

    status, gap = stepped(Q)
    assert status == fw.Status.NON_FINITE and not np.isfinite(gap)
