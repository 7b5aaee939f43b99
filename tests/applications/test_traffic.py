import signal

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfw as fw
from benchmarks import generated, large_sweep
from benchmarks.cases import traffic
from jaxfw._driver import host
from jaxfw.applications import traffic_assignment, traffic_report
from jaxfw.sets import flow_turns
from jaxfw.solvers.block import models
from tests import references as ref

CITY = generated.city(side=4, zones=12)


def solved(network, **options):
    problem = traffic_assignment(**network)
    return problem, fw.solve(problem, **options)


def braess(shortcut_toll, demand=6.0):
    """Links of 10 v, 50 + v, 50 + v and 10 v round a square, and one of 10 + v across it."""
    ends = {"tails": [0, 0, 2, 3, 2], "heads": [2, 3, 1, 1, 3], "demand": [[0, demand], [0, 0]]}
    times = {"free_flow_time": [1e-12, 50, 50, 1e-12, 10], "b": [1e13, 0.02, 0.02, 1e13, 0.1]}
    tolls = np.eye(5)[4] * shortcut_toll
    return ends | times | {"capacity": 1, "power": 1, "fixed_cost": tolls}


@pytest.mark.parametrize(
    ("toll", "flows", "cost"), [(0, [4, 2, 2, 4, 2], 92), (20, [3, 3, 3, 3, 0], 83)]
)
def test_braess_shortcut_slows_everyone(toll, flows, cost):
    report = traffic_report(*solved(braess(toll)))
    assert_allclose(report.link_flows, flows, atol=1e-5)
    assert_allclose(report.zone_costs, [[0, cost], [np.inf, 0]], rtol=1e-6)


@pytest.mark.parametrize("power", [0, 0.5, 1, 4, 16.83])
def test_the_gap_and_the_report_are_scipys(power):
    network = CITY | {"power": np.full(48, float(power))}
    problem = traffic_assignment(**network)
    for result in (ref.quietly(problem, rtol=0, max_steps=3), fw.solve(problem, rtol=1e-9)):
        report, flows = traffic_report(problem, result), np.asarray(result.x).sum(axis=0)
        value, gap = traffic.value_and_gap(network, flows)
        assert_allclose(result.value, value, rtol=1e-12)
        assert_allclose([report.relative_gap, result.gap / report.total_cost], gap, atol=1e-13)
        assert_allclose(
            report.zone_costs, traffic.zone_costs(network, report.link_times), atol=1e-9
        )
        assert problem.domain.contains(result.x) and np.min(result.x) >= 0


def test_marginal_cost_tolls_give_the_system_optimum():
    time, capacity = np.array([1.0, 1.5, 2]), np.array([2.0, 3, 4])
    roads = {"tails": [0] * 3, "heads": [1] * 3, "demand": [[0, 12], [0, 0]]}
    roads |= {"free_flow_time": time, "capacity": capacity}
    best = scipy.optimize.minimize(
        lambda v: v @ (time * (1 + 0.15 * (v / capacity) ** 4)),
        np.full(3, 4.0),
        method="SLSQP",
        constraints=scipy.optimize.LinearConstraint(np.ones(3), 12, 12),
        tol=1e-14,
    ).x
    tolls = time * 0.15 * 4 * (best / capacity) ** 4
    assert_allclose(solved(roads | {"fixed_cost": tolls})[1].x[0], best, atol=1e-4)
    assert np.abs(solved(roads)[1].x[0] - best).max() > 0.1


NUMBERS = ("free_flow_time", "capacity", "b", "power", "fixed_cost", "demand")


def test_derivatives_in_every_number_match_finite_differences():
    rng = np.random.default_rng(0)
    point, weights = {name: CITY[name] + 0.1 for name in NUMBERS}, rng.normal(size=48)

    def measure(numbers):
        report = traffic_report(*solved(CITY | numbers, rtol=1e-13))
        return weights @ report.link_flows + report.total_cost + report.zone_costs.sum()

    both = jax.jit(jax.value_and_grad(measure))
    gradient = both(point)[1]
    for name in NUMBERS:
        step = 1e-5 * point[name] * rng.normal(size=point[name].shape)
        up, down = (both(point | {name: point[name] + sign * step})[0] for sign in (1, -1))
        assert_allclose(np.sum(gradient[name] * step), (up - down) / 2, rtol=1e-4)


