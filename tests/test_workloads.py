"""Real data, against optima found by other solvers."""

import numpy as np
import pytest

from benchmarks import data, regression, text


@pytest.mark.parametrize(("name", "radius"), data.TEXT_OPTIMA)
def test_text(name, radius):
    optimum, nonzeros, _ = data.TEXT_OPTIMA[name, radius]
    X, y = data.text(name)
    w = text.ours(X, y, radius)
    value, gap = text.value_and_gap(X, y, w, radius)
    assert gap <= 1e-6 and abs(value - optimum) <= 1e-6
    assert np.count_nonzero(w) == nonzeros


def test_protein():
    workload = regression.WORKLOADS["protein"]
    A, b = workload.arrays()
    x = workload.ours(A, b)
    assert workload.is_met(A, b, x) and np.count_nonzero(x) == 4


@pytest.mark.parametrize("name", ["tall", "ordered"])
def test_generated_workloads_at_a_smaller_size(name):
    workload = regression.WORKLOADS[name]
    A, b = workload.arrays(n=50_000, p=90)
    assert workload.is_met(A, b, workload.ours(A, b))
