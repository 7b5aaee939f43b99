"""What the automatic choice does beyond its method: cheap steps first, and a shared Hessian."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, nnls

import jaxfw as fw
from jaxfw._core import instances
from jaxfw.solvers import automatic, base
from tests import references as ref

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(60, 400))
TARGETS = RNG.normal(size=(2, 60)) / 10 + WIDE[:, :5].sum(axis=1) / 4


def lasso(A, b):
    return fw.Problem(fw.objectives.least_squares(A, b), fw.sets.L1Ball(A.shape[1], 1))


def gap_of(A, b, x):
    g = (A @ x - b) @ A / len(b)
    assert np.abs(x).sum() <= 1 + 1e-12
    return g @ x + np.abs(g).max()


def test_cheap_steps_end_a_well_conditioned_run_and_leave_any_other_to_its_method():
    problem = lasso(WIDE, TARGETS[0])
    easy = fw.solve(problem, tol=1e-7)
    assert easy.steps == 0 and gap_of(WIDE, TARGETS[0], np.asarray(easy.x)) <= 1e-7
    assert fw.solve(problem, tol=1e-13, state=easy.state).converged
    assert not ref.quietly(problem, tol=1e-7, max_steps=0).x.any()

    scaled = WIDE + 100 * WIDE[:, -1:]
    hard = fw.solve(lasso(scaled, TARGETS[0]), tol=1e-7)
    assert hard.steps > 0 and gap_of(scaled, TARGETS[0], np.asarray(hard.x)) <= 1e-7


@pytest.mark.slow
def test_under_vmap_and_grad_an_opening_leaves_statuses_and_derivatives_as_they_are():
    def value(b):
        result = fw.solve(lasso(WIDE, b), tol=1e-9)
        return result.value, (result.x, result.status)

    targets = np.r_[TARGETS, np.full((1, 60), np.nan)]
    slopes, (x, status) = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(targets)
    assert status.tolist() == [0, 0, fw.Status.NON_FINITE]
    assert_allclose(slopes[:2], (TARGETS - x[:2] @ WIDE.T) / 60, atol=1e-12)
    assert max(map(gap_of, [WIDE] * 2, TARGETS, np.asarray(x))) <= 1e-9


def test_instances_are_counted_only_if_they_share_the_result():
    def count(a, b):
        seen.append(instances.sharing(lambda given, _: 2 * given[0], (a, b), ()))
        return a + b

    seen, one, three = [], jax.numpy.ones(()), jax.numpy.ones(3)
    count(one, one)
    jax.vmap(count, (None, 0))(one, three)
    jax.jit(jax.vmap(count, (0, None)))(three, one)
    assert seen == [0, 3, 0]


@pytest.mark.slow
def test_a_batch_on_one_tall_matrix_takes_pivots_and_keeps_the_usual_state():
    A, targets = RNG.normal(size=(700, 400)), RNG.normal(size=(8, 700))

    def run(b):
        problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.Simplex(400))
        stand_ins.append(automatic.schedule_for(problem).stand_in)
        return fw.solve(problem)

    stand_ins = []
    results, alone = jax.jit(jax.vmap(run))(targets), jax.eval_shape(run, targets[0])
    assert stand_ins == [fw.pivoting, None] and results.converged.all()
    assert jax.tree.structure(results) == jax.tree.structure(alone)
    expected = nnls(np.r_[A, np.full((1, 400), 1e6)], np.r_[targets[3], 1e6])[0]
    assert_allclose(results.x[3], expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["ordered", "hull"])
def test_corrective_rounds_keep_the_digits_of_an_x_far_smaller_than_its_atoms(kind):
    target = np.float32(1e-5 * (np.linspace(-1, 1, 12) + np.random.default_rng(1).normal(size=12)))
    steps = np.where(np.arange(12) >= np.arange(13)[:, None], 1, -1).astype(np.float32)
    domain = fw.sets.Ordered(12, -1, 1) if kind == "ordered" else fw.sets.ConvexHull(steps)
    problem = fw.Problem(fw.objectives.least_squares(np.eye(12, dtype=np.float32), target), domain)
    result = ref.quietly(fw.corrective(problem), tol=0, max_steps=30)
    assert_allclose(result.x, isotonic_regression(target).x, atol=1e-9)


@pytest.mark.parametrize("lower", [-1, 0.1])
def test_a_start_on_large_data_skips_a_product_only_at_the_origin(lower):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100_000, 100)), rng.normal(size=100_000)
    problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.Ordered(100, lower, 1))
    assert problem.work >= base._LONG_PASS
    start = ref.quietly(fw.corrective(problem), tol=0, max_steps=0)
    assert_allclose(start.x, max(lower, 0))
    assert_allclose(start.value, np.mean((A @ np.asarray(start.x) - b) ** 2) / 2)
