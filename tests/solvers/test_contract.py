"""What every method promises, with a tolerance and without. A method joins by a line in METHODS."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from benchmarks import conic
from benchmarks.outcome import PROMISED
from jaxfw._stopping import rule_for
from jaxfw.applications.traffic import Beckmann
from jaxfw.solvers.block.in_turn import InTurn
from jaxfw.solvers.continuation import Continuation
from jaxfw.solvers.pivoting import proximal_newton
from tests import references as ref

N, P = 500, 8  # More rows than any first batch.
KEY = jax.random.key(0)  # Runs with a tolerance all pass it, and so share one program.


@dataclasses.dataclass(frozen=True)
class Setting:
    """Least squares on a set that grows with its size. All that is checked is in NumPy."""

    name: str
    domain: Callable
    cones: Callable
    support: Callable  # The most of ⟨g, ·⟩ on the set of size 1.
    breach: Callable  # How far x is outside the set of a size.
    size: float = 1.5
    entries: int = P
    status_of_nan = fw.Status.NON_FINITE

    @functools.cached_property
    def data(self):
        return ref.regression(n=N, p=self.entries)

    def problem(self, size=None, dtype=np.float64):
        A, b = self.data
        objective = fw.objectives.least_squares(A.astype(dtype), b)
        return fw.Problem(objective, self.domain(self.size if size is None else size))

    def curved(self, b, seed=0):
        """An objective that is not quadratic, whose numbers all change with the seed."""
        A = ref.regression(seed, N, self.entries)[0]
        return fw.objectives.linear_model(A, soft_absolute, b, l2=seed)

    def flat(self):
        """One whose gradient is 0 at the start."""
        return fw.objectives.least_squares(self.data[0] * (self is not NETWORK), np.zeros(N))

    def in_float32(self):
        A, b = self.data
        return fw.objectives.logistic(A.astype(np.float32), b > 0)

    def model(self, x):
        A, b = self.data
        residual = A @ np.float64(x).ravel() - b
        return residual @ residual / (2 * N), residual @ A / N, A.T @ A / N

    def value(self, x):
        return self.model(x)[0]

    def gap(self, x, size=None):
        g = self.model(x)[1]
        return g @ np.float64(x).ravel() + (size or self.size) * self.support(-g)

    @functools.cached_property
    def optimum(self):
        """Clarabel's, which is right to about 1e-7 on a cone or a degenerate hull."""
        return self.value(conic.minimise(self.model, self.cones(self.size), np.zeros(self.entries)))


def ball(name, domain, cones, norms, shape=(P,), **options):
    """``norms`` are NumPy's orders of the norm and of its dual."""
    norm, dual = (lambda x, own=own: np.linalg.norm(x.reshape(shape), own) for own in norms)
    return Setting(name, domain, cones, dual, lambda x, size: norm(x) - size, **options)


# Zones 0 and 1 send a unit to zone 2, by these routes. No costs can make a cycle negative.
TAILS, HEADS = [0, 0, 1, 1, 0, 3, 1, 3], [1, 3, 3, 2, 2, 2, 2, 2]
ROUTES = [
    [[4], [0, 3], [0, 6], [1, 5], [1, 7], [0, 2, 5], [0, 2, 7]],
    [[3], [6], [2, 5], [2, 7]],
]
FLOWS = np.array(
    [np.bincount([*a, *np.add(b, 8)], minlength=24) for a, b in itertools.product(*ROUTES)], float
)


def off_the_flows(x, size):
    """The least entry, and how far x is from the affine hull of the vertices."""
    edges, x = (FLOWS - FLOWS[0]).T, x.ravel() - size * FLOWS[0]
    return max(-min(x + size * FLOWS[0]), *abs(edges @ np.linalg.lstsq(edges, x)[0] - x))


BALL = ball(
    "ball", lambda r: fw.sets.L1Ball(P, r), lambda r: conic.peaks(np.arange(P), r), (1, np.inf)
)
BOX = ball(
    "box",
    lambda r: fw.sets.Box(-r * np.ones(P), r),
    lambda r: conic.linear(ref.l1_vertices(P, 1), r),
    (np.inf, 1),
    size=0.5,
)
MATRICES = ball(
    "matrices",
    lambda r: fw.sets.NuclearBall((3, 3), r),
    lambda r: conic.nuclear_ball(3, r),
    ("nuc", 2),
    (3, 3),
    size=1.0,
    entries=9,
)
NETWORK = Setting(
    "network",
    lambda trips: fw.sets.Flows(TAILS, HEADS, trips * np.array([[0, 0, 1.0]] * 2 + [[0] * 3])),
    lambda trips: conic.hull(trips * FLOWS),
    lambda g: max(FLOWS @ g),
    off_the_flows,
    entries=24,
)