@pytest.mark.usefixtures("on_each_platform")
def test_a_forward_derivative_on_braess_has_its_closed_form():
    def flows(toll):
        return solved(braess(toll))[1].x.sum(axis=0)

    assert_allclose(jax.jacfwd(flows)(1.0), np.array([-1, 1, 1, -1, -2]) / 13, atol=1e-6)


@pytest.mark.parametrize("name", ["capacity", "fixed_cost", "demand"])
def test_a_warm_start_follows_a_change(name):
    old = solved(CITY, rtol=1e-8)[1]
    noise = np.random.default_rng(0).random(CITY[name].shape)
    problem = traffic_assignment(**CITY | {name: CITY[name] * (0.95 + 0.1 * noise) + 0.02 * noise})
    cold, warm = (
        ref.quietly(problem, rtol=0, max_steps=0, warm_start=u) for u in (None, old.state)
    )
    assert problem.domain.contains(warm.x) and warm.gap < cold.gap / 10
    assert fw.solve(problem, rtol=1e-8, warm_start=old.state).converged


def test_starts_and_resuming(tmp_path):
    problem, best = solved(CITY, rtol=1e-8)
    assert fw.solve(problem, best.x, rtol=1e-8).steps == 0
    with pytest.raises(ValueError, match="x0 is outside"):
        fw.solve(problem, 1.01 * best.x)
    first, whole = (ref.quietly(problem, rtol=0, max_steps=steps) for steps in (4, 9))
    fw.checkpoints.save(tmp_path / "run", first.state)
    state = fw.checkpoints.restore(tmp_path / "run", problem)
    ref.assert_same(ref.quietly(problem, rtol=0, max_steps=5, state=state).state, whole.state)


def test_flows_that_go_round_in_circles_are_removed():
    problem = traffic_assignment(**CITY)
    rounds = 5.0 * ((CITY["tails"] >= 12) & (CITY["heads"] >= 12))
    start = problem.domain.lmo(np.ones((12, 48))) + rounds[None]
    assert rounds.any() and problem.domain.contains(start)
    assert_allclose(fw.solve(problem, start).value, fw.solve(problem).value, rtol=1e-7)


def test_the_gap_counts_a_circle_of_an_origin_without_demand():
    network = CITY | {"demand": CITY["demand"] * (np.arange(12) != 5)[:, None]}
    problem, best = solved(network)
    start = best.x.at[5].add(1.0 * ((CITY["tails"] >= 12) & (CITY["heads"] >= 12)))
    result = ref.quietly(problem, start, rtol=0, max_steps=0)
    expected = traffic.value_and_gap(network, np.asarray(start).sum(axis=0))[1]
    assert expected > 1e-4
    assert_allclose(result.gap / traffic_report(problem, start).total_cost, expected, rtol=1e-9)


def test_float32_keeps_a_b_that_it_cannot_hold():
    network = CITY | {"power": 16.0, "capacity": 1, "b": 0.15 / (20 * CITY["capacity"]) ** 16}
    network["demand"] = 20 * CITY["demand"]
    result = solved(network | {"demand": network["demand"].astype(np.float32)})[1]
    assert result.x.dtype == np.float32 and not network["b"].astype(np.float32).any()
    assert abs(traffic.value_and_gap(network, np.asarray(result.x, float).sum(axis=0))[1]) < 1e-4


def test_a_link_of_constant_time_takes_any_power_and_capacity():
    demand = np.array([[0, 1e4], [0, 0]], np.float32)
    assert fw.solve(traffic_assignment([0], [1], 2, 0, demand, b=0, power=17)).value == 2e4


