"""A part of ``python -m benchmarks.sweep``: each set with one objective, and some large cases."""

import itertools

import jax
import numpy as np
import pytest

from benchmarks import large_sweep, sweep
from benchmarks.accelerators import rounding
from tests import references as ref

WAYS = [("float32", False), ("float32", True), ("float64", False)]
CASES = [
    (name, objective, *way)
    for name, objective, way in zip(
        sweep.domains(sweep.SIDE), itertools.cycle(sweep.OBJECTIVES), itertools.cycle(WAYS)
    )
]
# XLA's optimisations change how sums round, and users have them on.
OPTIMISED = [
    ("Simplex", "quadratic", "float32", True),
    ("L1Penalty", "poisson", "float32", False),
    ("Ordered", "smooth", "float32", False),
    ("L2Ball", "least_squares", "float32", True),
]


def assert_sound(name, objective, dtype, traced):
    found = sweep.run_pair(name, objective, dtype, traced, seeds=2, side=sweep.SIDE)
    assert not [own for own in found if own.is_wrong or own.is_false_gap]
    # A set with only an oracle cannot rescale its steps, and may end as stalled.
    assert not [own for own in found if not own.converged and "NuclearBall, " not in own.label]
    assert sum(own.converged for own in found) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "objective", "dtype", "traced"), CASES)
def test_no_change_of_order_units_width_or_scale_changes_the_answer(name, objective, dtype, traced):
    assert_sound(name, objective, dtype, traced)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "objective", "dtype", "traced"), OPTIMISED)
def test_nor_with_optimised_code(name, objective, dtype, traced):
    assert_sound(name, objective, dtype, traced)


# Those whose programs differ most on an accelerator.
WIDE = [
    ("L1Ball", "logistic", True, "tf32"),
    ("Simplex", "smooth", False, "bfloat16"),
    ("Birkhoff", "quadratic", False, "tf32"),
    ("Spectraplex", "least_squares", False, "bfloat16"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "objective", "traced", "kind"), WIDE)
def test_nor_on_an_accelerators_schedule(name, objective, traced, kind):
    with rounding.like(kind):
        assert_sound(name, objective, "float32", traced)


LARGE = [
    (("wide Box", "least_squares", 100, "automatic"), "float32", True),
    (("shorts", "smooth", 100, "automatic"), "float32", False),
    (("L1Penalty", "weighted", 100, "automatic"), "float32", False),
    (("Simplex", "poisson", 100, "automatic"), "float64", False),
    (("wide L2Ball", "least_squares", 100, "accelerated_gradient"), "float32", False),
    (("Simplex", "least_squares", 100, "pairwise"), "float32", False),
    (("Flows", "traffic", 540, "automatic"), "float32", False),
]


def sound_outcomes(case, dtype, traced):
    with jax.enable_x64(dtype == "float64"):
        found = list(large_sweep.outcomes(case, dtype, traced, range(1), (2, 20, 200, 2000)))
    assert not [own for own in found if own.is_wrong or own.is_false_gap]
    assert any(own.is_cut for own in found)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("case", "dtype", "traced"), LARGE, ids=str)
def test_nor_does_conditioning_or_a_run_that_is_cut_short(case, dtype, traced):
    assert any(own.converged for own in sound_outcomes(case, dtype, traced))


@pytest.mark.slow
@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize(("case", "dtype", "traced"), [LARGE[2], LARGE[-1]], ids=str)
def test_nor_do_they_on_an_accelerators_schedule(case, dtype, traced):
    assert any(own.converged for own in sound_outcomes(case, dtype, traced))


@pytest.mark.slow
def test_a_method_that_is_too_slow_for_every_condition_claims_nothing_wrong():
    sound_outcomes(("Box", "least_squares", 100, "pairwise"), "float64", False)


@pytest.mark.parametrize("objective", ["least_squares", "weighted"])
def test_a_planted_answer_is_clarabels(objective):
    known = large_sweep.planted("Simplex", objective, 12, 100, 5, np.float64)
    A, y, weights, total = known.numbers
    share, eye = weights / weights.sum(), np.eye(12)
    if objective == "weighted":
        A, y = (u - u[0] - share @ (u - u[0]) for u in (A, y))
    Q, c = (A.T * share @ u / known.least for u in (A, -y))
    x = ref.quadratic_program(Q, c, -eye, np.zeros(12), np.ones((1, 12)), [total])
    assert known.value(x) == pytest.approx(known.least, rel=1e-6)
