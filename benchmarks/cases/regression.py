"""Constrained least squares on tall dense data, beside NumPy's Gram matrix and a QP solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import isotonic_regression

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case, ladder

Arrays = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Workload:
    """``‖Ax − b‖² / 2n + ½ l2 ‖x‖²`` over an l1 ball, or over −1 <= x₁ <= … <= 1 if no radius."""

    arrays: Callable[..., Arrays]
    l2: float
    radius: float | None
    tol: float = 0
    rtol: float = 0
    optimum: float | None = None

    def domain(self, p: int) -> fw.sets.Set:
        return fw.sets.L1Ball(p, self.radius) if self.radius else fw.sets.Ordered(p, -1, 1)

    def problem(self, A: np.ndarray, b: np.ndarray) -> fw.Problem:
        return fw.Problem(fw.objectives.least_squares(A, b, self.l2), self.domain(A.shape[1]))

    def ours(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(fw.solve(self.problem(A, b), tol=self.tol, rtol=self.rtol).x)

    def value_and_gap(self, A: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[float, float]:
        """The referee, in float64 whatever the data. An infeasible point has an infinite gap."""
        x = x.astype(float)
        value, gradient = self.l2 / 2 * x @ x, self.l2 * x
        for start in range(0, len(b), 4096):
            rows = A[start : start + 4096].astype(float)
            residual = rows @ x - b[start : start + 4096]
            value += residual @ residual / (2 * len(b))
            gradient += residual @ rows / len(b)
        if self.radius:
            lowest, excess = -self.radius * np.abs(gradient).max(), np.abs(x).sum() - self.radius
        else:
            lowest = (gradient.sum() - 2 * np.append(0, np.cumsum(gradient))).min()
            excess = -np.diff(x, prepend=-1, append=1).min()
        return value, gradient @ x - lowest if excess <= 1e-8 else np.inf

    def is_met(self, A: np.ndarray, b: np.ndarray, x: np.ndarray) -> bool:
        value, gap = self.value_and_gap(A, b, x)
        on_optimum = (
            self.optimum is None or not data.is_real() or abs(value - self.optimum) <= self.tol
        )
        return gap <= max(self.tol, self.rtol * abs(value)) and on_optimum

    def peer(self, A: np.ndarray, b: np.ndarray, solver: Any, tol: float) -> np.ndarray:
        Q = (A.T @ A).astype(float) / len(b) + self.l2 * np.eye(A.shape[1])
        return self.minimise(Q, -(b @ A).astype(float) / len(b), solver, tol)

    def projected_gradient(self, A: np.ndarray, b: np.ndarray, size: float, steps: int) -> Any:
        """Steps of one size on the ordered set, from the origin."""
        x = np.zeros(A.shape[1])
        for step in range(steps):
            residual = A @ x.astype(A.dtype) - b if step else -b
            gradient = residual @ A / len(b) + self.l2 * x
            x = np.clip(isotonic_regression(x - size * gradient).x, -1, 1)
        return x

    def minimise(self, Q: np.ndarray, c: np.ndarray, solver: Any, tol: float) -> np.ndarray:
        """The minimiser of ``½ xᵀQx + cᵀx`` on the set, where Q includes the ridge."""
        p = len(c)
        if not self.radius:
            C = np.eye(p + 1, p, -1) - np.eye(p + 1, p)
            return solver(Q, c, C, np.r_[1, np.zeros(p - 1), 1], tol)
        # x = u − v with u, v >= 0. At the optimum uv = 0, so the ridge may fall on u and v.
        split = np.block([[Q, -Q], [-Q, Q]]) + self.l2 * (np.eye(2 * p, k=p) + np.eye(2 * p, k=-p))
        C = np.vstack([-np.eye(2 * p), np.ones(2 * p)])
        halves = solver(split, np.r_[c, -c], C, np.r_[np.zeros(2 * p), self.radius], tol)
        return halves[:p] - halves[p:]


def daqp(Q: np.ndarray, c: np.ndarray, C: np.ndarray, d: np.ndarray, tol: float) -> np.ndarray:
    import daqp

    return daqp.solve(Q, c, C, d, primal_tol=tol, iter_limit=10**5)[0]


def clarabel(Q: np.ndarray, c: np.ndarray, C: np.ndarray, d: np.ndarray, tol: float) -> np.ndarray:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    upper, rows = scipy.sparse.csc_matrix(np.triu(Q)), scipy.sparse.csc_matrix(C)
    cones = [clarabel.NonnegativeConeT(len(d))]
    return np.array(clarabel.DefaultSolver(upper, c, rows, d, cones, settings).solve().x)


WORKLOADS = {
    "protein": Workload(data.protein, 0.01, 1, tol=1e-8, optimum=data.PROTEIN_OPTIMUM),
    "tall": Workload(data.tall, 0.01, 10, tol=1e-8),
    # The paper's ‖Ax − b‖² + ½‖x‖², divided by 2n.
    "ordered": Workload(data.ordered, 1 / 2e6, None, rtol=1e-4),
    "correlated": Workload(data.ordered_correlated, 1 / 2e6, None, rtol=1e-4),
}


ROWS = {"tall": 463_715, "ordered": 1_000_000, "correlated": 1_000_000}
# The largest eigenvalue of AᵀA / n, which the peer is told.
CURVATURES = {"ordered": 1, "correlated": 9}


def case(name: str, scale: float = 1, on_device: bool = False) -> Case:
    workload = WORKLOADS[name]
    A, b = workload.arrays(int(scale * ROWS[name])) if name in ROWS else workload.arrays()
    solvers = {"Gram and DAQP": daqp, "Gram and Clarabel": clarabel}
    peers = {
        label: ladder(functools.partial(workload.peer, A, b, solver), (1e-6, 1e-8, 1e-10, 1e-12))
        for label, solver in solvers.items()
    }
    if name in CURVATURES:
        stepped = functools.partial(workload.projected_gradient, A, b, 1 / CURVATURES[name])
        steps = range(2, 20) if name == "ordered" else 2 ** np.arange(3, 9)
        peers = {"projected gradient": ladder(stepped, steps)} | peers
    given = jax.block_until_ready(jax.device_put((A, b))) if on_device else (A, b)
    is_met = functools.partial(workload.is_met, A, b)
    return Case(functools.partial(workload.ours, *given), is_met, lambda: peers)
