import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw._core import reductions
from jaxfw._numerics import matrices
from jaxfw._numerics.matrices import dense
from tests import references as ref

ROWS = np.array([[1, 0, 0], [0, 0, 2], [0, 0, 0]])


def untidy_csr(_):
    """Unsorted indices, a duplicate and a stored zero."""
    return scipy.sparse.csr_matrix(([0.0, 1, 0.5, 1.5], [2, 0, 2, 2], [0, 2, 4, 4]), shape=(3, 3))


def padded_bcoo(rows):
    with jax.numpy_dtype_promotion("standard"):
        return jax_sparse.BCOO.fromdense(rows * 1.0, nse=5)


def bcsr(rows):
    return jax_sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(rows * 1.0))


FORMS = {
    "list": np.ndarray.tolist,
    "integers": lambda rows: rows.astype(np.uint8),
    "fortran": lambda rows: np.asfortranarray(rows, float),
    "jax": jax.numpy.asarray,
    "frame": pd.DataFrame,
    "nullable frame": lambda rows: pd.DataFrame(rows, dtype="Int64"),
    "sparse frame": lambda rows: pd.DataFrame(rows).astype(pd.SparseDtype(float, 0)),
    "untidy": untidy_csr,
    "untidy columns": lambda rows: untidy_csr(rows).tocsc(),
    "bcoo": padded_bcoo,
    "bcsr": bcsr,
} | {
    f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("matrix", "array")
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_gives_the_same_answer(form):
    objective = fw.objectives.least_squares(FORMS[form](ROWS), [[1], [2], [5]])
    assert_allclose(fw.solve(fw.Problem(objective, fw.sets.L1Ball(3, 1))).x, [0.2, 0, 0.8])


def test_booleans_and_small_integers_count_as_numbers():
    assert fw.objectives.least_squares([[True, False]], [True])([3, 7]) == 2
    twice = scipy.sparse.coo_array((np.array([200, 200], np.uint8), ([0, 0], [0, 0])))
    assert fw.objectives.least_squares(twice, [400])([1]) == 0


def test_the_callers_arrays_are_neither_changed_nor_watched():
    for sparse in (untidy_csr(None), untidy_csr(None).T):
        before = [u.copy() for u in (sparse.data, sparse.indices, sparse.indptr)]
        fw.objectives.least_squares(sparse, [1, 2, 5])
        ref.assert_same(before, [sparse.data, sparse.indices, sparse.indptr])
    A, b = np.eye(64), np.zeros(64)
    objective = fw.objectives.least_squares(A, b)
    A[:], b[:] = 5, 1
    assert objective(np.ones(64)) == 0.5


@pytest.mark.usefixtures("on_each_platform")
def test_sparse_data_stays_sparse():
    size = 300_000  # Dense, it would be 720 GB.
    b = np.zeros(size)
    b[[5, 77]] = 3, -2
    objective = fw.objectives.least_squares(scipy.sparse.eye_array(size), b)
    result = fw.solve(fw.Problem(objective, fw.sets.L1Ball(size, 2)))
    assert_allclose(result.x[np.array([5, 77])], [1.5, -0.5])


def test_similar_sparse_matrices_share_a_shape():
    built = [
        matrices.as_matrix(scipy.sparse.random_array((200, 900), density=0.05, rng=seed), "A")
        for seed in range(10)
    ]
    assert len({matrix.values.shape for matrix in built}) == 1


@jax.jit
def products(matrix, x, r, axes, points, weights, scope):
    return (
        matrix.matvec(x),
        matrix.rmatvec(r),
        matrix.matvec_axes(axes),
        matrix.images(axes),
        matrix.row_norms_squared(),
        [matrix.gram(d, weights, c, scope) for d in (axes, points) for c in (False, True)],
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("used", [1, 33, 70])
@pytest.mark.usefixtures("on_each_platform")
def test_products_match_numpy(form, used):
    rng = np.random.default_rng(used)
    A = rng.normal(size=(600, 90)) * (rng.random((600, 90)) < np.linspace(0, 1, 90) ** 2)
    x, r, weights = rng.normal(size=90), rng.normal(size=600), rng.random(600)
    axes = matrices.Axes(rng.integers(90, size=70, dtype=np.int32), rng.integers(-2, 3, 70) * 1.0)
    written, points = np.eye(90)[axes.indices] * axes.lengths[:, None], rng.normal(size=(70, 90))
    scope = matrices.HessianSample(np.int32(used), np.int32(0), np.int32(1), False)
    *plain, grams = products(matrices.as_matrix(form(A), "A"), x, r, axes, points, weights, scope)
    expected = [
        A @ x,
        r @ A,
        A @ written.sum(0),
        written @ A.T,
        (A**2).sum(1),
    ]
    for got, wanted in zip(plain, expected, strict=True):
        assert_allclose(got, wanted, atol=1e-10)
    images = [A @ d[:used].T for d in (written, points)]
    images = [u - c * np.average(u, 0, weights) for u in images for c in (0, 1)]
    for got, u in zip(grams, images, strict=True):
        assert_allclose(got[:used, :used], u.T * weights @ u, atol=1e-9)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.usefixtures("on_each_platform")
def test_rows_of_a_sparse_matrix_can_be_read_alone(traced):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 300)) * (rng.random((50, 300)) < np.linspace(0, 1, 50)[:, None] ** 3)
    rows, x, r = np.int32([0, 49, 49, 7, 1, 30, 0]), rng.normal(size=300), rng.normal(size=7)
    matrix = matrices.as_matrix(scipy.sparse.csr_array(A), "A")
    some = (jax.jit(type(matrix).with_rows)(matrix) if traced else matrix.with_rows()).take_rows(
        rows
    )
    assert_allclose(some.matvec(jax.numpy.asarray(x)), A[rows] @ x)
    assert_allclose(some.rmatvec(jax.numpy.asarray(r)), r @ A[rows], atol=1e-14)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.usefixtures("on_each_platform")
