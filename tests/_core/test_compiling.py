"""What the library compiles is precise, is not kept for ever, and needs no option of XLA."""

import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw._core import compiling, devices
from tests import references as ref

MAPS = pathlib.Path("/proc/self/maps")
on_linux = pytest.mark.skipif(not MAPS.exists(), reason="It reads Linux's /proc.")
V = np.float32(np.random.default_rng(0).normal(size=(9, 4)))


class Hull:
    shape = (4,)

    def lmo(self, g):
        return jnp.asarray(V)[jnp.argmin(V @ g)]

    def contains(self, x):
        return jnp.all(V @ x < 99)

    def project(self, x):
        return jax.nn.softmax(V @ x) @ V


@jax.custom_vjp
def misfit(x, b):
    return jnp.sum((V @ x - b) ** 2) / 2


misfit.defvjp(
    lambda x, b: (misfit.fun(x, b), (x, b)),
    lambda own, u: (u * (V @ own[0] - own[1]) @ V, u * (own[1] - V @ own[0])),
)


def on(domain, b):
    return fw.Problem(lambda x: misfit(x, b), domain)


def stepped(solver):
    return solver.step(solver.init(jnp.zeros(4))).x


USES = {
    "solve": lambda b: fw.solve(on(Hull(), b), jnp.zeros(4)).x,
    "step": lambda b: stepped(fw.accelerated_gradient(on(Hull(), b))),
    "gap": lambda b: on(Hull(), b).gap(jnp.zeros(4)) + fw.solve(on(Hull(), b), tol=1).gap,
    "value's derivative": jax.grad(lambda b: fw.solve(on(Hull(), b)).value),
    "x's derivative": jax.grad(lambda b: fw.solve(on(fw.sets.Simplex(4), b)).x[0]),
}


@pytest.mark.parametrize("use", USES)
def test_a_users_own_products_are_at_the_highest_precision(use):
    ref.assert_lowers_for_accelerators(USES[use], np.ones(9, np.float32))


def lasso(width):
    A, b = ref.regression(p=width)
    problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.L1Penalty(width, 0.1))
    return fw.solve(problem, tol=1e-6)


def regions():
    return MAPS.read_bytes().count(b"\n")


@on_linux
def test_many_shapes_take_no_more_regions_than_a_few(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 9)
    counts = []
    for width in range(9, 16):
        assert lasso(width).converged
        with ref.compilations() as again:
            lasso(9)
        assert not again  # The one in use stays.
        counts.append(regions())
    assert counts[-1] - counts[2] < counts[1] - counts[0]


@on_linux
def test_programs_are_dropped_before_the_regions_run_out(monkeypatch):
    for width in range(3, 3 + 2 * compiling._FEWEST_PROGRAMS):
        fw.sets.Simplex(width).lmo(np.ones(width))
    held = len(compiling._programs)
    monkeypatch.setattr(compiling, "_share_of_regions", lambda: 0.9)
    fw.sets.Simplex(2).project([1, 2])
    assert len(compiling._programs) < held


def test_a_direct_call_of_a_set_or_a_problem_compiles_once():
    def use(x):
        problem = ref.nearest(x, fw.sets.Birkhoff(4))
        return problem.gap(problem.domain.project(x)), problem.domain.lmo(x.tolist())

    use(np.float64(V[:4]))
    with ref.compilations() as later:
        use(np.float64(V[4:8]))
    assert not later


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setattr(devices, "cpu_options", lambda _: {"xla_cpu_since_removed": True})
    target = np.r_[ref.P_TARGET, np.full(14, -1)]
    assert_allclose(fw.solve(ref.nearest(target)).x[:3], ref.P_ANSWER)
    with ref.compilations() as later:
        fw.solve(ref.nearest(target))
    assert not later


@on_linux
@pytest.mark.slow
def test_a_problem_that_cannot_fit_is_refused():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (5 * 10**9,) * 2)
import jaxfw as fw
fw.solve(fw.Problem(lambda x: x @ x, fw.sets.Simplex(10**8)))
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ValueError: the set's shape=(100000000,) needs" in error
