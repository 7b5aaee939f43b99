"""Sets of matrices and round balls, against LAPACK, SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw._numerics.assignment import assign
from tests import references as ref


def on_simplex(values, total):
    level = scipy.optimize.brentq(lambda t: np.maximum(values - t, 0).sum() - total, -99, 99)
    return np.maximum(values - level, 0)


def with_spectrum(values, rows, seed=0):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (rows, len(values)))
    return U * values @ V.T, V * values @ V.T


SPECTRA = {
    "spread": np.linspace(0, 1, 60),
    "tied": np.ones(60),
    "clustered": np.r_[1 - 1e-7 * np.arange(12), np.linspace(0, 0.9, 48)],
    "rank one": np.eye(60)[0],
    "zero": np.zeros(60),
}


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 5e-6), (np.float64, 1e-13)])
@pytest.mark.usefixtures("on_each_platform")
def test_spectral_oracles_find_the_leading_pair_at_any_scale(dtype, error):
    ball, plex = jax.jit(fw.sets.NuclearBall((60, 70), 2).lmo), jax.jit(fw.sets.Spectraplex(60).lmo)
    for values in SPECTRA.values():
        tall, square = with_spectrum(values, 70)
        skew = np.triu(square) - np.triu(square).T
        for scale in (1e-25, 1, 1e20):
            s, t = (
                np.asarray(f((scale * g).astype(dtype)))
                for f, g in [(ball, tall.T), (plex, skew - square)]
            )
            assert s.dtype == t.dtype == dtype
            assert_allclose([np.vdot(s, tall.T) / -2, np.vdot(t, square)], values.max(), atol=error)
            assert np.linalg.norm(s, "nuc") <= 2 + 1e-4 and abs(np.trace(t) - 1) < 1e-5


@pytest.mark.usefixtures("on_each_platform")
def test_an_unfinished_oracle_still_bounds_the_gap():
    """The top of this spectrum is too crowded for the iteration to resolve."""
    values = 1 - np.linspace(0, 1, 500) ** 3
    tall, square = with_spectrum(values, 500)
    cases = [(fw.sets.NuclearBall((500, 500), 1), tall), (fw.sets.Spectraplex(500), -square)]
    for domain, g in cases:
        atom, error = jax.jit(domain.oracle)(g)
        reached = -domain.score(atom, g)
        assert reached < 1 - 1e-12 and 1 <= reached + error < 1.01
        problem = fw.Problem(fw.objectives.smooth(lambda x, g: (x * g).sum(), g), domain)
        assert not ref.quietly(fw.frank_wolfe(problem), tol=1e-12, max_steps=2).converged


def test_the_nearest_matrices_have_thresholded_spectra():
    target = np.random.default_rng(0).normal(size=(7, 7))
    U, singular, Vt = np.linalg.svd(target[:, :5], full_matrices=False)
    problem = ref.nearest(target[:, :5], fw.sets.NuclearBall((7, 5), 3))
    result = fw.solve(problem, tol=1e-8)
    assert_allclose(result.x, U * on_simplex(singular, 3) @ Vt, atol=2e-4)
    assert problem.domain.contains(result.x) and not problem.domain.contains(1.001 * result.x)
    assert (
        "lapack"
        not in jax.jit(fw.solve).trace(problem).lower(lowering_platforms=("cpu",)).as_text()
    )

    values, V = np.linalg.eigh((target + target.T) / 2)
    domain = fw.sets.Spectraplex(7, trace=2)
    x = fw.solve(ref.nearest(target, domain), tol=1e-8).x
    assert_allclose(x, V * on_simplex(values, 2) @ V.T, atol=2e-4)
    assert domain.contains(x) and not domain.contains(np.diag([3.0, -1, 0, 0, 0, 0, 0]))


@pytest.mark.parametrize("n", [1, 2, 17])
def test_assignments_match_scipy_and_their_potentials_prove_it(n):
    rng = np.random.default_rng(n)
    costs = np.vstack([rng.normal(size=(20, n, n)), rng.integers(0, 3, (20, n, n))])
    rows, of_rows, of_columns = map(np.asarray, jax.jit(jax.vmap(assign))(costs))
    for cost, own, u, v in zip(costs, rows, of_rows, of_columns, strict=True):
        least = cost[scipy.optimize.linear_sum_assignment(cost)].sum()
        assert sorted(own) == list(range(n))
        assert_allclose([cost[own, range(n)].sum(), u.sum() + v.sum()], least, atol=1e-12)
        assert (u[:, None] + v <= cost + 1e-12).all()
    assert sorted(assign(np.full((n, n), np.nan))[0].tolist()) == list(range(n))


@pytest.mark.parametrize("method", [lambda problem: problem, fw.corrective], ids=["faces", "atoms"])
def test_the_nearest_doubly_stochastic_matrix(method):
    target, eye, ones = np.random.default_rng(0).normal(size=(6, 6)) / 2, np.eye(6), np.ones(6)
    sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])[1:]
    expected = ref.quadratic_program(
        np.eye(36), -target.ravel(), -np.eye(36), np.zeros(36), sums, np.ones(11)
    )
    domain = fw.sets.Birkhoff(6)
    x = fw.solve(method(ref.nearest(target, domain)), tol=1e-12).x
    assert_allclose(x.ravel(), expected, atol=2e-6)
    assert domain.contains(x) and not domain.contains(np.roll(x, 1))


@pytest.mark.parametrize("p", [1.01, 1.5, 4, 60])
def test_an_lp_oracle_makes_holders_inequality_tight(p):
    g, ball = np.array([3, 0, -1, 2.5]), fw.sets.LpBall(4, p, 2)
    for scale in (1e-200, 1, 1e200):
        s = np.asarray(ball.lmo(scale * g))
        assert_allclose([np.linalg.norm(s, p), -g @ s], [2, 2 * np.linalg.norm(g, p / (p - 1))])
    assert ball.contains(s) and not ball.contains(1.001 * s) and not ball.lmo(0 * g).any()


@pytest.mark.parametrize("method", [fw.corrective, fw.accelerated_gradient])
def test_the_group_ball_shrinks_whole_groups(method):
    target = np.random.default_rng(0).normal(size=(5, 3))
    norms = np.linalg.norm(target, axis=1, keepdims=True)
    domain = fw.sets.GroupL1Ball(np.repeat(list("abcde"), 3).reshape(5, 3), 1.5)
    x = fw.solve(method(ref.nearest(target, domain)), tol=1e-12).x
    expected = target * on_simplex(norms, 1.5) / norms
    assert_allclose(x, expected, atol=2e-6)
    assert np.array_equal(x == 0, expected == 0)


SQUARE = np.ones((3, 3), np.float32)
OTHERS = {
    "nuclear": lambda: ref.nearest(SQUARE, fw.sets.NuclearBall((3, 3), 1)),
    "spectraplex": lambda: ref.nearest(SQUARE, fw.sets.Spectraplex(3)),
    "birkhoff": lambda: ref.nearest(SQUARE, fw.sets.Birkhoff(3)),
    "product": lambda: fw.Problem(
        lambda x: sum(u.sum() ** 2 for u in x),
        [
            fw.sets.LpBall(3, 3, 1),
            fw.sets.KSparse(3, 2, 1),
            fw.sets.GroupL1Ball([0, 0, 1], 1),
            fw.sets.Ordered(3, 0, 1),
            fw.sets.ConvexHull(SQUARE),
        ],
    ),
    "low rank": lambda: ref.nearest(np.ones((70, 70), np.float32), fw.sets.Spectraplex(70)),
    "completion": lambda: fw.applications.matrix_completion(scipy.sparse.csr_array(SQUARE), 1),
    "traffic": lambda: fw.applications.traffic_assignment([0, 1, 2], [1, 2, 0], 1, 1, SQUARE),
    "fleet": lambda: fw.applications.ev_charging(SQUARE[0], SQUARE, SQUARE[0] / 4),
    "chain": lambda: fw.applications.chain_svm([SQUARE], [[0, 1, 0]], 0.1),
    "fused": lambda: fw.applications.graph_fused_lasso(SQUARE, SQUARE, 1, 1, graph=SQUARE),
}


@pytest.mark.parametrize("name", OTHERS)
def test_sets_and_applications_lower_for_accelerators(name):
    with jax.enable_x64(False):
        problem = OTHERS[name]()
    ref.assert_lowers_for_accelerators(lambda problem: fw.solve(problem).gap, problem)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.usefixtures("on_each_platform")
def test_a_projection_on_birkhoff_is_at_an_obtuse_angle_to_every_permutation(dtype, error):
    rng, domain = np.random.default_rng(0), fw.sets.Birkhoff(12)
    scattered = rng.normal(size=(24, 12, 12)) * np.logspace(-3, 5, 24)[:, None, None]
    points = np.concatenate([scattered, rng.integers(0, 2, (8, 12, 12)), np.zeros((1, 12, 12))])
    nearest = jax.jit(jax.vmap(domain.project))(points.astype(dtype))
    for x, y in zip(points, np.float64(nearest), strict=True):
        assert y.min() >= 0
        assert_allclose([y.sum(axis=0), y.sum(axis=1)], 1, atol=error)
        least = (y - x)[scipy.optimize.linear_sum_assignment(y - x)].sum()
        assert np.sum((y - x) * y) - least <= 12 * error * (1 + np.abs(x).max())
