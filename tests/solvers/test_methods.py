"""The deterministic methods against known answers and transcriptions of the papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref

WITH_ATOMS = [fw.away_step, fw.pairwise, fw.blended_pairwise, fw.corrective]
EXACT = fw.step_sizes.LineSearch()


def test_the_gap_belongs_to_the_last_iterate():
    solver = fw.frank_wolfe(ref.nearest(ref.P_TARGET), step_size=EXACT)
    result = ref.quietly(solver, x0=[0, 0, 1], max_steps=1)
    assert_allclose(result.x, [0.95, 0, 0.05])
    assert_allclose(result.gap, 0.85)


def test_a_pairwise_step_moves_weight_between_two_atoms():
    solver = fw.pairwise(ref.nearest([0.4, 0.4, 0.2]), step_size=EXACT)
    assert_allclose(solver.step(solver.init([0.5, 0.3, 0.2])).x, [0.4, 0.4, 0.2])


@pytest.mark.parametrize("method", WITH_ATOMS)
def test_a_step_past_its_cap_drops_the_atom(method):
    solver = method(ref.nearest([2.0, -1.0]))
    state = solver.step(solver.init([0.9, 0.1]))
    assert state.x.tolist() == [1, 0]
    assert state.active.mask.tolist() == [True, False]


@pytest.mark.parametrize("method", [fw.frank_wolfe, *WITH_ATOMS])
def test_steps_from_an_optimum_stay_there(method):
    for state in ref.iterates(method(ref.nearest(ref.P_TARGET)), 10, ref.P_ANSWER):
        assert_allclose(state.x, ref.P_ANSWER, atol=1e-15)


def transcription(A, b, vertices, steps, pairwise):
    """Goldfarb, Iyengar and Zhou's Algorithms 2 to 4, with exact gradients."""
    L = 1.2 * np.linalg.norm(A, 2) ** 2 / len(b)
    mu = np.eye(len(vertices))[0]
    for _ in range(steps):
        x = mu @ vertices
        g = A.T @ (A @ x - b) / len(b)
        p, u = np.argmin(vertices @ g), np.argmax(np.where(mu > 0, vertices @ g, -np.inf))
        unit = np.eye(len(mu))
        if pairwise:
            change, cap = unit[p] - unit[u], mu[u]
        elif g @ (vertices[p] + vertices[u] - 2 * x) <= 0:
            change, cap = unit[p] - mu, 1
        else:
            change, cap = mu - unit[u], mu[u] / (1 - mu[u])
        d = change @ vertices
        mu = mu + min(-g @ d / (L * d @ d), cap) * change
        mu[mu < 1e-15] = 0
        yield L, mu @ vertices


@pytest.mark.parametrize("method", [fw.away_step, fw.pairwise])
def test_iterates_equal_the_papers(method):
    A, b = ref.regression(p=5)
    vertices = np.random.default_rng(1).normal(size=(12, 5))
    constants, expected = zip(
        *transcription(A, b, vertices, 60, method is fw.pairwise), strict=True
    )
    problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.ConvexHull(vertices))
    solver = method(problem, step_size=fw.step_sizes.ShortStep(constants[0]))
    assert_allclose([s.x for s in ref.iterates(solver, 60)[1:]], expected, atol=1e-11)


def test_away_and_pairwise_steps_are_linear_where_plain_steps_are_not():
    target = np.array([0.5, 0.4, 0.3, -0.2, -0.4])
    answer = np.maximum(target - 0.2 / 3, 0)

    def errors(method):
        states = ref.iterates(method(ref.nearest(target)), 400, np.full(5, 0.2))
        return [np.abs(states[t].x - answer).max() for t in (20, 40, 200, 400)]

    plain = errors(fw.frank_wolfe)
    assert plain[3] > 1e-4 and plain[3] > plain[2] / 4
    for method in (fw.away_step, fw.pairwise, fw.blended_pairwise):
        fast = errors(method)
        assert fast[1] < max(1e-3 * fast[0], 1e-15) and fast[2] < 1e-15


@pytest.mark.parametrize("method", [fw.pairwise, fw.corrective])
def test_non_convex_objectives_reach_a_stationary_point(method):
    rng = np.random.default_rng(0)
    Q, c = rng.normal(size=(2, 6, 6))[0], rng.normal(size=6)

    def wavy(x):
        return x @ Q @ x + c @ x + jnp.sum(jnp.cos(5 * x))

    result = fw.solve(method(fw.Problem(wavy, fw.sets.Box(-np.ones(6), 1))), tol=1e-9)
    x = np.asarray(result.x)
    g = (Q + Q.T) @ x + c - 5 * np.sin(5 * x)
    assert g @ x + np.abs(g).sum() < 2e-9
    assert result.value < wavy(np.zeros(6))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", [fw.corrective, fw.pivoting])
def test_newton_steps_do_not_mind_conditioning(method, seed):
    """Correlated columns, scales from 1e-2 to 1e2, and more columns than rows."""
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(30, 1)) + 0.01 * rng.normal(size=(30, 60))) * np.logspace(-2, 2, 60)
    b, radius = rng.normal(size=30), 10.0 ** (seed - 2)
    result = fw.solve(
        method(fw.Problem(fw.objectives.least_squares(A, b), fw.sets.L1Ball(60, radius)))
    )
    x = np.asarray(result.x)
    g = A.T @ (A @ x - b) / 30
    assert g @ x + radius * np.abs(g).max() <= 1.1 * result.tolerance
    assert result.steps <= 20


