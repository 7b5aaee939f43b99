import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxfw as fw
from benchmarks.cases import programs
from jaxfw.applications import ev_charging
from tests import references as ref


def fleet(seed=0, vehicles=20, slots=12):
    """Windows with holes and uneven rates. One need is zero, and one fills its window."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(1, 7, (vehicles, slots)) * (rng.random((vehicles, slots)) < 0.6)
    shares = np.r_[0, 1, rng.random(vehicles - 2)]
    return rng.uniform(0, 60, slots), rates, shares * rates.sum(axis=1) * 0.25


def best_load(base, rates, energy):
    solution = programs.with_clarabel(programs.charging(base, rates, energy, 0.25), 1e-12)
    return base + programs.schedule(rates, solution).sum(axis=0)


def test_the_oracle_agrees_with_a_linear_program():
    base, rates, energy = fleet()
    g = np.random.default_rng(1).integers(-3, 4, rates.shape).astype(float)  # With ties.
    vertices = np.asarray(ev_charging(base, rates, energy).domain.lmo(g))
    assert np.all((vertices >= 0) & (vertices <= rates))
    assert_allclose(vertices.sum(axis=1) / 4, energy, atol=1e-13)
    for cost, vertex, caps, need in zip(g, vertices, rates, energy, strict=True):
        best = linprog(cost, A_eq=[0.25 + 0 * caps], b_eq=[need], bounds=np.c_[0 * caps, caps])
        assert_allclose(cost @ vertex, best.fun, atol=1e-8)


@pytest.mark.parametrize(
    "method",
    [lambda p: p, fw.randomized_block, fw.block_away_step, fw.block_pairwise, fw.corrective],
    ids=["automatic", "randomized", "away", "pairwise", "corrective"],
)
def test_tiny_fleet(method):
    problem = ev_charging([3, 1, 0], np.ones((2, 3), bool), [1.5, 1.5], slot_hours=1)
    result = fw.solve(method(problem), tol=1e-6)
    assert_allclose(result.x.sum(axis=0) + np.array([3.0, 1, 0]), [3, 2, 2], atol=1e-3)
    assert_allclose(result.value, 17, atol=1e-6)


@pytest.mark.usefixtures("on_each_platform")
def test_whole_fleets_agree_with_clarabel_and_compile_once():
    for seed in range(8):
        base, rates, energy = data = fleet(seed, vehicles=150)
        result = fw.solve(ev_charging(*data))
        x, load = np.asarray(result.x), best_load(*data)
        assert np.all((x >= 0) & (x <= rates))
        assert_allclose(x.sum(axis=1) / 4, energy, atol=1e-12)
        assert_allclose(base + x.sum(axis=0), load, atol=1e-2)
        assert -1e-5 <= result.value - load @ load <= result.gap + 1e-5


def test_under_vmap_a_need_that_cannot_fit_fails_alone_and_float32_is_kept():
    base, rates, energy = (u.astype(np.float32) for u in fleet())
    needs = np.float32([[0.5], [1], [1.5]]) * energy
    results = jax.vmap(lambda e: fw.solve(ev_charging(base, rates, e), rtol=1e-5))(needs)
    assert results.status.tolist() == [0, 0, fw.Status.INVALID_PROBLEM]
    assert results.x.dtype == results.gap.dtype == np.float32
    load = best_load(*(u.astype(float) for u in (base, rates, needs[0])))
    assert_allclose(results.value[0], load @ load, rtol=2e-5)


def test_resuming_in_the_middle_of_a_pass_is_exact():
    solver = fw.block_pairwise(ev_charging(*fleet()), blocks_per_step=3, order="gap", average=True)
    first = ref.quietly(solver, tol=0, max_steps=17)
    resumed = ref.quietly(solver, tol=0, max_steps=23, state=first.state)
    ref.assert_same(resumed, ref.quietly(solver, tol=0, max_steps=40))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy": [9, 0.5, 0.76]}, r"energy does not fit the windows of vehicles \[0, 2\]"),
        ({"energy": [0, -1, 0]}, r"energy is negative for vehicles \[1\]"),
        ({"energy": [0, np.nan, 0]}, "energy has NaN"),
        ({"energy": [0, 0]}, "energy has shape"),
        ({"max_rate": -np.eye(3)}, "max_rate is negative"),
        ({"max_rate": np.ones(3)}, "max_rate must be"),
        ({"base_load": [1, 2]}, "base_load has shape"),
        ({"slot_hours": 0}, "slot_hours"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"base_load": [1, 2, 3], "max_rate": np.ones((3, 3)), "energy": [0, 0.5, 0.75]}
    with pytest.raises(ValueError, match=message):
        ev_charging(**arguments | changes)