class Roads(Setting):
    """Links whose time is t (1 + v²) at a total flow v. Only on these can origins take turns."""

    status_of_nan = fw.Status.INVALID_PROBLEM

    def curved(self, b, seed=0, dtype=np.float64):
        ones = jnp.ones(len(TAILS), dtype)
        times = jnp.abs(jnp.asarray(b[: len(TAILS)], dtype))
        return Beckmann(times, ones + seed, ones, 2 * ones, seed * ones)

    def problem(self, size=None, dtype=np.float64):
        domain = self.domain(self.size if size is None else size)
        return fw.Problem(self.curved(self.data[1], dtype=dtype), domain)

    def flat(self):
        return self.curved(np.zeros(N))

    def in_float32(self):
        return self.curved(self.data[1], dtype=np.float32)

    def model(self, x):
        times, v = np.abs(self.data[1][: len(TAILS)]), np.float64(x).reshape(3, -1).sum(axis=0)
        hessian = np.tile(np.diag(2 * times * v), (3, 3))
        return times @ (v + v**3 / 3), np.tile(times * (1 + v**2), 3), hessian


ROADS = Roads(**vars(NETWORK) | {"name": "roads"})


def sampled_corrective(problem):
    return fw.corrective(problem, gradient=fw.gradients.Sampled(fw.batch_sizes.Geometric(1.3, 20)))


def in_blocks(method):
    """The ball is one block. The box is cut into its intervals, of which a step moves three."""

    @functools.wraps(method)
    def bound(problem):
        if not isinstance(problem.domain, fw.sets.Box):
            return method(problem)
        intervals = fw.Problem(problem.objective, fw.sets.stack(problem.domain))
        return method(intervals, blocks_per_step=3)

    return bound


def pivoting_on_constraints(problem):
    """The same set as a polytope. The ball has a row for each pattern of signs."""
    domain, dtype = problem.domain, problem.dtype
    if isinstance(domain, fw.sets.Box):
        domain = fw.sets.Polytope(lower=domain.lower, upper=domain.upper)
    else:
        signs = np.array(list(itertools.product([-1, 1], repeat=P)), dtype)
        domain = fw.sets.Polytope(signs, jnp.full(len(signs), domain.radius))
    return fw.pivoting(fw.Problem(problem.objective, domain))


def preconditioned(problem):
    return fw.accelerated_gradient(problem, precondition=True)


def along_a_path(problem):
    rule = rule_for(problem.dtype, 1e-10, None)
    return Continuation(problem, None, None, jax.tree_util.Partial(type(rule).threshold, rule))


def flow_shifts(problem):
    return fw.block_pairwise(problem, order="shuffled", active_set=False, accelerate=True)


def origins_in_turn(problem):
    solver = fw.block_pairwise(problem, order="sequential", active_set=False, accelerate=True)
    assert isinstance(solver, InTurn)
    return solver


class Row(NamedTuple):
    method: Callable
    gap: float = 1e-10  # That it should reach on a small problem with its defaults.
    settings: tuple = (BALL, BOX)


METHODS = [
    Row(fw.frank_wolfe, 1e-3),
    Row(fw.away_step),
    Row(fw.pairwise),
    Row(fw.blended_pairwise),
    Row(fw.corrective),
    Row(fw.pivoting),
    Row(pivoting_on_constraints),
    Row(proximal_newton),
    Row(along_a_path, settings=(BALL,)),
    Row(fw.semi_stochastic),
    Row(fw.stochastic_away_step),
    Row(fw.stochastic_pairwise),
    Row(fw.svrf, 1e-3),
    Row(sampled_corrective),
    Row(fw.vrpsg),
    Row(fw.projected_sgd, 1e-2),
    Row(fw.accelerated_gradient),
    Row(preconditioned),
    Row(fw.low_rank, settings=(MATRICES,)),
    Row(fw.in_face, 1e-8),
    Row(in_blocks(fw.randomized_block), 1e-3),
    Row(in_blocks(fw.block_away_step)),
    Row(in_blocks(fw.block_pairwise)),
    Row(flow_shifts, settings=(NETWORK,)),
    Row(origins_in_turn, settings=(ROADS,)),
]


def rows(count):
    cases = [(row.method, row.gap, own) for row in METHODS for own in row.settings[:count]]
    names = [f"{method.__name__}-{own.name}" for method, _, own in cases]
    return pytest.mark.parametrize(("method", "tol", "setting"), cases, ids=names)


