"""The nearest doubly stochastic matrix, beside Clarabel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment

import jaxfw as fw
from benchmarks.cases.case import Case, ladder

GAP = 1e-6


def matrix(n: int = 30) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, 0.1, (n, n))


def _distance(X: jax.Array, M: jax.Array) -> jax.Array:
    return jnp.sum((X - M) ** 2) / 2


def ours(M: np.ndarray) -> np.ndarray:
    problem = fw.Problem(fw.objectives.smooth(_distance, M), fw.sets.Birkhoff(len(M)))
    return np.asarray(fw.solve(problem, tol=GAP).x)


def with_clarabel(M: np.ndarray, tol: float) -> np.ndarray:
    import clarabel

    n, settings = len(M), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    identity, ones, each = scipy.sparse.eye(n * n, format="csc"), np.ones((1, n)), np.eye(n)
    rows = scipy.sparse.vstack([np.kron(each, ones), np.kron(ones, each)[1:], -identity], "csc")
    cones = [clarabel.ZeroConeT(2 * n - 1), clarabel.NonnegativeConeT(n * n)]
    right = np.r_[np.ones(2 * n - 1), np.zeros(n * n)]
    found = clarabel.DefaultSolver(identity, -M.ravel(), rows, right, cones, settings).solve()
    return np.reshape(found.x, (n, n))


def is_met(M: np.ndarray, X: np.ndarray) -> bool:
    gradient = X - M
    gap = np.sum(gradient * X) - gradient[linear_sum_assignment(gradient)].sum()
    excess = np.abs(np.r_[X.sum(axis=0), X.sum(axis=1)] - 1).max()
    return gap <= GAP and max(excess, -X.min()) <= 1e-8


def case(scale: float = 1) -> Case:
    M = matrix(int(30 * scale**0.5))
    peers = {"Clarabel": ladder(functools.partial(with_clarabel, M), 10.0 ** -np.arange(4, 13))}
    return Case(functools.partial(ours, M), functools.partial(is_met, M), lambda: peers)
