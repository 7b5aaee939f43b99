"""Decompositions of thin matrices, beside NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfw._numerics import thin

K, N = 16, 600
RNG = np.random.default_rng(0)
ROWS, TURN = RNG.normal(size=(K, N)), np.linalg.qr(RNG.normal(size=(K, K)))[0]
MATRICES = {
    "plain": ROWS,
    "rows far apart": np.logspace(0, -12, K)[:, None] * ROWS,
    **{f"condition 1e{own}": TURN * np.logspace(0, -own, K) @ ROWS for own in (1, 2, 4, 9)},
    "a repeated row": np.vstack([ROWS[:-1], ROWS[0]]),
    "a row of zeros": np.vstack([ROWS[:-1], np.zeros(N)]),
    "zeros": 0 * ROWS,
    **{f"entries of {own}": own * ROWS for own in (1e-25, 1e-19, 1e25)},
}
both = jax.jit(lambda rows: (thin.orthonormal(rows), thin.svd(rows)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", MATRICES)
def test_they_keep_their_digits(name, dtype):
    rows = MATRICES[name].astype(dtype)
    assert thin._suits_gram(rows)
    basis, (left, values, right) = jax.tree.map(np.float64, both(rows))
    expected, eps = np.linalg.svd(np.float64(rows), compute_uv=False), 40 * np.finfo(dtype).eps
    for own in (basis, left, right):
        assert_allclose(own @ own.T, np.eye(K), atol=eps)
    assert_allclose(values, expected, atol=eps * expected[0])
    for rebuilt in (rows @ basis.T @ basis, left.T * values @ right):
        assert np.linalg.norm(rebuilt - rows, 2) <= eps * expected[0]
