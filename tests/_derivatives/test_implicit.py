"""Derivatives of a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref

RNG = np.random.default_rng(0)
A, B = ref.regression(n=30, p=6)
POINTS, NORMALS = RNG.normal(size=(2, 9, 6))
GROUPS, EYE = [0, 0, 1, 1, 2, 2], np.eye(6)
P_JACOBIAN = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]

# Each set as a function of its numbers, and those numbers.
SETS = {
    "simplex": (lambda t: fw.sets.Simplex(6, t), 1.3),
    "l1": (lambda r: fw.sets.L1Ball(6, r), 1.1),
    "penalty": (lambda w: fw.sets.L1Penalty(6, w, radius=50), 0.1),
    "weighted l1": (lambda c: fw.sets.L1Ball(6, c[0], weights=c[1]), (1.1, np.linspace(0.5, 2, 6))),
    "positive l1": (lambda r: fw.sets.L1Ball(6, r, positive=True), 9.0),
    "penalties": (lambda w: fw.sets.L1Penalty(6, w, 50, positive=True), np.linspace(0.02, 0.2, 6)),
    "l2": (lambda r: fw.sets.L2Ball(6, r), 0.7),
    "lp": (lambda r: fw.sets.LpBall(6, 3, r), 0.6),
    "box": (lambda b: fw.sets.Box(*b), (np.full(6, -0.3), np.linspace(0.5, 1, 6))),
    "capped": (lambda c: fw.sets.CappedSimplex(*c), (np.linspace(0.5, 1, 6), 1.2)),
    "ordered": (lambda b: fw.sets.Ordered(6, *b), (0.15, 0.9)),
    "k-sparse": (lambda r: fw.sets.KSparse(6, 2, r), 0.6),
    "l1,inf": (lambda r: fw.sets.L1InfBall(GROUPS, r), 0.9),
    "group l1": (lambda r: fw.sets.GroupL1Ball(GROUPS, r), 1.1),
    "hull": (fw.sets.ConvexHull, POINTS),
    "polytope": (
        lambda c: fw.sets.Polytope(jnp.vstack([c[0], EYE, -EYE]), c[1], np.ones((1, 6)), c[2]),
        (NORMALS, np.linspace(0.3, 0.9, 21), np.array([0.2])),
    ),
    "stack": (lambda t: fw.sets.stack(jax.vmap(lambda u: fw.sets.Simplex(2, u))(t), 1), np.ones(3)),
    "product": (lambda r: [fw.sets.L2Ball(2, r[0]), fw.sets.L1Ball(4, r[1])], (0.8, 0.3)),
    "free": (lambda r: [fw.sets.Free(2), fw.sets.L1Ball(4, r)], 0.3),
}


def loss(x, b):
    residual = A @ ravel_pytree(x)[0] - b
    return jnp.mean(jnp.sqrt(4 + residual**2) + residual**2 / 4)


def assert_matches_differences(function, point, step=1e-5, atol=2e-5):
    """Forward mode along a random direction. Reverse mode must be its transpose."""
    flat, unflatten = ravel_pytree(point)
    direction = np.random.default_rng(1).normal(size=flat.shape)

    @jax.jit
    def both_modes(flat):
        out, forward = jax.linearize(lambda u: ravel_pytree(function(unflatten(u)))[0], flat)
        weights = jnp.cos(jnp.arange(len(out), dtype=float))
        (gradient,) = jax.linear_transpose(forward, flat)(weights)
        change = forward(direction)
        return out, change, weights @ change, gradient @ direction

    above, below = (both_modes(flat + sign * step * direction)[0] for sign in (1, -1))
    _, change, forward, backward = both_modes(flat)
    assert np.abs(change).max() > 1e-3
    assert_allclose(change, (above - below) / (2 * step), atol=atol, equal_nan=False)
    assert_allclose(forward, backward, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "numbers"), SETS.values(), ids=SETS)
def test_every_set_against_finite_differences(build, numbers):
    def answer(given):
        problem = fw.Problem(fw.objectives.smooth(loss, given[0]), build(given[1]))
        projects = problem.domain.offers("project") and not problem.domain.has_free
        result = fw.solve(fw.accelerated_gradient(problem) if projects else problem, tol=1e-14)
        return result.x, result.value

    assert_matches_differences(answer, (B, numbers), step=1e-3, atol=3e-4)


def test_the_birkhoff_polytope_against_finite_differences():
    def answer(target):
        return fw.solve(ref.nearest(target, fw.sets.Birkhoff(4)), tol=1e-13).x

    assert_matches_differences(answer, RNG.random((4, 4)) * 2, step=1e-3)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_linear_model_in_all_its_numbers(intercept):
    def answer(given):
        objective = fw.objectives.logistic(given[0], B > 0.3, given[1], intercept=intercept)
        result = fw.solve(fw.Problem(objective, fw.sets.L1Ball(6, given[2])), tol=1e-14)
        return result.x, result.value, result.intercept

    assert_matches_differences(answer, (A, 0.05, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize("radius", [3.0, 1e4], ids=["few atoms", "more than fit"])
def test_large_sparse_data(radius):
    X = scipy.sparse.random(2000, 400, density=0.12, random_state=0)
    y = np.random.default_rng(0).normal(size=2000)
    objective = fw.objectives.least_squares(X, y, l2=0.01)

    def answer(targets):
        problem = fw.Problem(objective.replace(targets=targets), fw.sets.L1Ball(400, radius))
        return fw.solve(fw.accelerated_gradient(problem), rtol=1e-12).x

    assert_matches_differences(answer, y, step=1e-3)


@pytest.mark.parametrize(
    "method",
    [lambda problem: problem, lambda p: fw.frank_wolfe(p, step_size=fw.step_sizes.OpenLoop())],
    ids=["automatic", "with crumbs outside the face"],
)
def test_the_jacobian_of_a_projection(method):
    def answer(c):
        return fw.solve(method(ref.nearest(c)), x0=np.full(3, 1 / 3), tol=1e-4).x

    assert_allclose(jax.jacrev(answer)(ref.P_TARGET), P_JACOBIAN, atol=1e-9)
    assert_allclose(jax.jit(jax.jacfwd(answer))(ref.P_TARGET), P_JACOBIAN, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [
        fw.sets.L1Ball(3, 2),
        fw.sets.L2Ball(3, 2),
        fw.sets.Box(-np.ones(3), 1),
        fw.sets.ConvexHull(ref.l1_vertices(3, 2)),
    ],
    ids=lambda domain: domain.kind,
)
def test_inside_a_set_the_face_is_all_of_it_whatever_the_atoms_span(domain):
    jacobian = jax.jacrev(lambda c: fw.solve(fw.pairwise(ref.nearest(c, domain))).x)
    assert_allclose(jacobian(np.array([0.5, 0, 0])), np.eye(3), atol=1e-9)


@pytest.mark.slow
def test_closures_batches_and_second_derivatives():
    """The distance from c to the ball of radius r is ‖c‖ − r, and the nearest point r c / ‖c‖."""

    def solved(c, r):
        result = fw.solve(
            fw.Problem(lambda x: ref.half_distance(x, c), fw.sets.L2Ball(3, r)), tol=1e-14
        )
        return result.value + result.x[0]

    def closed_form(c, r):
        return (jnp.linalg.norm(c) - r) ** 2 / 2 + r * c[0] / jnp.linalg.norm(c)

    targets = 2 + RNG.random((600, 3))  # Several chunks, of which the last overlaps.
    ours, expected = (
        jax.jit(jax.vmap(jax.hessian(f, (0, 1)), (0, None)))(targets, 0.5)
        for f in (solved, closed_form)
    )
    assert_allclose(ravel_pytree(ours)[0], ravel_pytree(expected)[0], atol=1e-6)


def test_a_failed_solve_has_no_derivative_even_at_a_vertex():
    def answer(c, max_steps):
        result = fw.solve(ref.nearest(c), max_steps=max_steps)
        return jnp.append(result.x, result.value)

    targets, limits = np.array([ref.P_TARGET, ref.P_TARGET, [np.nan, 0, 0]]), np.array([9, 0, 9])
    for mode in (jax.jacfwd, jax.jacrev):
        jacobians = jax.vmap(mode(answer))(targets, limits)
        assert_allclose(jacobians[0], [*P_JACOBIAN, ref.P_TARGET - ref.P_ANSWER], atol=1e-12)
        assert np.isnan(jacobians[1:]).all()


def test_an_answer_that_is_not_unique_has_no_derivative_but_a_constant_has():
    def answer(c):
        return fw.solve(
            fw.Problem(fw.objectives.quadratic(np.zeros((3, 3)), c), fw.sets.Simplex(3)),
            x0=[0.5, 0.5, 0],
        ).x

    c = np.array([1.0, 1.0, 2.0])
    weighted = jax.jit(jax.grad(lambda c, weights: weights @ answer(c)))
    assert np.isnan(weighted(c, np.array([1.0, 0, 0]))[:2]).all()
    assert_allclose(weighted(c, np.ones(3)), 0, atol=1e-15)


def test_float32_and_a_radius_of_zero():
    def answer(radius):
        return fw.solve(ref.nearest(np.float32([3, -4, 1]), fw.sets.L1Ball(3, radius))).x

    slopes = jax.vmap(jax.jacfwd(answer))(np.float32([0, 2, 100]))
    assert slopes.dtype == np.float32
    assert_allclose(slopes, [[0, -1, 0], [0.5, -0.5, 0], [0, 0, 0]], atol=1e-5)


def test_without_a_face_only_the_value_has_a_derivative():
    def solved(radius):
        return fw.solve(
            fw.frank_wolfe(ref.nearest(np.diag([3.0, 1]), fw.sets.NuclearBall((2, 2), radius)))
        )

    assert_allclose(jax.grad(lambda r: solved(r).value)(1.0), -2, atol=1e-8)
    for mode in (jax.jacrev, jax.jacfwd):
        with pytest.raises(NotImplementedError, match="only of result.value"):
            mode(lambda r: solved(r).x)(1.0)


def test_a_users_set_has_a_derivative_only_of_the_value_in_the_objective():
    class Cube:
        shape = (2,)

        def __init__(self, side):
            self.side = side

        def lmo(self, g):
            return jnp.where(g < 0, self.side, 0)

    def value(c, side):
        return fw.solve(fw.frank_wolfe(ref.nearest(c, Cube(side)))).value

    assert_allclose(jax.grad(value)(np.array([3.0, -1.0]), 1.0), [2, -1])
    with pytest.raises(NotImplementedError, match="numbers of a"):
        jax.grad(value, 1)(np.array([3.0, -1.0]), 1.0)


def test_a_path_is_the_same_traced_and_has_derivatives():
    objective, radii = fw.objectives.least_squares(A, B), np.array([0.2, 0.8, 1.5])

    def along(radii):
        return fw.path(lambda r: fw.Problem(objective, fw.sets.L1Ball(6, r)), radii, tol=1e-12)

    fits = along(radii)
    for x, radius in zip(fits.x, radii, strict=True):
        expected = ref.minimum_on_hull(A.T @ A, -A.T @ B, ref.l1_vertices(6, radius))
        assert_allclose(x, expected, atol=1e-7)
    value, slopes = jax.value_and_grad(lambda radii: along(radii).value.sum())(radii)
    assert_allclose(value, fits.value.sum())
    assert_allclose(slopes, -np.abs((fits.x @ A.T - B[None]) @ A / 30).max(axis=1))


@pytest.mark.parametrize("resumes", [False, True])
def test_a_closure_is_differentiated_outside_jit(resumes):
    def answer(c, **start):
        problem = fw.Problem(lambda x: ref.half_distance(x, c), fw.sets.Simplex(3))
        return fw.solve(fw.pairwise(problem), **start)

    start = {"state": answer(ref.P_TARGET).state} if resumes else {}
    slopes = jax.grad(lambda c: answer(c, **start).x[0])(ref.P_TARGET)
    assert_allclose(slopes, P_JACOBIAN[0], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stiff_entry_does_not_tie_a_vertex(dtype):
    weights, corners = np.array([1e5, 1], dtype), np.array([[0, 0], [1, 0], [0, 1]], dtype)

    def answer(c):
        objective = fw.objectives.smooth(lambda x, c: weights @ (x - c) ** 2, c)
        return fw.solve(fw.Problem(objective, fw.sets.ConvexHull(corners))).x

    assert_allclose(jax.jacrev(answer)(np.array([0.3, -0.5], dtype)), [[1, 0], [0, 0]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l1", "l2", "lp", "k-sparse", "group l1", "simplex"])
def test_in_float32_with_mixed_units_a_derivative_is_right_or_nan(name):
    build, size = SETS[name]

    @jax.jit
    def answer_and_change(A, b, direction):
        def answer(b):
            return fw.solve(fw.Problem(fw.objectives.least_squares(A, b), build(size))).x

        return jax.jvp(answer, (b,), (direction,))

    finite = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        units, direction = 10 ** rng.uniform(-1, 3, 6), rng.normal(size=30)
        above, below = (
            answer_and_change(A * units, B + u * direction, B)[0] for u in (1e-4, -1e-4)
        )
        expected = units * (above - below) / 2e-4
        found = units * answer_and_change(*(np.float32(u) for u in (A * units, B, direction)))[
            1
        ].astype(float)
        finite += np.isfinite(found).all()
        assert (
            np.isnan(found).all()
            or np.abs(found - expected).max() <= 0.02 * np.abs(expected).max() + 1e-6
        )
    assert finite >= 6


def test_a_ball_binds_though_x_ends_just_inside_it():
    def answer(c):
        problem = ref.nearest(c, fw.sets.L2Ball(2, 1))
        return fw.solve(fw.frank_wolfe(problem), x0=np.float32([1 - 2e-5, 0]), tol=1e-3).x

    assert_allclose(jax.jacfwd(answer)(np.float32([2, 0])), [[0, 0], [0, 0.5]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["Simplex", "Polytope"])
def test_an_entry_that_underflows_leaves_the_jacobian_of_a_softmax(kind, dtype):
    rows = fw.sets.Polytope(E=np.ones((1, 4), dtype), f=[1], lower=0)
    domain = fw.sets.Simplex(4, dtype(1)) if kind == "Simplex" else rows

    @jax.jit
    @jax.jacrev
    def jacobian(v):
        return fw.solve(fw.Problem(lambda x: jnp.sum(x * jnp.log(x)) - v @ x, domain)).x

    for v in np.array([[20, 100, 50, 80], [-2000, 100, 90, 99.5]], dtype):
        p = scipy.special.softmax(v)
        assert_allclose(jacobian(v), np.diag(p) - np.outer(p, p), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 0.5])
def test_a_rough_solve_is_tightened_until_its_face_is_clear(tol):
    scores, way = np.random.default_rng(0).normal(size=(2, 4, 4))

    def weighed(own, method, tol):
        problem = fw.Problem(lambda x: jnp.sum(x * x / 2 - x * own), fw.sets.Birkhoff(4))
        return jnp.sum(way * fw.solve(method(problem), tol=tol).x)

    birkhoff = fw.sets.Birkhoff(4)
    ahead, behind = (birkhoff.project(scores + size * way) for size in (1e-6, -1e-6))
    slopes = jax.grad(weighed)(scores, fw.pairwise, tol)
    assert np.isfinite(slopes).all()
    if tol is None:  # The Jacobian of a projection is symmetric.
        assert_allclose(slopes, (ahead - behind) / 2e-6, atol=1e-6)
