import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfw._numerics.linear_systems import solve_leading
from jaxfw._numerics.simplex_qp import minimise_on_simplex
from tests import references as ref


@jax.jit
def solve(matrix, right, used):
    return solve_leading(
        lambda rows: matrix.at[rows].get(mode="fill", fill_value=0), right, 1e-14 + 0 * right, used
    )


@pytest.mark.parametrize("used", [1, 31, 32, 33, 97, 150])
@pytest.mark.usefixtures("on_each_platform")
def test_elimination_matches_lapack(used):
    rng = np.random.default_rng(used)
    factor, matrix, right = rng.normal(size=(used, used + 3)), np.eye(150), np.zeros(150)
    matrix[:used, :used], right[:used] = factor @ factor.T, rng.normal(size=used)
    assert_allclose(
        solve(matrix, right, np.int32(used)), np.linalg.solve(matrix, right), atol=1e-10
    )


@pytest.mark.parametrize("rank", [0, 1, 5, 40, 80])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("on_each_platform")
def test_the_model_minimum_matches_clarabel(rank, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(40, rank)) * np.logspace(0, -3, rank)
    Q, c, start = factor @ factor.T, 0.1**seed * rng.normal(size=40), rng.dirichlet(np.ones(40))
    minimise = jax.jit(minimise_on_simplex)
    weights = minimise(Q, Q @ start + c, start, np.ones(40, bool), 1e-12, 200)
    expected = ref.minimum_on_hull(Q, c, np.eye(40))
    assert weights.min() >= 0
    assert_allclose(weights.sum(), 1)
    assert weights @ (Q @ weights / 2 + c) <= expected @ (Q @ expected / 2 + c) + 1e-11


@pytest.mark.usefixtures("on_each_platform")
def test_the_answer_is_downhill_even_if_the_hessian_is_indefinite():
    """Rounding can make it so, and a round that is offered a point uphill does not move."""
    minimise = jax.jit(minimise_on_simplex)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        half, slopes, start = rng.normal(size=(8, 8)), rng.normal(size=8), rng.dirichlet(np.ones(8))
        weights = minimise(10 * (half + half.T), slopes, start, np.ones(8, bool), 1e-3, 30)
        assert (weights - start) @ slopes < 0