every_method, every_setting = rows(1), rows(None)
pytestmark = pytest.mark.usefixtures("on_each_platform")


def soft_absolute(z, y):
    return jnp.sqrt(1 + (z - y) ** 2)


def rebuilt(active, setting):
    weights, size = np.asarray(active.weights), setting.size
    if setting is BALL:
        return weights.ravel() @ np.vstack([np.zeros(P), ref.l1_vertices(P, size)])
    if setting is MATRICES:
        held = size * np.einsum("k,ki,kj", weights[:-1], *active.atoms)
    else:
        atoms = np.where(active.atoms, size, -size)
        held = np.sum(weights[..., :-1] * (atoms if weights.ndim == 2 else atoms.T), axis=-1)
    return held + weights[..., -1] * active.remainder


@every_setting
def test_iterates_are_feasible_and_their_weights_rebuild_them(method, tol, setting):
    states = ref.iterates(method(setting.problem()), 40)
    for state in states:
        assert setting.breach(np.asarray(state.x), setting.size) <= 1e-13 * setting.size
        if state.active is None:
            continue
        (active,) = state.active if isinstance(state.active, tuple) else (state.active,)
        assert active.weights.min() >= 0
        assert_allclose(active.weights.sum(axis=-1), 1, atol=1e-13)
        assert_allclose(rebuilt(active, setting), state.x, atol=1e-13)
    assert setting.value(states[-1].x) < setting.value(states[0].x)


@every_setting
def test_the_gap_is_that_of_the_answer_and_bounds_its_error(method, tol, setting):
    early = ref.quietly(method(setting.problem()), tol=0, max_steps=1, key=KEY)
    final = fw.solve(method(setting.problem()), tol=tol, key=KEY)
    assert final.converged and final.gap <= tol
    for result in (early, final):
        assert_allclose(result.gap, setting.gap(result.x), atol=1e-13)
        assert_allclose(result.value, setting.value(result.x), atol=1e-13)
        doubt = 1e-10 if setting in (BALL, BOX) else 1e-6
        assert -doubt <= result.value - setting.optimum <= result.gap + 1e-13


@every_setting
def test_resuming_is_exact(method, tol, setting):
    solver = method(setting.problem())
    count = 1 if solver.budget.takes_newton_steps else 7
    run = functools.partial(ref.quietly, solver, tol=0, key=KEY)
    resumed = run(state=run(max_steps=count).state, max_steps=count)
    whole = run(max_steps=2 * count)
    assert resumed.steps == 2 * count
    ref.assert_same(resumed.state, whole.state)


@pytest.mark.slow
@every_setting
def test_with_no_tolerance_converged_means_right_however_the_run_ends(method, tol, setting):
    dtype = "float64" if setting is BOX else "float32"
    solver, slack = method(setting.problem(dtype=dtype)), max(8 * np.finfo(dtype).eps, 1e-10)
    results = [ref.quietly(solver, max_steps=steps) for steps in (0, 1, 3, 10, 30, 100, 20_000)]
    for result in [*results, ref.quietly(solver, time_limit=0)]:
        error = setting.value(result.x) - setting.optimum
        assert error <= float(result.gap) + slack and result.x.dtype == dtype
        assert error <= PROMISED[dtype] * setting.optimum or not result.converged
    assert not results[0].converged and (results[-1].converged or tol > 1e-8)
    resumed = ref.quietly(solver, state=results[0].state, max_steps=20_000)
    assert resumed.status == results[-1].status and resumed.steps == results[-1].steps


@pytest.mark.slow
@every_method
def test_new_numbers_do_not_compile_again(method, tol, setting):
    def run(seed):
        objective = setting.curved(setting.data[1] + seed, seed)
        solver = method(fw.Problem(objective, setting.domain([1, 0.5 + seed][seed % 2])))
        ref.iterates(solver, 3 if seed else 1)
        ref.quietly(solver, tol=10.0**-seed, max_steps=1 + seed, key=jax.random.key(seed))

    if setting is ROADS:  # Its other tests have the same objective, and have compiled this.
        jax.clear_caches()
    with ref.compilations() as first:
        run(0)
    with ref.compilations() as later:
        for seed in range(1, 50):
            run(seed)
    assert first and not later


