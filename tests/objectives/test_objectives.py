import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxfw as fw
from jaxfw.objectives import losses
from tests import references as ref

A, B = ref.regression()
A = A * (np.abs(A) > 0.5) + 0.5 * (np.arange(8) == 1)
SIGNS, COUNTS = np.sign(B + 0.5), np.round(np.exp(B / 2))
LINEAR = np.linspace(-0.1, 0.1, 8)
both_forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


def log_cosh(z, y):
    return jnp.log(jnp.cosh(z - y))


# How each model is built, and its loss and slope at predictions z, in NumPy.
MODELS = {
    "least_squares": (
        lambda A, **o: fw.objectives.least_squares(A, B, **o),
        lambda z: ((z - B) ** 2 / 2, z - B),
    ),
    "logistic": (
        lambda A, **o: fw.objectives.logistic(A, SIGNS, **o),
        lambda z: (np.logaddexp(0, -SIGNS * z), -SIGNS / (1 + np.exp(SIGNS * z))),
    ),
    "poisson": (
        lambda A, **o: fw.objectives.poisson(A, COUNTS, **o),
        lambda z: (np.exp(z) - COUNTS * z, np.exp(z) - COUNTS),
    ),
    "linear_model": (
        lambda A, **o: fw.objectives.linear_model(A, log_cosh, B, **o),
        lambda z: (np.log(np.cosh(z - B)), np.tanh(z - B)),
    ),
}


@both_forms
@pytest.mark.parametrize("name", MODELS)
def test_values_gradients_and_lipschitz_constants(name, form):
    build, loss = MODELS[name]
    objective = build(form(A), l2=0.3)
    constant = fw.Problem(objective, fw.sets.L2Ball(8, 1)).lipschitz()
    points = np.random.default_rng(0).normal(size=(20, 8))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(points)
    assert_allclose(values, [loss(A @ x)[0].mean() + 0.15 for x in points])
    assert_allclose(gradients, [loss(A @ x)[1] @ A / len(B) + 0.3 * x for x in points])
    changes = np.linalg.norm(np.diff(gradients, axis=0), axis=1)
    assert (changes <= constant * np.linalg.norm(np.diff(points, axis=0), axis=1)).all()
    if name != "poisson":
        tight = np.linalg.norm(A, 2) ** 2 / len(B) / (4 if name == "logistic" else 1) + 0.3
        assert_allclose(constant, tight, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "form", "method"),
    [(name, np.asarray, fw.corrective) for name in MODELS]
    + [("logistic", scipy.sparse.csr_array, m) for m in (fw.corrective, fw.pairwise)]
    + [("least_squares", np.asarray, fw.away_step)],
)
def test_the_intercept_is_free_and_certified_with_x(name, form, method):
    build, loss = MODELS[name]
    problem = fw.Problem(build(form(A), intercept=True), fw.sets.L1Ball(8, 1))
    result = fw.solve(method(problem), tol=1e-10)
    x = np.asarray(result.x)
    values, slopes = loss(A @ x + float(result.intercept))
    gradient = slopes @ A / len(B)
    assert abs(slopes.mean()) < 1e-13 and abs(result.intercept) > 0.05
    assert gradient @ x + np.abs(gradient).max() <= 1.01e-10
    assert_allclose(result.value, values.mean())


def test_an_intercept_far_from_zero_is_found():
    objective = fw.objectives.linear_model(A, optax.huber_loss, B + 1e4, intercept=True)
    near = fw.objectives.linear_model(A, optax.huber_loss, B, intercept=True)
    assert_allclose(objective(LINEAR), near(LINEAR), atol=1e-9)


def test_the_intercept_of_rows_that_are_separated_by_hundreds():
    objective = fw.objectives.logistic([[0.0], [1], [9], [9], [9]], [0, 1, 1, 1, 1], intercept=True)
    assert_allclose(np.log(objective(np.array([1200.0]))), np.log(2 / 5) - 600)


def test_a_linear_term_is_added():
    objective = fw.objectives.linear_model(A, optax.l2_loss, B, linear=LINEAR, lipschitz=1)
    expected = ref.minimum_on_hull(A.T @ A / 40, LINEAR - A.T @ B / 40, ref.l1_vertices(8, 2))
    assert_allclose(fw.solve(fw.Problem(objective, fw.sets.L1Ball(8, 2))).x, expected, atol=1e-7)