def test_under_vmap_a_bad_instance_fails_alone():
    def run(toll, demand):
        return solved(braess(toll, demand))[1]

    results = jax.vmap(run)(np.array([0.0, 20, -1, 0]), np.array([6.0, 6, 6, -1]))
    assert results.status.tolist() == [0, 0] + [fw.Status.INVALID_PROBLEM] * 2
    assert_allclose(results.x[:2, 0, 4], [2, 0], atol=1e-5)


@pytest.mark.parametrize("name", NUMBERS[:-1])
def test_a_negative_number_names_its_link(name):
    with pytest.raises(ValueError, match=f"{name} of link 7 is -2"):
        traffic_assignment(**CITY | {name: np.where(np.arange(48) == 7, -2, CITY[name])})


def test_other_bad_input_is_named():
    with pytest.raises(ValueError, match="capacity of link 0 is 0"):
        traffic_assignment(**CITY | {"capacity": 0})
    with pytest.raises(ValueError, match="b has shape"):
        traffic_assignment(**CITY | {"b": [1, 2]})
    with pytest.raises(ValueError, match="tails fixes shapes"):
        jax.jit(lambda tails: traffic_assignment(**CITY | {"tails": tails}))(CITY["tails"])
    with pytest.raises(ValueError, match="problem must be from"):
        traffic_report(ref.nearest(np.ones(2)), np.ones(2))


@pytest.mark.slow
@pytest.mark.usefixtures("on_each_platform")
def test_capacities_that_lie_six_orders_apart():
    tails, heads, times, capacity, demand, _ = large_sweep.city()
    network = {"tails": tails, "heads": heads, "free_flow_time": times, "demand": demand}
    network |= {"b": 0.15, "power": 4, "fixed_cost": 0, "first_thru_node": 0}
    for seed in range(8):
        network["capacity"] = capacity * 10 ** np.random.default_rng(seed).uniform(-3, 3, 90)
        flows = solved(network, rtol=1e-5, max_steps=20_000)[1].x.sum(axis=0)
        assert traffic.value_and_gap(network, np.asarray(flows))[1] <= 1e-5


@pytest.mark.slow
def test_a_gradient_with_no_tolerance_in_float32_where_links_cost_nothing():
    tails, heads, times, capacity, demand, free = large_sweep.city()
    times[free] = times[free + 40] = 0

    def travel(toll, rtol=None):
        roads = traffic_assignment(tails, heads, times, capacity, demand, fixed_cost=toll)
        report = traffic_report(roads, fw.solve(roads, rtol=rtol))
        return report.link_flows @ (report.link_times - toll)

    draws = [np.random.default_rng(seed).uniform(0.01, 0.5, 90) * (times > 0) for seed in range(40)]
    with jax.enable_x64(False):
        slopes = list(map(np.asarray, map(jax.jit(jax.grad(travel)), draws)))
    for toll, own in zip(draws, slopes, strict=True):
        way = own * (times > 0) / np.linalg.norm(own[times > 0])
        rise = (travel(toll + 1e-6 * way, 1e-12) - travel(toll - 1e-6 * way, 1e-12)) / 2e-6
        assert own @ way == pytest.approx(float(rise), rel=0.01)


def test_a_closed_link_is_as_if_it_were_left_out():
    is_open = np.arange(len(CITY["tails"])) % 9 > 0
    closed = CITY | {"free_flow_time": np.where(is_open, CITY["free_flow_time"], np.inf)}
    fewer = {name: u[is_open] if np.ndim(u) == 1 else u for name, u in CITY.items()}
    problem, result = solved(closed, rtol=1e-10)
    flows = np.asarray(result.x).sum(axis=0)
    assert traffic.value_and_gap(fewer, flows[is_open])[1] <= 1e-10 and not flows[~is_open].any()
    assert not problem.domain.contains(solved(CITY, rtol=1e-10)[1].x)
    with pytest.raises(ValueError, match="no route leads there"):
        traffic_assignment(**CITY | {"fixed_cost": np.inf})


