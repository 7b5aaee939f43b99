"""Block methods on real products. The contract suite has what all methods share."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxfw as fw
from benchmarks.measure import take_steps
from jaxfw.sets import Box, CappedSimplex, ConvexHull, L1Ball, Simplex, repeat
from jaxfw.solvers.block import orders
from jaxfw.step_sizes import Backtracking, LineSearch, OpenLoop, Recursive, Secant, ShortStep
from tests import references as ref

COUNT, WIDTH = 6, 4
A, B = ref.regression(n=60, p=COUNT * WIDTH)
Q, C = A.T @ A / len(A), -A.T @ B / len(A)
SIMPLICES = repeat(Simplex(WIDTH), COUNT)
KEY = jax.random.key(0)
on_faces = functools.partial(fw.block_pairwise, active_set=False)


def squares(domain=SIMPLICES, **options):
    return fw.Problem(fw.objectives.least_squares(A, B, **options), domain)


def best_on_simplices(Q=Q, c=C):
    sums, p = np.kron(np.eye(COUNT), np.ones(WIDTH)), COUNT * WIDTH
    x = ref.quadratic_program(Q, c, -np.eye(p), np.zeros(p), sums, np.ones(COUNT))
    return x.reshape(COUNT, WIDTH)


def path(solver, count, x0=None):
    return np.array([state.x for state in ref.iterates(solver, count, x0)])


def moved(before, after):
    return np.flatnonzero(np.any(before != after, axis=1))


@pytest.mark.parametrize("rule", [LineSearch(), OpenLoop()], ids=["search", "open"])
def test_with_all_blocks_the_iterates_are_those_of_frank_wolfe(rule):
    together = fw.randomized_block(squares(), blocks_per_step=COUNT, step_size=rule)
    assert_allclose(
        path(together, 15), path(fw.frank_wolfe(squares(), step_size=rule), 15), atol=1e-11
    )


def recursion(share, t):
    size = 1.0
    for _ in range(t):
        size = (np.sqrt(share**2 * size**4 + 4 * size**2) - share * size**2) / 2
    return size


PAPER_STEPS = {
    "S1": (OpenLoop(), lambda a, t: 2 / (a * t + 2)),
    "S2": (Recursive(), recursion),
    "S3": (OpenLoop(0.5), lambda a, t: 2 / (0.5 * a * t + 2)),
    "S4": (OpenLoop(0.5, 0.9), lambda a, t: 2 / (0.5 * a * t**0.9 + 2)),
    "S5": (OpenLoop(0.5, 0.8), lambda a, t: 2 / (0.5 * a * t**0.8 + 2)),
}


@pytest.mark.parametrize("name", PAPER_STEPS)
def test_rb_fw_takes_the_papers_steps(name):
    rule, size = PAPER_STEPS[name]
    start = np.full((COUNT, WIDTH), 1 / WIDTH)
    xs = path(fw.randomized_block(squares(), blocks_per_step=2, step_size=rule), 25, start)
    counts = []
    for t, (x, following) in enumerate(zip(xs, xs[1:], strict=False)):
        vertices = np.eye(WIDTH)[(Q @ x.ravel() + C).reshape(x.shape).argmin(axis=1)]
        chosen = moved(x, following)
        counts.append(len(chosen))
        assert_allclose(
            following[chosen], (x + size(2 / COUNT, t) * (vertices - x))[chosen], atol=1e-13
        )
    assert max(counts) == 2 and np.mean(counts) > 1.5


def log_barrier(x):
    return jnp.sum(x**2 - jnp.log(x))


def step_eight(t):
    return 2 * 0.1 / (0.1**2 * jnp.asarray(t, float) + 2 / 100)


@pytest.mark.parametrize(
    ("size", "rule"),
    [(1, OpenLoop()), (10, Recursive()), (10, step_eight), (100, OpenLoop(0.5, 0.8))],
)
def test_example_15_stays_feasible(size, rule):
    """As printed, step size (8) would take x from 3 to -7, where the objective is not defined."""
    assert 3 + step_eight(0) * (2 - 3) < 0
    problem = fw.Problem(log_barrier, repeat(Box(2, 3), 100))
    xs = path(
        fw.randomized_block(problem, blocks_per_step=size, step_size=rule), 60, np.full(100, 3.0)
    )
    assert xs.min() >= 2 and xs.max() <= 3 + 1e-15 and xs[-1].sum() < xs[0].sum() - 10


def test_block_away_step_is_algorithm_3():
    lipschitz = np.linalg.eigvalsh(Q)[-1]
    solver = fw.block_away_step(squares(), blocks_per_step=3, step_size=ShortStep(lipschitz))
    xs, away_steps = path(solver, 120), 0
    for x, following in zip(xs, xs[1:], strict=False):
        gradient = (Q @ x.ravel() + C).reshape(x.shape)
        for i in np.flatnonzero(np.abs(following - x).max(axis=1) > 1e-14):
            g, worst = gradient[i], np.argmax(np.where(x[i] > 0, gradient[i], -np.inf))
            p, u = np.eye(WIDTH)[[g.argmin(), worst]]
            toward = g @ (p + u - 2 * x[i]) <= 0
            d, limit = (p - x[i], 1) if toward else (x[i] - u, x[i, worst] / (1 - x[i, worst]))
            away_steps += not toward
            assert_allclose(
                following[i], x[i] + min(-g @ d / (lipschitz * d @ d), limit) * d, atol=1e-12
            )
    assert away_steps > 10


def soft(x):
    return jnp.sum(jnp.sqrt(1 + (A @ x.ravel() - B) ** 2))


def alike(x):
    """All blocks want the same move, and together they would overshoot sixfold."""
    return jnp.sum(jnp.cosh(3 * (x.sum(axis=0) - np.array([0.5, 1.0, 2.0, 2.5]))))


@pytest.mark.parametrize(
    ("method", "objective", "rule"),
    [
        (fw.block_pairwise, alike, None),
        (fw.block_pairwise, alike, LineSearch()),
        (fw.block_away_step, alike, Secant()),
        (fw.block_away_step, fw.objectives.quadratic(Q + 1, C), None),
        (on_faces, fw.objectives.quadratic(np.kron(np.ones((6, 6)), np.eye(4)), C), Secant()),
        (fw.block_pairwise, fw.objectives.quadratic(Q - 0.8 * np.eye(24), C), None),
    ],
    ids=["backtracking", "sweep", "secant", "quadratic", "faces", "concave"],
)
def test_blocks_that_move_together_never_raise_the_objective(method, objective, rule):
    problem = fw.Problem(objective, SIMPLICES)
    xs = path(method(problem, blocks_per_step=5, step_size=rule), 80)
    values = np.asarray(jax.vmap(problem.objective.value)(xs))
    assert np.all(np.diff(values) <= 1e-13 * np.abs(values[:-1])) and values[-1] < values[0]
    assert xs.min() >= 0
    assert_allclose(xs.sum(axis=2), 1, atol=1e-13)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fw.block_pairwise(squares(), blocks_per_step=1, order="gap"),
        lambda: on_faces(squares(), blocks_per_step=2, order="shuffled", step_size=Backtracking()),
        lambda: fw.pairwise(squares(), active_set=False),
        lambda: fw.block_away_step(
            fw.Problem(fw.objectives.quadratic(Q, C), SIMPLICES), blocks_per_step=2
        ),
        lambda: fw.block_pairwise(
            fw.Problem(fw.objectives.least_squares(scipy.sparse.csr_array(A), B), SIMPLICES),
            blocks_per_step=3,
        ),
        lambda: fw.block_away_step(
            squares(),
            blocks_per_step=3,
            gradient=fw.gradients.Sampled(fw.batch_sizes.Saturating(0.9), replace=False),
        ),
        lambda: fw.block_pairwise(
            squares(repeat(ConvexHull(np.eye(WIDTH)), COUNT)), blocks_per_step=2, cache=True
        ),
    ],
    ids=["gap", "faces", "whole faces", "quadratic", "sparse", "sampled", "cached"],
)
def test_the_answer_is_clarabels(build):
    solver = build()
    result = fw.solve(solver, tol=1e-11)
    assert_allclose(result.x, best_on_simplices(), atol=1e-5)
    if getattr(solver, "caches", False):
        assert int(result.state.oracle_steps) < 0.7 * int(result.steps)


def test_blocks_along_the_last_axis_with_an_intercept_and_a_ridge():
    objective = fw.objectives.least_squares(A, B + 5, l2=0.1, intercept=True)
    problem = fw.Problem(objective, repeat(Simplex(WIDTH), COUNT, axis=1))
    result = fw.solve(fw.block_pairwise(problem, blocks_per_step=2), tol=1e-11)
    centred = (A - A.mean(axis=0)).reshape(-1, WIDTH, COUNT).swapaxes(1, 2).reshape(A.shape)
    best = best_on_simplices(centred.T @ centred / 60 + 0.1 * np.eye(24), -centred.T @ B / 60)
    assert_allclose(result.x.T, best, atol=1e-5)
    assert_allclose(result.intercept, np.mean(B + 5 - A @ best.T.ravel()), atol=1e-5)


def pulled_together(x, targets):
    apart = sum(jnp.sum((x[name] - targets[name]) ** 2) for name in targets)
    return apart + (x["rows"][0, 0] - x["ball"][0]) ** 2


@pytest.mark.parametrize(("size", "order"), [(1, "uniform"), (4, "shuffled"), (2, "sequential")])
def test_a_pytree_of_unlike_sets_has_the_blocks_of_all_its_leaves(size, order):
    domain = {"rows": repeat(Simplex(3), 3), "ball": L1Ball(2, 1), "box": Box([0] * 5, 1)}
    targets = {
        "rows": np.tile([0.6, 0.5, -0.3], (3, 1)),
        "ball": [0.55, 0.1],
        "box": np.arange(5) / 3,
    }
    problem = fw.Problem(fw.objectives.smooth(pulled_together, targets), domain)
    solver = fw.block_pairwise(problem, blocks_per_step=size, order=order)
    result = fw.solve(solver, tol=1e-11)
    assert len(result.state.gaps) == 5
    assert_allclose(result.x["ball"], [0.55, 0.1], atol=1e-5)
    assert_allclose(result.x["rows"], [[0.55, 0.45, 0]] * 3, atol=1e-5)
    assert_allclose(result.x["box"], np.minimum(np.arange(5) / 3, 1), atol=1e-5)


@pytest.mark.parametrize("method", [fw.randomized_block, fw.block_away_step, fw.block_pairwise])
def test_an_unvisited_block_is_never_called_converged(method):
    problem = ref.nearest(np.array([[1.0, 0], [1, 0], [0, 1]]), repeat(Simplex(2), 3))
    solver = method(problem, blocks_per_step=1)
    run = jax.vmap(lambda key, limit: fw.solve(solver, key=key, tol=1e-9, max_steps=limit))
    results = run(jax.random.split(KEY, 200), np.arange(200, dtype=np.int32) % 20)
    assert np.array_equal(results.converged, results.value == 0)
    assert 100 < results.converged.sum() < 200


def test_a_non_convex_run_ends_at_a_stationary_point():
    def wavy(x):
        return jnp.sum(jnp.sin(3 * x + jnp.arange(20.0))) + 0.1 * jnp.sum(x) ** 2

    problem = fw.Problem(wavy, repeat(Box(-1, 1), 20))
    result = fw.solve(fw.randomized_block(problem, blocks_per_step=1), tol=1e-6)
    g = np.asarray(jax.grad(wavy)(result.x))
    assert g @ result.x + np.abs(g).sum() <= 1e-6 and result.value < wavy(np.zeros(20))


def test_the_average_weighs_the_kth_iterate_by_k():
    solver = fw.randomized_block(squares(), blocks_per_step=2, average=True)
    xs = path(solver, 30)
    result = ref.quietly(solver, tol=0, max_steps=30, key=KEY)
    average = np.average(xs, axis=0, weights=np.arange(31))
    assert_allclose(result.x, average, atol=1e-12)
    assert_allclose(result.state.x, xs[-1], atol=1e-12)
    g = (Q @ average.ravel() + C).reshape(average.shape)
    assert_allclose(result.gap, np.sum(g * average) - g.min(axis=1).sum(), atol=1e-12)


def test_orders_visit_what_they_promise():
    gaps = np.array([0, 0, 0, 1, 1, 2, 4, 12, 0, 0], float)
    keys = jax.random.split(KEY, 2000)

    def visits(draw):
        chosen = np.asarray(jax.vmap(draw)(keys)).reshape(len(keys), -1)
        return np.sum(chosen[..., None] == np.arange(10), axis=1)

    uniform = visits(lambda key: orders.uniform(key, 3, 10))
    assert uniform.max() == 1 and np.all(uniform.sum(axis=1) == 3)
    assert_allclose(uniform.mean(axis=0), 0.3, atol=0.04)
    assert np.all(visits(lambda key: orders.plan("shuffled", key, gaps, 3)) == 1)
    assert [orders.sequential(step, 4, 6).tolist() for step in (0, 1)] == [
        [0, 1, 2, 3],
        [4, 5, 6, 6],
    ]
    weighted = visits(lambda key: orders.plan("gap", key, gaps, 2))
    assert_allclose(weighted.mean(axis=0), 0.2 + 0.8 * gaps / gaps.mean(), atol=0.04)
    assert orders.without_repeats(jnp.array([4, 2, 4, 4]), 10).tolist() == [4, 2, 10, 10]


def test_the_capacity_grows_when_full_blocks_hold_the_run_back():
    target = np.random.default_rng(0).dirichlet(np.ones(14), 9)
    problem = ref.nearest(target, repeat(ConvexHull(np.eye(14)), 9))
    result = fw.solve(fw.block_pairwise(problem), tol=1e-10)
    assert result.state.capacity > 8
    assert_allclose(result.x, target, atol=1e-5)
    cramped = ref.quietly(fw.block_pairwise(problem, capacity=2), tol=1e-10, max_steps=200)
    assert cramped.status == fw.Status.CAPACITY_TOO_SMALL
    assert_allclose(cramped.x.sum(axis=1), 1)


def test_a_warm_start_keeps_the_blocks_that_still_fit():
    def build(totals):
        return squares(fw.sets.stack([CappedSimplex(np.ones(WIDTH), t) for t in totals]))

    old = fw.solve(fw.block_pairwise(build([1.5] * 6)), tol=1e-8)
    start = ref.quietly(
        fw.block_pairwise(build([1.5] * 5 + [3])), warm_start=old.state, max_steps=0
    )
    assert_allclose(start.x[:5], old.x[:5], atol=1e-12)
    assert_allclose(start.x[5].sum(), 3)
    with pytest.raises(ValueError, match="not a point of this set"):
        fw.solve(fw.block_pairwise(build([1.5] * 5 + [3])), state=old.state)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: fw.randomized_block(p, blocks_per_step=1, average=True),
        lambda p: fw.block_pairwise(p, blocks_per_step=3, order="gap", cache=True, average=True),
    ],
    ids=["one", "three"],
)
def test_a_compiled_step_touches_nothing_the_size_of_the_fleet(build):
    """Such arrays may be written in place, and read in the branches that run once a pass."""
    n = 1201
    solver = build(fw.applications.ev_charging(np.arange(5.0), np.ones((n, 5)), np.full(n, 0.6)))
    state = jax.eval_shape(solver.init)
    usual = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
    text = take_steps.lower(solver, state, KEY, 10).compile(usual).as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    (body,) = re.findall(r" while\(.*body=%([\w.]+)", list(computations.values())[-1])
    large = re.findall(rf"%(\S+) = \w+\[{n}[,\]]\S* ([\w-]+)\(", computations[body])
    written = [name for name, kind in large if kind not in ("get-tuple-element", "bitcast")]
    assert written and all(re.search("scatter|dynamic-update-slice", name) for name in written)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks_per_step": 7}, "blocks_per_step is 7, but the domain has 6"),
        ({"blocks_per_step": 0}, "blocks_per_step"),
        ({"order": "cyclic"}, "order must be"),
        ({"gradient": fw.gradients.Momentum()}, "gradient of a block method"),
        ({"capacity": 1}, "capacity"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fw.block_away_step(squares(), **options)


def test_steps_on_faces_need_a_set_that_has_them():
    with pytest.raises(ValueError, match="active_set=False"):
        on_faces(squares(repeat(ConvexHull(np.eye(WIDTH)), COUNT)))
