import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw.step_sizes import Backtracking, LineSearch, OpenLoop, Recursive, Secant, ShortStep
from tests import references as ref

A, B = ref.regression()
SIGNS = np.sign(B)
LOGISTIC = fw.Problem(fw.objectives.logistic(A, SIGNS), fw.sets.L1Ball(8, 3))


def loss(x):
    return np.logaddexp(0, -SIGNS * (A @ x)).mean()


def gradient(x):
    return A.T @ (-SIGNS / (1 + np.exp(SIGNS * (A @ x)))) / len(B)


def recursive(t):
    size = 1.0
    for _ in range(t):
        size = (np.sqrt(size**4 + 4 * size**2) - size**2) / 2
    return size


def searched(x, d):
    def slope(size):
        return gradient(x + size * d) @ d

    return 1 if slope(1) <= 0 else scipy.optimize.brentq(slope, 0, 1, xtol=1e-15)


@pytest.mark.parametrize(
    ("rule", "size"),
    [
        (OpenLoop(), lambda t, x, d: 2 / (t + 2)),
        (OpenLoop(rate=0.5, power=0.8), lambda t, x, d: 2 / (0.5 * t**0.8 + 2)),
        (Recursive(), lambda t, x, d: recursive(t)),
        (optax.linear_schedule(1.5, 0.25, 5), lambda t, x, d: np.clip(1.5 - t / 4, 0.25, 1)),
        (0.1, lambda t, x, d: 0.1),
        (ShortStep(0.7), lambda t, x, d: min(1, -gradient(x) @ d / (0.7 * d @ d))),
        (LineSearch(), lambda t, x, d: searched(x, d)),
    ],
    ids=["open", "family 31", "family 38", "optax", "constant", "short", "exact"],
)
def test_steps_follow_their_formula(rule, size):
    x, vertices = np.zeros(8), ref.l1_vertices(8, 3)
    for t, state in enumerate(ref.iterates(fw.frank_wolfe(LOGISTIC, step_size=rule), 12)[1:]):
        d = vertices[np.argmin(vertices @ gradient(x))] - x
        x = x + size(t, x, d) * d
        assert_allclose(state.x, x, atol=1e-7)


@pytest.mark.parametrize("rule", [ShortStep(), Backtracking(), Secant(), LineSearch()], ids=repr)
def test_adaptive_rules_descend_and_converge_to_the_last_digits(rule):
    solver = fw.away_step(LOGISTIC, step_size=rule)
    assert np.diff([loss(np.asarray(s.x)) for s in ref.iterates(solver, 50)]).max() <= 1e-15
    x = np.asarray(fw.solve(solver, tol=1e-13).x)
    assert gradient(x) @ x + 3 * np.abs(gradient(x)).max() <= 2e-13


@pytest.mark.parametrize("rule", [Backtracking(), Secant(), LineSearch()], ids=repr)
def test_searches_come_back_from_an_overflow(rule):
    objective = fw.objectives.poisson([[1.0]], [5.0])
    solver = fw.pairwise(fw.Problem(objective, fw.sets.L1Ball(1, 1e4)), step_size=rule)
    assert_allclose(fw.solve(solver, tol=1e-6).x, np.log(5), atol=1e-8)


@pytest.mark.parametrize("rule", [Backtracking(), Secant(), LineSearch()], ids=repr)
def test_searches_do_not_jump_to_a_higher_valley(rule):
    problem = fw.Problem(lambda x: jnp.sum(4 * x - jnp.sin(11 * x)), fw.sets.Box([0.0], [1.2]))
    result = fw.solve(fw.frank_wolfe(problem, step_size=rule), tol=1e-9)
    assert_allclose(result.x, np.arccos(4 / 11) / 11, atol=1e-8)


def test_an_open_loop_step_stops_at_the_edge_of_the_set():
    for state in ref.iterates(fw.away_step(LOGISTIC, step_size=OpenLoop()), 50):
        assert np.abs(state.x).sum() <= 3 + 1e-14


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OpenLoop(rate=2), "rate"),
        (lambda: OpenLoop(power=0.5), "power"),
        (lambda: ShortStep(0), "lipschitz"),
        (lambda: fw.pairwise(LOGISTIC, step_size="exact"), "step_size"),
        (lambda: fw.pairwise(LOGISTIC, step_size=LineSearch), "step_size"),
        (lambda: fw.pairwise(LOGISTIC, step_size=-1), "step_size"),
        (lambda: fw.pairwise(ref.nearest([1.0]), step_size=ShortStep()), "Backtracking"),
    ],
)
def test_bad_rules_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