def test_corrective_takes_as_few_atoms_as_asked():
    solver = fw.corrective(ref.nearest(np.full(10, 0.1)), atoms_per_round=2)
    assert [np.count_nonzero(s.x) for s in ref.iterates(solver, 3)] == [1, 3, 5, 7]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_support_beyond_the_working_set_is_still_certified(form):
    A, b = ref.regression(n=60, p=20)
    problem = fw.Problem(fw.objectives.least_squares(form(A), b), fw.sets.L1Ball(20, 2.6))
    result = fw.solve(fw.corrective(problem, capacity=6), tol=1e-9)
    expected = ref.minimum_on_hull(A.T @ A, -A.T @ b, ref.l1_vertices(20, 2.6))
    assert np.count_nonzero(result.x) > 6
    assert_allclose(result.x, expected, atol=1e-6)


def test_a_support_that_settles_just_within_the_capacity_is_not_handed_over():
    target = np.r_[np.linspace(1, 2, 287), np.zeros(113)]
    objective = fw.objectives.least_squares(np.eye(400), target)
    start = np.r_[target[:-114], np.zeros(114)]
    problem = fw.Problem(objective, fw.sets.L1Ball(400, target.sum()))
    result = ref.quietly(problem, x0=start, max_steps=1)
    assert result.state.atom_count < result.state.capacity
    assert_allclose(result.x, target, atol=1e-2)


def test_a_nan_in_a_traced_quadratic_is_noticed_at_the_origin():
    def status(Q):
        problem = fw.Problem(fw.objectives.quadratic(Q, np.zeros(2)), fw.sets.L1Ball(2, 1))
        return fw.solve(problem).status

    assert jax.jit(status)(np.diag([1, np.nan])) == fw.Status.NON_FINITE


def test_a_linear_objective_ends_on_its_vertex():
    result = fw.solve(fw.Problem(lambda x: x @ jnp.array([3.0, 1.0, 2.0]), fw.sets.Simplex(3)))
    assert result.x.tolist() == [0, 1, 0] and result.gap == 0


def test_a_barrier_is_never_crossed():
    weights = np.array([0.7, 0.2, 0.1])
    problem = fw.Problem(lambda x: -weights @ jnp.log(x), fw.sets.Simplex(3))
    assert ref.quietly(problem, x0=[1, 0, 0]).status == fw.Status.NON_FINITE
    for method in (fw.pairwise, fw.corrective):
        assert_allclose(fw.solve(method(problem), x0=[0.01, 0.01, 0.98]).x, weights, atol=1e-6)


def test_every_method_lowers_without_a_host_callback():
    problem = ref.nearest(ref.P_TARGET)
    for method in (fw.frank_wolfe, *WITH_ATOMS):
        assert "callback" not in jax.jit(fw.solve).lower(method(problem)).as_text()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("spread", "steps"), [(0, range(4, 400)), (2.5, range(401, 440))])
def test_a_large_support_goes_to_accelerated_steps_and_back_if_ill_conditioned(spread, steps):
    A, b = ref.regression(n=700, p=350)
    if spread:  # Along no axis, so that no scaling of the columns mends it.
        A = A * np.logspace(0, -spread, 350) @ np.linalg.qr(A[:350])[0]
    expected = np.linalg.lstsq(A, b)[0]
    ball = fw.sets.L1Ball(350, 2 * np.abs(expected).sum())
    problem = fw.Problem(fw.objectives.least_squares(A, b), ball)
    assert_allclose(fw.solve(problem, tol=1e-9).x, expected, atol=1e-6)
    result = fw.solve(problem, np.zeros(350), tol=1e-9)  # With a start there is no opening.
    assert_allclose(result.x, expected, atol=1e-6)
    assert int(result.steps) in steps
    halfway = ref.quietly(problem, np.zeros(350), tol=1e-9, max_steps=16).state
    ref.assert_same(fw.solve(problem, tol=1e-9, state=halfway).x, result.x)


def test_one_accelerated_step_finds_the_nearest_point():
    target = np.array([3.0, -4.0])
    problem = fw.Problem(lambda x: 7 * jnp.sum((x - target) ** 2), fw.sets.L2Ball(2, 9.0))
    result = fw.solve(fw.accelerated_gradient(problem), tol=1e-7)
    assert result.steps == 1
    assert_allclose(result.x, target, atol=1e-9)


def test_corrective_instances_under_vmap_take_turns():
    """In step, each would pay for the largest support and the longest search."""

    def solved(target):
        return fw.solve(fw.corrective(ref.nearest(target)), tol=1e-9).x

    targets = np.array([ref.P_TARGET, ref.P_TARGET[::-1]] * 20)
    batched = jax.jit(jax.vmap(solved)).lower(targets)
    assert "40x3x3x" not in batched.as_text()  # No stack of Hessians.
    assert_allclose(batched.compile()(targets)[:2], [ref.P_ANSWER, ref.P_ANSWER[::-1]], atol=1e-8)