@pytest.mark.parametrize("method", [fw.corrective, fw.away_step, fw.pairwise])
def test_the_penalised_lasso_matches_scikit_learn(method):
    objective = fw.objectives.least_squares(A, B, intercept=True)
    result = fw.solve(method(fw.Problem(objective, fw.sets.L1Penalty(8, 0.05))), tol=1e-11)
    peer = Lasso(0.05, tol=1e-14).fit(A, B)
    assert_allclose(result.x, peer.coef_, atol=1e-8)
    assert_allclose(result.intercept, peer.intercept_, atol=1e-8)
    assert np.array_equal(result.x == 0, peer.coef_ == 0)
    penalty = 0.05 * np.abs(peer.coef_).sum()
    assert_allclose(result.value, np.mean((peer.predict(A) - B) ** 2) / 2 + penalty)


@pytest.mark.parametrize("name", ["logistic", "poisson"])
@pytest.mark.parametrize("weight", [1e-4, 0.1, 100.0])
def test_penalised_regressions_match_scipy(name, weight):
    build, loss = MODELS[name]

    def split(u):
        values, slopes = loss(A @ (u[:8] - u[8:]))
        gradient = slopes @ A / 40
        return values.mean() + weight * u.sum(), np.r_[gradient, -gradient] + weight

    peer = scipy.optimize.minimize(
        split, np.zeros(16), jac=True, bounds=[(0, None)] * 16, tol=1e-15
    )
    problem = fw.Problem(build(A), fw.sets.L1Penalty(8, weight))
    result = fw.solve(problem, tol=1e-9)
    assert_allclose(result.x, peer.x[:8] - peer.x[8:], atol=1e-6)
    assert_allclose(result.value, peer.fun)


def test_a_penalty_on_a_users_function_needs_its_bound():
    with pytest.raises(ValueError, match="radius="):
        ref.nearest([3.0, 0.5], fw.sets.L1Penalty(2, 1))
    result = fw.solve(ref.nearest([3.0, 0.5], fw.sets.L1Penalty(2, 1, radius=5)))
    assert_allclose(result.x, [2, 0])


@both_forms
def test_a_quadratic_may_be_lopsided_and_x_a_matrix(form):
    rng = np.random.default_rng(0)
    Q, c, twist = A.T @ A / 40, rng.normal(size=(2, 4)), np.triu(rng.normal(size=(8, 8)))
    objective = fw.objectives.quadratic(form(Q + twist - twist.T), c)
    problem = fw.Problem(objective, fw.sets.Simplex((2, 4), 3))
    expected = ref.minimum_on_hull(Q, c.ravel(), 3 * np.eye(8)).reshape(2, 4)
    assert_allclose(fw.solve(problem).x, expected, atol=1e-7)
    assert_allclose(fw.solve(fw.pairwise(problem)).x, expected, atol=1e-7)
    assert_allclose(problem.lipschitz(), np.linalg.norm(Q, 2), rtol=0.01)


def test_a_finite_sum_is_the_mean_over_its_rows():
    def term(x, row):
        return (row["a"] @ x - row["b"]) ** 2 / 2

    objective = fw.objectives.finite_sum(term, {"a": A, "b": B.tolist()}, (A**2).sum(axis=1))
    problem = fw.Problem(objective, fw.sets.L1Ball(8, 1))
    expected = ref.minimum_on_hull(A.T @ A, -A.T @ B, ref.l1_vertices(8, 1))
    assert_allclose(fw.solve(problem).x, expected, atol=1e-7)
    assert_allclose(problem.lipschitz(), (A**2).sum(axis=1).mean())


def test_a_function_takes_the_dtype_of_its_numbers():
    c, simplex = ref.P_TARGET.astype(np.float32), fw.sets.Simplex(3, np.float64(1))
    assert fw.Problem(lambda x: ref.half_distance(x, c), simplex).dtype == np.float32
    assert ref.nearest(c, simplex).dtype == np.float32
    plain = fw.Problem(lambda x: x @ x, simplex)
    assert plain.dtype == np.float64
    assert fw.pairwise(plain).init(np.eye(3, dtype=np.float32)[0]).x.dtype == np.float32


