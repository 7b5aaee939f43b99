"""Paths in the compiled loop, against scikit-learn and NumPy's duality gaps."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path

import jaxfw as fw
from benchmarks.cases.paths import duality_gaps
from jaxfw._driver import path as driver
from tests import references as ref

RNG = np.random.default_rng(0)
X = scipy.sparse.random_array((150, 900), density=0.05, rng=RNG, format="csc")
Y = X[:, :30] @ RNG.normal(size=30) + 0.1 * RNG.normal(size=150)
PENALTIES = np.abs(Y @ X).max() / 150 * np.geomspace(1, 0.03, 25)
COEFS = lasso_path(X.toarray(), Y, alphas=PENALTIES, tol=1e-14, max_iter=10**5)[1].T
A, B = ref.regression()
SMALL = fw.objectives.least_squares(A, B)


def on_ball(radius):
    return fw.Problem(SMALL, fw.sets.L1Ball(8, radius))


def on_hull(radii, b=B):
    return [ref.minimum_on_hull(A.T @ A, -A.T @ b, ref.l1_vertices(8, r)) for r in radii]


@pytest.fixture
def host_solves(monkeypatch):
    seen, solve = [], driver.solve_with
    monkeypatch.setattr(driver, "solve_with", lambda *a, **k: seen.append(a) or solve(*a, **k))
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [X, X.toarray(), X.astype(np.float32)], ids=["sparse", "dense", "float32"]
)
@pytest.mark.parametrize("kind", [fw.sets.L1Penalty, fw.sets.L1Ball])
def test_a_screened_path_is_scikit_learns_in_any_order(form, kind, host_solves):
    objective = fw.objectives.least_squares(form, Y)
    values = PENALTIES if kind is fw.sets.L1Penalty else np.abs(COEFS).sum(axis=1)
    for order in (np.arange(25), np.array([24, 23, 3, 3, 12, 0, 20])):
        fits = fw.path(lambda value: fw.Problem(objective, kind(900, value)), values[order])
        assert fits.converged.all()
        assert_allclose(fits.x, COEFS[order], atol=2e-3 if form.dtype == np.float32 else 1e-6)
        assert_allclose(fits.state.active.weights.sum(axis=1), 1, 1e-5)
        assert len(order) < 25 or not host_solves


@pytest.mark.slow
def test_every_point_is_certified_on_all_columns_and_nothing_compiles_again():
    labels, penalties = np.sign(Y), PENALTIES / 2

    def along(weights, count):
        objective = fw.objectives.logistic(X, labels, weights=weights)
        build = lambda own: fw.Problem(objective, fw.sets.L1Penalty(900, own))  # noqa: E731
        return fw.path(build, penalties[:count], tol=1e-7)

    along(np.ones(150), 3)
    kept = np.arange(150) % 5 > 0
    with ref.compilations() as seen:
        fits = along(kept, 25)
    gaps = duality_gaps(X[kept], labels[kept], penalties, np.arange(900), np.asarray(fits.x))
    assert not seen and gaps.max() <= 1e-7


@pytest.mark.slow
def test_a_support_outgrows_the_first_capacity():
    targets = np.linspace(1, 2, 2000)
    objective = fw.objectives.least_squares(scipy.sparse.eye_array(2000), targets)
    levels = np.linspace(1.99, 1.8, 6)
    fits = fw.path(lambda u: fw.Problem(objective, fw.sets.L1Penalty(2000, u / 2000)), levels)
    assert_allclose(fits.x, np.maximum(targets - levels[:, None], 0), atol=1e-9)


def test_the_objective_may_change_and_a_start_be_given(host_solves):
    def build(scale):
        return fw.Problem(fw.objectives.least_squares(A, scale * B), fw.sets.L1Ball(8, 1))

    fits = fw.path(build, [1.0, -2, 3], x0=np.eye(8)[4])
    assert_allclose(fits.x, [on_hull([1], scale * B)[0] for scale in (1, -2, 3)], atol=1e-7)
    assert len(host_solves) == 1


def test_a_failure_warns_and_the_path_goes_on():
    def build(power):
        objective = fw.objectives.smooth(lambda x, c: jnp.sum((x - jnp.log(c)) ** 2), power)
        return fw.Problem(objective, fw.sets.Box(np.full(2, -9), 9))

    with pytest.warns(fw.ConvergenceWarning):
        fits = fw.path(build, [1.0, -1, 2, 3])
    assert fits.converged.tolist() == [True, False, True, True]
    assert_allclose(fits.x[2:, 0], np.log([2, 3]))


@pytest.mark.parametrize("method", [fw.pairwise, fw.corrective])
def test_states_keep_their_atoms_through_a_checkpoint(method, tmp_path):
    def build(radius):
        return method(fw.Problem(SMALL, fw.sets.KSparse(8, 2, radius)))

    fits = fw.path(build, [0.3, 0.5], tol=1e-10)
    fw.checkpoints.save(tmp_path / "path", fits.state)
    ref.assert_same(fw.checkpoints.restore(tmp_path / "path", build(1.0)), fits.state)
    last = jax.tree.map(lambda u: u[-1], fits.state)
    assert_allclose(last.active.point(build(0.5).problem.domain), fits.x[-1], atol=1e-12)


def test_a_bar_a_plot_and_a_checkpoint(capsys, tmp_path):
    radii = [0.2, 1.0, 1.5]
    fits = fw.path(on_ball, radii, progress=True)
    assert "3/3" in capsys.readouterr().err
    assert_allclose(fits.x, on_hull(radii), atol=1e-7)
    fw.checkpoints.save(tmp_path / "path", fits.state)
    ref.assert_same(fw.checkpoints.restore(tmp_path / "path", on_ball(1.0)), fits.state)
    for lines in (fw.plot(fits).lines, fw.plot(fits, x=radii).lines):
        assert len(lines) == np.count_nonzero(fits.x.any(axis=0))
        assert_allclose(lines[0].get_xydata(), np.c_[radii, fits.x[:, 0]])
    plt.close("all")
    with pytest.raises(ValueError, match="x has shape"):
        fw.plot(fits, x=[1, 2])
    with pytest.raises(ValueError, match="progress does not work under jit"):
        jax.jit(lambda radii: fw.path(on_ball, radii, progress=True).x)(np.ones(2))


@pytest.mark.slow
def test_a_closure_is_differentiated_along_a_path():
    def total(shift):
        def build(side):
            return fw.Problem(lambda x: jnp.sum((x - shift) ** 2), fw.sets.Box(np.zeros(2), side))

        return fw.path(build, [1.0, 3.0]).x.sum()

    assert_allclose(jax.grad(total)(2.0), 2)


def test_a_users_set_is_solved_before_the_next_is_built():
    class Cube(fw.sets.Set):
        shape: tuple
        side: np.ndarray

        def lmo(self, g):
            return jnp.where(g < 0, self.side, 0)

    def build(value):
        side[:] = value
        return ref.nearest(np.full(2, 9.0), Cube((2,), side))

    side = np.zeros(2)
    assert_allclose(fw.path(build, [1, 2, 3]).x[:, 0], [1, 2, 3])
