"""Constrained least squares on tall dense data, beside NumPy's Gram matrix and a QP solver."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxfw as fw
from benchmarks import data, measure

Arrays = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Workload:
    """``‖Ax − b‖² / 2n + ½ l2 ‖x‖²`` over an l1 ball, or over −1 <= x₁ <= … <= 1 if no radius."""

    arrays: Callable[[], Arrays]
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
        on_optimum = self.optimum is None or abs(value - self.optimum) <= self.tol
        return gap <= max(self.tol, self.rtol * abs(value)) and on_optimum

    def peer(self, A: np.ndarray, b: np.ndarray, solver: Any, tol: float) -> np.ndarray:
        Q = (A.T @ A).astype(float) / len(b) + self.l2 * np.eye(A.shape[1])
        return self.minimise(Q, -(b @ A).astype(float) / len(b), solver, tol)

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
}


def first_call(name: str) -> float:
    workload = WORKLOADS[name]
    jax.config.update("jax_enable_x64", True)
    A, b = workload.arrays()
    return measure.timed(lambda: workload.ours(A, b))[0]


def peak_memory(name: str) -> tuple[float, int]:
    """What making the data and solving add to the peak, over the data; and the peak before."""
    workload = WORKLOADS[name]
    jax.config.update("jax_enable_x64", True)
    WORKLOADS["tall"].ours(*data.tall(n=40_000))  # Loads the compiler, whatever the data's size.
    before = measure.peak_bytes()
    A, b = workload.arrays()
    workload.ours(A, b)
    return (measure.peak_bytes() - before) / (A.nbytes + b.nbytes), before


def compare(name: str, rounds: int) -> None:
    workload = WORKLOADS[name]
    first = measure.in_new_process(first_call, name)
    memory, runtime = measure.in_new_process(peak_memory, name)
    A, b = workload.arrays()
    if not workload.is_met(A, b, x := workload.ours(A, b)):
        raise SystemExit(f"{name}: value and gap are {workload.value_and_gap(A, b, x)}.")
    peers = {}
    for solver in (daqp, clarabel):
        for tol in (1e-6, 1e-8, 1e-10, 1e-12):
            if workload.is_met(A, b, workload.peer(A, b, solver, tol)):
                peers[solver.__name__] = lambda s=solver, t=tol: workload.peer(A, b, s, t)
                break
    times = measure.race({"jaxfw": lambda: workload.ours(A, b)} | peers, rounds)
    best = measure.fastest(times, peers)
    measure.print_row(
        name,
        f"{A.shape[0]:,} × {A.shape[1]:,}",
        f"{first:.1f} s",
        measure.milliseconds(times["jaxfw"]),
        f"Gram and {best}, {measure.milliseconds(times[best])}",
        f"{measure.ratio(times, 'jaxfw', best):.2f}",
        f"{memory:.2f} × data + {runtime / 1e6:.0f} MB" if A.nbytes > 1e8 else "",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="|".join(WORKLOADS))
    parser.add_argument("--rounds", type=int, help="by default 3 for ordered, and 9 otherwise")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure.print_setting("numpy", "daqp", "clarabel")
    measure.print_header(
        "workload", "data", "first call", "later", "best peer", "ratio", "peak memory"
    )
    for name in arguments.workloads or WORKLOADS:
        compare(name, arguments.rounds or (3 if name == "ordered" else 9))


if __name__ == "__main__":
    main()