@pytest.mark.parametrize(
    "labels", [SIGNS > 0, (SIGNS + 1) // 2, (SIGNS + 3) // 2, SIGNS[:, None], SIGNS - 5]
)
def test_the_larger_label_is_positive(labels):
    expected = np.logaddexp(0, -SIGNS * (A @ LINEAR)).mean()
    assert_allclose(fw.objectives.logistic(A, labels)(LINEAR), expected)
    assert_allclose(jax.jit(lambda y: fw.objectives.logistic(A, y)(LINEAR))(labels), expected)


@pytest.mark.parametrize(("label", "sign"), [(2, 1), (0, -1), (-1, -1)])
def test_a_lone_label_goes_by_its_sign(label, sign):
    assert_allclose(fw.objectives.logistic([[1.0]], [label])([2.0]), np.logaddexp(0, -2 * sign))


def test_a_third_label_under_jit_is_an_invalid_problem():
    def run(y):
        return fw.solve(fw.pairwise(fw.Problem(fw.objectives.logistic(A, y), fw.sets.L1Ball(8, 1))))

    assert jax.jit(run)(np.arange(40) % 3).status == fw.Status.INVALID_PROBLEM


def spoiled(array, value):
    array = np.array(array)
    array.flat[-1] = value
    return array


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("least_squares", (A, B[1:]), "b has shape"),
        ("least_squares", (B, B), "A must be a matrix"),
        ("least_squares", (A[:0], B[:0]), "A must be a matrix"),
        ("least_squares", ([[1, 2], [3]], [1, 2]), "A must be a rectangular"),
        ("least_squares", (A * 1j, B), "A must hold real"),
        ("least_squares", (spoiled(A, np.nan), B), "A has NaN"),
        ("least_squares", (jnp.asarray(spoiled(A, np.nan)), B), "A has NaN"),
        ("least_squares", (scipy.sparse.csr_array(spoiled(A, np.inf)), B), "A has NaN or infinite"),
        ("least_squares", (np.ma.masked_less(A, 0), B), "A has masked"),
        ("least_squares", (A, spoiled(B, np.inf)), "b has NaN or infinite"),
        ("least_squares", (A, B, -1), "l2 must be at least 0"),
        ("logistic", (A, np.arange(40) % 3), "y has 3 labels"),
        ("logistic", (A, spoiled(SIGNS, np.nan)), "y has NaN"),
        ("poisson", (A, B), "y has negative"),
        ("linear_model", (A, "huber", B), "loss must be a function"),
        ("linear_model", (A, log_cosh, B, B), "linear has shape"),
        ("quadratic", (A, B), "Q must be square"),
        ("quadratic", (np.eye(2), B), "c has shape"),
        ("quadratic", (np.eye(2), [0, np.nan]), "c has NaN"),
        ("smooth", (ref.half_distance, [0, np.nan]), r"args\[0\] has NaN"),
        ("finite_sum", (log_cosh, (A, B[1:])), "data must share"),
        ("finite_sum", (log_cosh, scipy.sparse.csr_array(A)), "data must be dense"),
        ("finite_sum", (log_cosh, A, -1), "lipschitz"),
    ],
)
def test_bad_data_is_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fw.objectives, name)(*arguments)


def test_an_intercept_needs_a_minimum():
    with pytest.raises(ValueError, match="y needs two labels"):
        fw.objectives.logistic(A, np.ones(40), intercept=True)
    with pytest.raises(ValueError, match="y is all zero"):
        fw.objectives.poisson(A, np.zeros(40), intercept=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logistic_loss_keeps_its_digits_in_both_tails(dtype):
    z = np.r_[np.linspace(-80, 80, 4001), -1e30, 1e30, 1e-30].astype(dtype)
    value, eps = lambda z: losses.Logistic().value(z, dtype(-1)), np.finfo(dtype).eps
    assert_allclose(jax.jit(value)(z), np.logaddexp(0, np.float64(z)), rtol=6 * eps)
    assert_allclose(jax.vmap(jax.grad(value))(z), scipy.special.expit(np.float64(z)), rtol=6 * eps)
    assert jax.grad(jax.grad(value))(dtype(0)) == 0.25
