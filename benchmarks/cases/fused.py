"""The fused lasso and video workloads, beside Clarabel."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxfw as fw
from benchmarks import data, measure
from benchmarks.cases import programs
from benchmarks.cases.case import Case, Ladders, ladder

ACCURACY, AWAY_ACCURACY = 1e-6, 1e-4
VIDEO_GAP = 1e-8
FRAMES = 33


def ours(X: np.ndarray, Y: np.ndarray, l1: float, fusion: float) -> np.ndarray:
    problem = fw.applications.graph_fused_lasso(X, Y, l1, fusion)
    return np.asarray(fw.solve(problem, rtol=ACCURACY).x)


def by_away_steps(X: np.ndarray, Y: np.ndarray, l1: float, fusion: float, goal: float) -> Any:
    """The gap lags far behind the error here, so the run ends once its value meets ``goal``."""
    solver = fw.block_away_step(fw.applications.graph_fused_lasso(X, Y, l1, fusion))
    return np.asarray(fw.solve(solver, tol=0, callback=lambda result: result.value <= goal).x)


def value(X: np.ndarray, Y: np.ndarray, l1: float, fusion: float, B: np.ndarray) -> float:
    return programs.fused_value(X, Y, programs.fusion_rows(programs.thresholded(Y), l1, fusion), B)


def with_clarabel(case: tuple, tol: float, method: str, residuals: bool) -> np.ndarray:
    X, Y, l1, fusion = case
    D = programs.fusion_rows(programs.thresholded(Y), l1, fusion)
    solution = programs.with_clarabel(programs.fused_lasso(X, Y, D, residuals), tol, method)
    return programs.coefficients(X, Y, solution)


def smoothing_proximal_gradient(
    X: np.ndarray, Y: np.ndarray, l1: float, fusion: float, smoothing: float
) -> Iterator[np.ndarray]:
    """The iterates of Chen, Lin, Kim, Carbonell and Xing's SPG: FISTA on a smoothed fusion term."""
    edges = programs.fusion_rows(programs.thresholded(Y), l1, fusion)[Y.shape[1] :].toarray()
    gram, moments = X.T @ X, X.T @ Y
    lipschitz = np.linalg.norm(X, 2) ** 2 + np.linalg.norm(edges, 2) ** 2 / smoothing
    B = ahead = np.zeros_like(moments)
    for t in itertools.count():
        yield B
        gradient = gram @ ahead - moments + np.clip(ahead @ edges.T / smoothing, -1, 1) @ edges
        moved = ahead - gradient / lipschitz
        new = moved - np.clip(moved, -l1 / lipschitz, l1 / lipschitz)
        B, ahead = new, new + t / (t + 3) * (new - B)


def best_clarabel(variants: list[Callable[..., Any]], digits: int = 5) -> Ladders:
    """The variant that is fastest at a loose tolerance."""
    fastest = min(variants, key=lambda run: measure.timed(functools.partial(run, 1e-2))[0])
    return {"Clarabel": ladder(fastest, 10.0 ** -np.arange(digits, 12))}


def case(l1: float, fusion: float, scale: float = 1, away_steps: bool = False) -> Case:
    """A smaller case has fewer features."""
    X, Y = data.eqtl()
    given = (X[:, : round(scale * X.shape[1])], Y, l1, fusion)
    accuracy = AWAY_ACCURACY if away_steps else ACCURACY

    def run() -> np.ndarray:
        return by_away_steps(*given, optimum() * (1 + accuracy)) if away_steps else ours(*given)

    def is_met(B: np.ndarray) -> bool:
        return abs(value(*given, B) / optimum() - 1) <= accuracy

    @functools.cache
    def optimum() -> float:
        if scale == 1 and data.is_real():
            return data.FUSED_OPTIMA[l1, fusion]
        return value(*given, with_clarabel(given, 1e-10, "faer", True))

    variants = [
        functools.partial(with_clarabel, given, method=method, residuals=residuals)
        for method, residuals in itertools.product(("qdldl", "faer"), (False, True))
    ]
    return Case(run, is_met, lambda: best_clarabel(variants, 3 if away_steps else 5))


def ours_on_video(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    frames = fw.sets.repeat(fw.sets.Simplex(len(b) // FRAMES), FRAMES)
    return np.asarray(fw.solve(fw.Problem(fw.objectives.quadratic(A, b), frames), tol=VIDEO_GAP).x)


def video_is_met(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> bool:
    x, g = x.reshape(FRAMES, -1), (A @ x.ravel() + b).reshape(FRAMES, -1)
    gap, breach = np.sum(g * x) - g.min(axis=1).sum(), max(-x.min(), *abs(x.sum(axis=1) - 1))
    error = abs((g.ravel() + b) @ x.ravel() / 2 - data.VIDEO_OPTIMUM)
    return max(gap, breach, error * data.is_real()) <= VIDEO_GAP


def video_case(scale: int = 1) -> Case:
    A, b = data.video()

    def peer(tol: float, method: str) -> np.ndarray:
        return programs.with_clarabel(programs.simplices(A, b, FRAMES), tol, method)

    variants = [functools.partial(peer, method=method) for method in ("qdldl", "faer")]
    ours, is_met = (functools.partial(part, A, b) for part in (ours_on_video, video_is_met))
    return Case(ours, is_met, lambda: best_clarabel(variants))
