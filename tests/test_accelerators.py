"""What an accelerator would run: its programs, their trips, and states that change platform."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose

import jaxfw as fw
from benchmarks import data, generated
from benchmarks.accelerators import compilers, rounding, trips
from benchmarks.accelerators.workloads import WORKLOADS
from benchmarks.cases import fleet, traffic
from benchmarks.device import checks
from benchmarks.device.__main__ import Report
from jaxfw._core import scheduling, wires
from jaxfw.solvers.block.simultaneous import steps_at_once
from tests import references as ref

rng = np.random.default_rng(0)
RATES = 6.6 * (rng.random((200, 12)) < 0.6)
FLEET = 800 * rng.random(12), RATES, 0.1 * RATES.sum(axis=1)
CITY = generated.city(9, 70)
WORDS = scipy.sparse.random_array((3000, 2000), density=0.002, rng=0, format="csr")
PROBLEMS = {
    "fleet": lambda: fw.applications.ev_charging(*FLEET),
    "traffic": lambda: fw.applications.traffic_assignment(**CITY),
    "text": lambda: fw.corrective(
        fw.Problem(fw.objectives.logistic(WORDS, np.arange(3000) % 2), fw.sets.L1Ball(2000, 9))
    ),
    "completion": lambda: fw.applications.matrix_completion(WORDS, 5),
}
GAPS = {
    "fleet": lambda x: max(fleet.errors(FLEET, np.asarray(x))[1:]),
    "traffic": lambda x: traffic.value_and_gap(CITY, np.asarray(x).sum(axis=0))[1],
}


def test_trips_are_counted_through_branches_and_batches():
    def program(x):
        def thrice(u):
            return lax.scan(lambda u, _: (u + 1, None), u, length=3)[0]

        def step(u):
            return lax.cond(u < 100, thrice, lambda u: lax.fori_loop(0, 50, lambda _, u: u, u), u)

        halved = jax.vmap(lambda u: lax.while_loop(lambda u: u > 1, lambda u: u / 2, u))(x)
        return lax.while_loop(lambda u: u < 12, step, 0), halved

    (total, halved), counts = trips.count(program, jnp.array([2.0, 32.0]))
    assert total == 12 and halved.tolist() == [1, 1]
    assert counts.total() == (4 + 1) + 4 * (3 + 1) + (5 + 1)


@pytest.mark.parametrize(("kind", "bits"), rounding.MANTISSA_BITS.items())
def test_products_are_rounded_unless_their_precision_is_the_highest(kind, bits):
    A = np.float32([[1 + 2.0**-bits, 0], [0, 1 + 2.0 ** -(bits + 2)]])
    with rounding.like(kind):
        assert jnp.matmul(A, np.float32([1, 1])).tolist() == [1 + 2.0**-bits, 1]
        assert jnp.matmul(A, np.float32([1, 1]), precision="highest").tolist() == list(A.diagonal())
    assert jnp.matmul(A, np.float32([1, 1])).tolist() == list(A.diagonal())


OPTIMA = {
    "traffic: Winnipeg": data.TRAFFIC_OPTIMA["Winnipeg"][0],
    "traffic: Barcelona": data.TRAFFIC_OPTIMA["Barcelona"][0],
    "fleet: 10,000": data.FLEET_OPTIMA[10_000],
    "text: news20, radius 500": data.TEXT_OPTIMA["news20", 500][0],
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize("name", [name for name, own in WORKLOADS.items() if own.most_trips])
def test_a_workload_converges_within_its_trips(name):
    with jax.enable_x64(False):
        function, arguments = WORKLOADS[name].program()
        result, counts = trips.count(function, *arguments)
    assert np.all(result["status"] == fw.Status.CONVERGED) and result["x"].dtype == np.float32
    assert 0 < counts.total() <= WORKLOADS[name].most_trips, counts
    if name in OPTIMA:
        assert_allclose(result["value"], OPTIMA[name], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_program_that_is_exported_from_a_cpu_is_the_accelerators(name):
    def operations(platform):
        traced = jax.jit(lambda given: fw.solve(given, rtol=1e-4).x).trace(PROBLEMS[name]())
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return "xla_cpu_small_call" in text, "cusolver" in text, loops(text)

    def loops(text):
        return text.count("stablehlo.while")

    exported, on_cpu = operations("cuda"), operations("cpu")
    with scheduling.as_on_accelerator():
        assert exported == operations("cuda")
    assert exported[2] < on_cpu[2] or exported[1]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", [None, fw.vrpsg, fw.pairwise])
def test_both_schedules_of_a_large_problem_have_the_same_types(method, dtype):
    """Under jit both are traced, also for a CPU, and most differ only on large arrays."""

    def solved(objective):
        problem = fw.Problem(objective, fw.sets.L1Ball(objective.dimension, 1))
        return fw.solve(method(problem) if method else problem).x

    def of_dense(A, y):
        return solved(fw.objectives.logistic(A, y, intercept=dtype is np.float32))

    words = scipy.sparse.random_array((6000, 70_000), density=1e-4, rng=0, dtype=dtype)
    found = [jax.eval_shape(solved, fw.objectives.least_squares(words, np.ones(6000, dtype)))]
    for n, p in [(10**6, 30), (9000, 9000)]:
        found.append(
            jax.eval_shape(of_dense, *(jax.ShapeDtypeStruct(u, dtype) for u in [(n, p), (n,)]))
        )
    assert [(u.shape, u.dtype) for u in found] == [((p,), dtype) for p in (70_000, 30, 9000)]


def test_the_automatic_choice_follows_the_datas_device(monkeypatch):
    problem = PROBLEMS["fleet"]()
    assert "blocks_per_step=64," in repr(fw.choose_method(problem))
    committed = jax.device_put(problem, jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "blocks_per_step=200," in repr(fw.choose_method(problem))
    assert "blocks_per_step=70," in repr(fw.choose_method(PROBLEMS["traffic"]()))
    assert "blocks_per_step=64," in repr(fw.choose_method(committed))
    with jax.default_device(jax.devices("cpu")[0]):
        assert "blocks_per_step=64," in repr(fw.choose_method(problem))


@pytest.mark.slow
@pytest.mark.parametrize("name", GAPS)
def test_a_stored_state_goes_on_on_either_platform(name, tmp_path):
    def through_a_file(state, label):
        fw.checkpoints.save(tmp_path / label, state)
        return tmp_path / label

    problem = PROBLEMS[name]()
    narrow = through_a_file(ref.quietly(problem, rtol=1e-7, max_steps=3).state, "narrow")
    with scheduling.as_on_accelerator():
        early = ref.quietly(problem, rtol=1e-7, max_steps=3).state
        whole, wide = fw.solve(problem, rtol=1e-7), through_a_file(early, "wide")
        ref.assert_same(fw.solve(problem, rtol=1e-7, state=early).state, whole.state)
        widened = fw.solve(problem, rtol=1e-7, state=fw.checkpoints.restore(narrow, problem))
    narrowed = fw.solve(problem, rtol=1e-7, state=fw.checkpoints.restore(wide, problem))
    assert float(whole.state.passes) == int(whole.steps)
    assert max(GAPS[name](own.x) for own in (whole, widened, narrowed)) <= 1.01e-7


@pytest.mark.parametrize("seed", range(4))
def test_steps_for_all_blocks_at_once_gain_most_of_what_is_possible(seed):
    rng = np.random.default_rng(seed)
    changes = rng.normal(size=(100, 12)) * (rng.random((100, 12)) < 0.2)
    H, slopes, limits = changes @ changes.T, changes @ rng.normal(size=12), rng.integers(0, 3, 100)
    products = (lambda u, own=own: own @ u for own in (H, np.abs(H)))
    sizes = np.asarray(steps_at_once(*products, *jnp.array([slopes, H.diagonal(), limits * 1.0])))
    most = np.where(slopes < 0, limits, 0)
    best = ref.quadratic_program(H, slopes, ref.l1_vertices(100, 1), np.r_[most, 0 * most])
    assert np.all((sizes >= 0) & (sizes <= most))
    assert sizes @ (H @ sizes / 2 + slopes) <= 0.95 * best @ (H @ best / 2 + slopes)


@pytest.mark.usefixtures("wide")
def test_a_named_method_takes_very_many_blocks_in_few_trips():
    solver = fw.block_pairwise(PROBLEMS["fleet"](), blocks_per_step=200, active_set=False)
    result, counts = trips.count(lambda own: fw.solve(own, rtol=1e-6), solver)
    assert GAPS["fleet"](result.x) <= 1e-6 and counts.total() < 50 * result.steps


def test_highs_takes_a_float64_as_a_pair_on_a_tpu(monkeypatch):
    def vertex(g):
        return fw.sets.Polytope([[1, 1]], [1 / 3], lower=0, upper=1e300, method="highs").lmo(g)

    def text(platform):
        return jax.jit(vertex).trace(np.ones(2)).lower(lowering_platforms=(platform,)).as_text()

    monkeypatch.setattr(jax, "pure_callback", lambda _, shape, *raw, **__: stand_in(shape, raw))
    assert "xui8>" in text("cuda") and "xui8>" not in text("tpu")
    monkeypatch.undo()
    jax.clear_caches()
    monkeypatch.setattr(wires, "by_float64", lambda _, as_pair: as_pair())
    assert_allclose(vertex(np.array([-1, -1 - 1e-9])), [0, 1 / 3], 1e-14)
    jax.clear_caches()


def stand_in(shape, raw):
    """A callback is lowered only for a device that is there."""
    return jnp.full(shape.shape, jnp.ravel(raw[-1])[0].astype(shape.dtype))


@pytest.mark.slow
@pytest.mark.parametrize("platform", compilers.DEVICES)
@pytest.mark.parametrize("program", ["batch(64)", "dense(200_000, 4000)", "small_fleet()"])
def test_the_real_compiler_takes_it(platform, program):
    if not compilers.interpreter(platform):
        pytest.skip(f"JAXFW_{platform.upper()}_PYTHON names no interpreter that has the plugin.")
    found = compilers.compiled(platform, program)
    assert found.argument_bytes > 0
    assert "dense" not in program or found.working_bytes <= found.argument_bytes / 2


@pytest.mark.slow
@pytest.mark.usefixtures("wide")
def test_the_device_command_sees_a_wrong_answer_and_fills_its_table(monkeypatch, capsys):
    def off_by_a_rounding(*args, **options):
        result = solve(*args, **options)
        return result.replace(x=lax.reduce_precision(result.x, 8, 7))

    name, solve = "l1 logistic, 2,000,000 × 100", fw.solve
    report = Report([name], 0.002)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # So that it is timed on a CPU too.
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        assert checks.CHECKS["pivoting, ball"]()
        with jax.numpy_dtype_promotion("standard"):
            report.time_workloads()
        monkeypatch.setattr(fw, "solve", off_by_a_rounding)
        assert not checks.CHECKS["pivoting, ball"]()
    report.print()
    row = capsys.readouterr().out.splitlines()[-1]
    assert not report.failures and "GB/s" in row and "not run" not in row and "short" not in row
    assert row.count("| × ") == 3


@pytest.mark.slow
def test_the_device_command_ends_when_its_time_is_up():
    command = [sys.executable, "-m", "benchmarks.device", "--seconds", "0", "--device", "cpu"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "not run" in done.stdout and "time ran out" in done.stdout
