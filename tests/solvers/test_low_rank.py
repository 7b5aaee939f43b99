"""Steps on thin factors: the contract of all methods, on the sets that this one takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw.sets import NuclearBall, Spectraplex
from tests import references as ref
from tests.sets.test_matrix_sets import on_simplex

RNG = np.random.default_rng(0)
TARGET, WEIGHTS = RNG.normal(size=(70, 70)), RNG.uniform(0.1, 2, (70, 70))
both_sets = pytest.mark.parametrize("kind", ["ball", "spectraplex"])


def domain_of(kind, size):
    return NuclearBall((70, 70), size) if kind == "ball" else Spectraplex(70, size)


def robust(x):
    return jnp.sum(WEIGHTS.astype(x.dtype) * jnp.sqrt(1 + (x - TARGET.astype(x.dtype)) ** 2))


def true_gap(kind, size, x):
    x = np.asarray(x, float)
    g = WEIGHTS * (x - TARGET) / np.sqrt(1 + (x - TARGET) ** 2)
    best = np.linalg.norm(g, 2) if kind == "ball" else -np.linalg.eigvalsh(g + g.T)[0] / 2
    return np.sum(g * x) + size * best


def nearest(kind, size):
    if kind == "ball":
        U, values, Vt = np.linalg.svd(TARGET)
        return U * on_simplex(values, size) @ Vt
    values, V = np.linalg.eigh((TARGET + TARGET.T) / 2)
    return V * on_simplex(values, size) @ V.T


@both_sets
def test_projections_threshold_the_spectrum(kind):
    assert_allclose(domain_of(kind, 9).project(TARGET), nearest(kind, 9), atol=1e-10)


@both_sets
def test_the_gap_bounds_that_of_a_full_decomposition_and_resuming_is_exact(kind):
    problem = fw.Problem(robust, domain_of(kind, 25.0))
    results = [ref.quietly(problem, tol=0, max_steps=steps) for steps in (0, 3, 6, 20)]
    for result in [*results, fw.solve(problem, tol=1e-8), fw.solve(problem)]:
        gap = true_gap(kind, 25, result.x)
        assert gap - 1e-11 <= result.gap <= 1.3 * gap + 1e-11
        assert problem.domain.contains(result.x)
        assert_allclose(result.state.active.point(problem.domain), result.x, atol=1e-13)
    resumed = ref.quietly(problem, tol=0, max_steps=3, state=results[1].state)
    ref.assert_same(resumed.state, results[2].state)


@both_sets
def test_the_rank_grows_and_under_jit_a_capacity_too_small_is_reported(kind):
    problem, expected = ref.nearest(TARGET, domain_of(kind, 250)), nearest(kind, 250)
    result = fw.solve(problem, tol=1e-7)
    assert 32 < np.linalg.matrix_rank(expected, 1e-8) == result.state.active.mask[:-1].sum()
    assert_allclose(result.x, expected, atol=1e-5)
    small = jax.jit(lambda problem: fw.solve(fw.low_rank(problem, capacity=4)))(problem)
    assert small.status == fw.Status.CAPACITY_TOO_SMALL and "fw.low_rank" in small.message


@both_sets
def test_float32_under_vmap_with_a_size_of_zero_and_a_bad_one(kind):
    sizes = np.array([25, 3, 0, -1], np.float32)
    results = jax.vmap(lambda size: fw.solve(fw.Problem(robust, domain_of(kind, size))))(sizes)
    assert results.status.tolist() == [0, 0, 0, fw.Status.INVALID_PROBLEM]
    assert results.x.dtype == np.float32 and not np.any(results.x[2])
    for size, x, gap in zip(sizes[:2], results.x, results.gap.tolist(), strict=False):
        assert true_gap(kind, size, x) <= gap + 1e-3 and gap <= 1e-4 * 25 * size


def test_starts_and_an_answer_inside_the_ball():
    target = TARGET[:, :3] @ TARGET[:3] / 70
    problem = ref.nearest(target, NuclearBall((70, 70), 10))
    for start in (None, TARGET / 100):
        assert_allclose(fw.solve(problem, start).x, target, atol=1e-7)
    with pytest.raises(ValueError, match="x0 is outside"):
        fw.solve(problem, TARGET)
    assert not np.any(fw.solve(ref.nearest(0 * target, problem.domain)).x)


def test_a_barrier_that_needs_full_rank_gets_it():
    costs = np.linspace(1, 2, 70)

    def barrier(x):
        return jnp.diagonal(x) @ costs - jnp.linalg.slogdet(x)[1]

    result = fw.solve(fw.Problem(barrier, Spectraplex(70, np.sum(1 / costs))))
    assert_allclose(result.x, np.diag(1 / costs), atol=1e-5)


def test_small_matrices_take_projections_and_follow_a_shrinking_set():
    def solved(radius, **options):
        return fw.solve(ref.nearest(TARGET[:20, :9], NuclearBall((20, 9), radius)), **options)

    result, (U, values, Vt) = solved(2, warm_start=solved(5).state), np.linalg.svd(TARGET[:20, :9])
    assert type(result.state).__name__ == "AcceleratedState"
    assert_allclose(result.x, U[:, :9] * on_simplex(values, 2) @ Vt, atol=1e-7)


def test_other_sets_are_refused():
    with pytest.raises(ValueError, match="low_rank needs"):
        fw.low_rank(ref.nearest(np.ones(3)))