def test_origins_take_turns_in_several_steps_and_with_little_room_for_cycles(monkeypatch):
    monkeypatch.setattr(models, "ENTRIES_IN_TURN", 2000)
    monkeypatch.setattr(flow_turns, "_MOST_KEPT", 0)
    network = generated.city(side=7, zones=23)
    network["demand"] = 5 * network["demand"] * (np.arange(23) % 4 > 0)[:, None]
    problem = traffic_assignment(**network)
    assert 1 < fw.choose_method(problem).steps_per_pass < 23
    rounds = 5.0 * ((network["tails"] >= 23) & (network["heads"] >= 23))
    result = fw.solve(
        problem, problem.domain.lmo(np.ones(problem.domain.shape)) + rounds[None], rtol=1e-9
    )
    assert abs(traffic.value_and_gap(network, np.asarray(result.x).sum(axis=0))[1]) <= 1e-9
    assert problem.domain.contains(result.x) and not np.any(result.x[::4])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gap_is_scipys_from_any_old_trees_and_for_near_destinations(dtype):
    network, rng = generated.city(side=7, zones=23), np.random.default_rng(0)
    network["demand"] = (20 * network["demand"] * (rng.random((23, 23)) < 0.08)).astype(dtype)
    network["free_flow_time"] *= rng.random(len(network["tails"])) > 0.3
    problem = traffic_assignment(**network)
    state = ref.quietly(problem, rtol=0, max_steps=0).state
    expected = traffic.value_and_gap(network, np.asarray(state.x, float).sum(axis=0))[1]
    total, good = traffic_report(problem, state.x).total_cost, np.asarray(state.last_atoms)
    for trees in [np.roll(good, shift, 0) for shift in range(4)] + [
        rng.integers(-5, 300, good.shape, np.int32),
        np.where(rng.random(good.shape) < 0.5, good, good[::-1]),
    ]:
        given = state.replace(last_atoms=jax.numpy.asarray(trees))
        gap = ref.quietly(problem, rtol=0, max_steps=0, state=given).gap
        assert_allclose(gap / total, expected, rtol=200 * np.finfo(dtype).eps)
        result = fw.solve(problem, rtol=1e-5, state=given)
        assert traffic.value_and_gap(network, np.asarray(result.x, float).sum(axis=0))[1] <= 1e-5
        assert problem.domain.contains(result.x)


def test_a_long_run_in_float32_conserves_flow():
    network = generated.city(side=7, zones=23)
    network["demand"] = (5 * network["demand"]).astype(np.float32)
    solver = fw.choose_method(problem := traffic_assignment(**network))
    state = jax.lax.fori_loop(0, 3000, lambda _, state: solver.step(state), solver.init())
    flows = np.asarray(state.x, float)
    incidence = np.eye(49)[network["heads"]] - np.eye(49)[network["tails"]]
    needs = np.pad(network["demand"] - np.diag(network["demand"].sum(axis=1)), ((0, 0), (0, 26)))
    assert np.abs(flows @ incidence - needs).max() <= 2e-6 * np.abs(needs).max()
    assert problem.domain.contains(state.x)


def test_steps_in_place_spare_all_that_a_user_holds():
    problem, seen = traffic_assignment(**CITY), []
    first = ref.quietly(problem, rtol=0, max_steps=1)
    before = np.array(first.x)
    last = fw.solve(problem, rtol=1e-12, state=first.state, callback=seen.append, check_every=1)
    fw.solve(problem, first.x)
    assert_allclose(first.state.x, before, rtol=0)
    assert len(seen) > 2 and last.converged
    for result in seen:
        assert_allclose(problem.value(result.x), result.value, rtol=1e-13)


def test_ctrl_c_during_a_chunk_in_place_leaves_a_state(monkeypatch):
    problem, usual = traffic_assignment(**CITY), host.HostLoop._timed

    def interrupted(*given):
        done = usual(*given)
        signal.raise_signal(signal.SIGINT)  # The old run is gone, and the new one not yet kept.
        return done

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patched, pytest.raises(fw.Interrupted) as caught:
            patched.setattr(host.HostLoop, "_timed", interrupted)
            fw.solve(problem, rtol=0)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_allclose(caught.value.result.value, problem.value(caught.value.state.x), rtol=1e-13)
    assert fw.solve(problem, state=caught.value.state).converged