def test_the_parts_of_a_tall_matrix_add_up_to_its_gram_matrix(centred):
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(7000, 4)) + np.linspace(0, 9, 7000)[:, None], rng.random(7000)
    scope = matrices.HessianSample(np.int32(4), np.int32(3), np.int32(99), False)
    gram = matrices.as_matrix(A, "A").gram(np.eye(4), jax.numpy.asarray(weights), centred, scope)
    A = A - centred * np.average(A, 0, weights)
    assert_allclose(gram, A.T * weights @ A)


@pytest.mark.usefixtures("wide")
def test_wide_pieces_that_overlap_or_are_padded_add_up(monkeypatch):
    monkeypatch.setattr(dense, "_FEWEST_WIDE_BYTES", 1)
    rng = np.random.default_rng(0)
    A, weights = rng.normal(3, 1, (5003, 30)), rng.random(5003)
    axes = matrices.Axes(jax.numpy.arange(30, dtype=np.int32), jax.numpy.ones(30))
    centred, given = A - np.average(A, 0, weights), jax.numpy.asarray(weights)
    for form in (np.asarray, scipy.sparse.csr_array):
        matrix = matrices.as_matrix(form(A), "A")
        gram = matrix.gram(axes, given, True, matrices.HessianSample.exact(np.int32(30)))
        for found in (gram, matrix.whole_gram(given, True)):
            assert_allclose(found, centred.T * weights @ centred, atol=1e-9)
        assert_allclose(matrix.column_squares(given[None]), [weights @ A**2])


@pytest.mark.usefixtures("on_each_platform")
def test_a_tall_matrix_is_swept_in_blocks_and_sampled_for_its_hessian():
    """Its rows are sorted, and one column is zero in all but a few, which a sample misses."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(70_001, 50))
    A[:, 0] = 0
    A[rng.choice(len(A), 3), 0] = 100
    y = np.sign(A[:, 1:6].sum(axis=1) + rng.normal(size=len(A)))
    A, y = A[np.argsort(y)], np.sort(y)
    result = fw.solve(fw.Problem(fw.objectives.logistic(A, y), fw.sets.L1Ball(50, 8)), tol=1e-9)
    x = np.asarray(result.x)
    g = A.T @ (-y / (1 + np.exp(y * (A @ x)))) / len(y)
    assert g @ x + 8 * np.abs(g).max() <= 1.001e-9
    assert result.steps <= 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [17, 300, 70_000])
def test_the_packed_argmin_is_exact(dtype, n):
    rng = np.random.default_rng(n)
    near = 1 + np.finfo(dtype).eps * rng.integers(0, 4, (3, n))
    rows = np.vstack([near, -near, rng.normal(size=(3, n)) * [[1e-25], [1], [1e25]]]).astype(dtype)
    rows[::2, 3] = np.inf
    assert np.array_equal(jax.vmap(reductions.argmin)(rows), rows.argmin(axis=1))
    assert np.array_equal(jax.vmap(reductions.least)(rows), rows.min(axis=1))


@pytest.mark.usefixtures("on_each_platform")
@pytest.mark.parametrize("n", [4097, 70_003])
def test_long_reductions_miss_no_entry(n):
    for place in (0, n // 2, n - 1):
        values = np.random.default_rng(place).normal(size=n)
        values[place], values[place - 1] = 9, -9
        found = reductions.reduce_together([values], [values], [values])
        assert_allclose(found, [values.sum(), -9, 9], atol=1e-10)
        assert_allclose(
            reductions.dot_and_size(values, -values), np.array([-1, 1]) * (values @ values)
        )
        wanted = np.argsort(-values)[:20]
        assert np.array_equal(reductions.largest(jax.numpy.asarray(values), 20), wanted)
