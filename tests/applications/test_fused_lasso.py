import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxfw as fw
from benchmarks.cases import programs
from jaxfw.applications import graph_fused_lasso
from tests import references as ref


def regression(n=6, features=9):
    """More features than samples. Tasks 0 to 2 go together, 2 inversely, as do 4 and 5."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, features))
    signals = X[:, :3] @ np.array([[1, 1, -1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1]])
    return X, signals + 0.1 * rng.normal(size=signals.shape)


X, Y = regression()
GRAPH = programs.thresholded(Y, 0.9)


def optimum(X, Y, graph, l1, fusion):
    D = programs.fusion_rows(graph, l1, fusion)
    B = programs.coefficients(X, Y, programs.with_clarabel(programs.fused_lasso(X, Y, D), 1e-11))
    return programs.fused_value(X, Y, D, B), D


def random_graph(rng, tasks, density):
    upper = np.triu(rng.uniform(-1, 1, (tasks, tasks)) * (rng.random((tasks, tasks)) < density), 1)
    return upper + upper.T


@pytest.mark.parametrize("density", [0, 0.04, 0.3, "path"])
def test_the_oracle_agrees_with_a_linear_program(density):
    rng, tasks = np.random.default_rng(1), 40
    path = np.eye(tasks, k=1) + np.eye(tasks, k=-1)
    graph = path if density == "path" else random_graph(rng, tasks, density)
    problem = graph_fused_lasso(
        np.ones((1, 12)), rng.normal(size=(1, tasks)), 0.3, 0.7, graph=graph
    )
    domain, D = problem.domain, programs.fusion_rows(graph, 0.3, 0.7).toarray()
    g = rng.normal(size=(12, tasks)) * np.geomspace(0.2, 6, 12)[:, None]
    bounds, ones = np.asarray(domain.bounds), np.eye(len(D))
    limits = [*zip(-bounds, bounds, strict=True)] + [(0, None)] * len(D)
    vertices = np.asarray(domain.lmo(g))
    assert np.any(vertices) and np.all(np.abs(vertices) <= bounds)
    for own, vertex in zip(g, vertices, strict=True):
        rows = np.block([[D, -ones], [-D, -ones]])
        best = linprog(np.r_[own, np.ones(len(D))], rows, np.zeros(len(rows)), bounds=limits)
        assert_allclose(own @ vertex + np.abs(D @ vertex).sum(), best.fun, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "tol"),
    [
        (lambda p: p, 1e-8),
        (fw.block_away_step, 1e-6),
        (lambda p: fw.block_away_step(p, blocks_per_step=1), 1e-4),
        (lambda p: fw.block_pairwise(p, capacity=64), 1e-6),
    ],
    ids=["automatic", "away", "one block", "pairwise"],
)
def test_the_gap_bounds_the_distance_to_clarabels_optimum(method, tol):
    assert np.any(GRAPH < 0)
    best, D = optimum(X, Y, GRAPH, 1.0, 0.5)
    problem = graph_fused_lasso(X, Y, 1.0, 0.5, threshold=0.9)
    assert problem.domain.count == 3
    early = [ref.quietly(method(problem), tol=0, max_steps=steps) for steps in (0, 3, 30)]
    for result in [*early, fw.solve(method(problem), tol=tol)]:
        assert_allclose(result.value, programs.fused_value(X, Y, D, np.asarray(result.x)))
        assert -1e-8 <= result.value - best <= result.gap + 1e-8


@pytest.mark.parametrize(("size", "order"), [(None, "gap"), (8, "shuffled"), (5, "uniform")])
def test_components_of_unlike_sizes_make_groups_of_blocks(size, order):
    rng, graph = np.random.default_rng(3), np.zeros((15, 15))
    graph[:12, :12] = random_graph(rng, 12, 0.5)
    X, Y = scipy.sparse.csr_array(rng.normal(size=(10, 4))), rng.normal(size=(10, 15))
    problem = graph_fused_lasso(X, Y, 1.0, 0.4, graph=graph)
    solver = fw.block_away_step(problem, blocks_per_step=size, order=order, capacity=64)
    assert [group.count for group in solver.partition.groups] == [4, 12]
    best = optimum(X.toarray(), Y, graph, 1.0, 0.4)[0]
    assert_allclose(fw.solve(solver, tol=1e-4).value, best, rtol=1e-6)


def test_a_long_strongly_fused_path_converges_from_sparse_input():
    rng = np.random.default_rng(2)
    X, graph = rng.normal(size=(8, 3)), np.eye(60, k=1) + np.eye(60, k=-1)
    Y = X @ np.repeat(rng.normal(size=(3, 2)), 30, axis=1) + rng.normal(size=(8, 60))
    sparse = scipy.sparse.csr_array
    result = fw.solve(graph_fused_lasso(sparse(X), Y, 0.5, 30, graph=sparse(graph)), rtol=1e-7)
    assert_allclose(result.value, optimum(X, Y, graph, 0.5, 30)[0], rtol=2e-7)


def test_the_penalties_can_be_batched_and_an_l1_of_zero_fails_alone():
    def fit(l1, fusion):
        return fw.solve(graph_fused_lasso(X, Y, l1, fusion, graph=GRAPH), tol=1e-6)

    results = jax.vmap(fit)(np.array([0.3, 1.0, 1e3, 0.0]), np.array([2.0, 0.0, 1.0, 1.0]))
    assert results.status.tolist() == [0, 0, 0, fw.Status.INVALID_PROBLEM]
    expected = [optimum(X, Y, GRAPH, 0.3, 2)[0], optimum(X, Y, GRAPH, 1, 0)[0], np.sum(Y**2) / 2]
    assert_allclose(results.value[:3], expected, atol=2e-6)
    assert not np.any(results.x[2])


def test_float32_is_kept_and_a_constant_task_joins_no_other():
    tasks = np.c_[Y, np.full(len(Y), 0.1), np.zeros(len(Y))]
    problem = graph_fused_lasso(X.astype(np.float32), tasks, 1.0, 0.5, threshold=0.9)
    result = fw.solve(problem)
    assert problem.domain.count == 5 and result.x.dtype == np.float32
    assert_allclose(result.value, optimum(X, tasks, np.pad(GRAPH, (0, 2)), 1, 0.5)[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"l1": 0}, "l1 must be above 0"),
        ({"fusion": -1}, "fusion"),
        ({"Y": Y[1:]}, "Y has shape"),
        ({"Y": Y * np.nan}, "Y has NaN"),
        ({"threshold": -0.5}, "threshold"),
        ({"graph": np.eye(3)}, "graph has shape"),
        ({"graph": np.triu(GRAPH)}, "graph is not symmetric"),
        ({"graph": GRAPH * np.nan}, "graph has NaN"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        graph_fused_lasso(**{"X": X, "Y": Y, "l1": 1, "fusion": 1} | changes)