@pytest.mark.slow
@every_method
def test_float32_stays_float32(method, tol, setting):
    solver = method(setting.problem(np.float64(setting.size), dtype=np.float32))
    first, *_, last = ref.iterates(solver, 3)
    assert all(jax.tree.leaves(jax.tree.map(lambda u, v: u.aval == v.aval, first, last)))
    result = fw.solve(solver, tol=max(tol, 1e-5))
    floats = [u for u in jax.tree.leaves(result) if jnp.issubdtype(u.dtype, jnp.floating)]
    assert {u.dtype for u in floats} == {np.dtype(np.float32)}
    assert setting.gap(result.x) <= float(result.tolerance) + 1e-6


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("rough", [1e-2, None])
def test_vmap_equals_a_loop_and_one_bad_instance_fails_alone(
    method, tol, setting, rough, on_each_platform
):
    """On a quadratic an exact step leaves two atoms tied, and rounding picks between them."""
    b = setting.data[1]
    sizes = np.array([0.3, 1.5, 4.0, -1.0, 1.0, 1.0])
    targets = np.array([b, b, -b, b, np.where(np.arange(N) == 3, np.nan, b), b])
    starts = [None] * 6
    if rough:  # Each gets a start, and the last one's is outside.
        starts = np.array([method(setting.problem(abs(size))).init().x for size in sizes])
        starts[5] = 2

    def run(size, b, x0):
        problem = fw.Problem(setting.curved(b), setting.domain(size))
        return ref.quietly(method(problem), x0, tol=rough, max_steps=60, key=KEY)

    batch = jax.vmap(run)(sizes, targets, starts if rough else None)
    assert batch.status[3:5].tolist() == [fw.Status.INVALID_PROBLEM, setting.status_of_nan]
    assert batch.steps[4] <= 2 and np.isfinite(batch.x[4]).all()
    if rough:
        assert batch.status[5] == fw.Status.INFEASIBLE_START
        assert not batch.converged[5] and batch.gap[5] == np.inf
    for i in range(3):
        single = run(sizes[i], targets[i], starts[i])
        assert batch.status[i] == single.status and (batch.steps[i] == single.steps or not rough)
        # Inside the ball its rough inner solves turn on rounding: so does a change of 1e-15 in b.
        is_touchy = on_each_platform == "wide" and method is along_a_path and rough and i == 2
        assert_allclose(batch.x[i], single.x, atol=1e-4 if is_touchy else 1e-8)


@pytest.mark.slow
@every_method
def test_solve_takes_the_steps_of_step(method, tol, setting):
    solver = method(setting.problem())
    result = ref.quietly(solver, tol=0, max_steps=5, key=KEY)
    assert_allclose(result.x, ref.iterates(solver, 5)[-1].x, atol=1e-12)


@pytest.mark.slow
@every_method
def test_a_warm_start_follows_a_shrinking_set(method, tol, setting):
    wide, size = fw.solve(method(setting.problem()), tol=tol, key=KEY), 0.8 * setting.size
    # Without atoms to scale or rows to follow, a point outside the new ball is of no use.
    is_dropped = wide.state.active is None and setting is BALL and np.abs(wide.x).sum() > size
    is_dropped &= not isinstance(method(setting.problem()).problem.domain, fw.sets.Polytope)
    with pytest.warns(fw.DroppedStartWarning) if is_dropped else contextlib.nullcontext():
        narrow, given = method(setting.problem(size)), {"warm_start": wide.state, "key": KEY}
        start = ref.quietly(narrow, max_steps=0, tol=0, **given)
        result = fw.solve(narrow, tol=tol, **given)
    assert setting.breach(np.asarray(start.x), size) <= 1e-13
    assert setting.gap(result.x, size) <= tol + 1e-13


@pytest.mark.slow
@every_method
def test_an_infeasible_start_is_refused(method, tol, setting):
    solver = method(setting.problem())
    outside = np.ones(solver.problem.domain.shape)
    with pytest.raises(ValueError, match="x0 is outside"):
        fw.solve(solver, x0=outside)


@every_method
def test_a_zero_gradient_leaves_the_iterate_finite_and_still(method, tol, setting):
    states = ref.iterates(method(fw.Problem(setting.flat(), setting.problem().domain)), 10)
    for state in states:
        assert_allclose(state.x, states[0].x if setting in (NETWORK, ROADS) else 0, atol=0)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("on_each_platform", ["narrow"], indirect=True)  # Lowering chooses.
def test_it_lowers_for_accelerators_in_float32_at_full_precision(method, tol, setting):
    solver = method(fw.Problem(setting.in_float32(), setting.domain(setting.size)))
    ref.assert_lowers_for_accelerators(
        lambda solver, key: fw.solve(solver, key=key).gap, solver, KEY
    )
