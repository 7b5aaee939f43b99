"""The fused lasso and video workloads, beside Clarabel: python -m benchmarks.fused"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxfw as fw
from benchmarks import data, measure, programs

ACCURACY = 1e-6
VIDEO_GAP = 1e-8
FRAMES = 33
_SPG_STEPS = 20_000


def ours(X: np.ndarray, Y: np.ndarray, l1: float, fusion: float) -> np.ndarray:
    problem = fw.applications.graph_fused_lasso(X, Y, l1, fusion)
    return np.asarray(fw.solve(problem, rtol=ACCURACY).x)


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


def with_spg(case: tuple, smoothing: float, steps: int) -> np.ndarray:
    return next(itertools.islice(smoothing_proximal_gradient(*case, smoothing), steps, None))


def best_spg(case: tuple, optimum: float) -> tuple[Callable[[], np.ndarray], float]:
    """SPG at the smoothing and the step that are first accurate enough, or else nearest to it."""
    X, Y, l1, fusion = case
    D, tried = programs.fusion_rows(programs.thresholded(Y), l1, fusion), []
    for smoothing in (1e-4, 1e-5, 3e-6):
        path = itertools.islice(
            smoothing_proximal_gradient(*case, smoothing), 0, _SPG_STEPS + 1, 250
        )
        for turn, B in enumerate(path):
            error = programs.fused_value(X, Y, D, B) / optimum - 1
            tried.append((max(error, ACCURACY), 250 * turn, smoothing))
            if error <= ACCURACY:
                break
    error, steps, smoothing = min(tried)
    return functools.partial(with_spg, case, smoothing, steps), error


def best_clarabel(variants: list[Callable[..., Any]], is_met: Callable[[Any], bool]) -> Any:
    """The fastest variant, at the loosest tolerance at which that one is accurate enough."""
    fastest = min(variants, key=lambda run: measure.timed(functools.partial(run, 1e-5))[0])
    runs = (functools.partial(fastest, 10.0**-digits) for digits in range(5, 12))
    return next(run for run in runs if is_met(run()))


def report(name: str, runners: dict[str, Callable[[], Any]], first: float, *more: str) -> None:
    times = measure.race(runners, 3, warm=False)
    cells = [measure.milliseconds(times[own]) for own in ("jaxfw", "Clarabel")]
    ratios = [f"{measure.ratio(times, 'jaxfw', peer):.2g}" for peer in list(runners)[1:]]
    measure.print_row(name, f"{first:.1f} s", *cells, *ratios, *more)


def fused(l1: float, fusion: float) -> None:
    case, optimum = (*data.eqtl(), l1, fusion), data.FUSED_OPTIMA[l1, fusion]

    def is_met(B: np.ndarray) -> bool:
        return abs(value(*case, B) / optimum - 1) <= ACCURACY

    first, B = measure.timed(functools.partial(ours, *case))
    assert is_met(B)
    variants = [
        functools.partial(with_clarabel, case, method=method, residuals=residuals)
        for method, residuals in itertools.product(("qdldl", "faer"), (False, True))
    ]
    spg, error = best_spg(case, optimum)
    peers = {"Clarabel": best_clarabel(variants, is_met), "SPG": spg}
    runners = {"jaxfw": functools.partial(ours, *case)} | peers
    report(f"fused, λ = {l1}, γ = {fusion}", runners, first, f"{error:.0e}")


def ours_on_video(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    frames = fw.sets.repeat(fw.sets.Simplex(len(b) // FRAMES), FRAMES)
    return np.asarray(fw.solve(fw.Problem(fw.objectives.quadratic(A, b), frames), tol=VIDEO_GAP).x)


def video_is_met(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> bool:
    x, g = x.reshape(FRAMES, -1), (A @ x.ravel() + b).reshape(FRAMES, -1)
    gap, breach = np.sum(g * x) - g.min(axis=1).sum(), max(-x.min(), *abs(x.sum(axis=1) - 1))
    error = abs((g.ravel() + b) @ x.ravel() / 2 - data.VIDEO_OPTIMUM)
    return max(gap, breach, error) <= VIDEO_GAP


def video() -> None:
    A, b = data.video()
    first, x = measure.timed(functools.partial(ours_on_video, A, b))
    assert video_is_met(A, b, x)

    def peer(tol: float, method: str) -> np.ndarray:
        return programs.with_clarabel(programs.simplices(A, b, FRAMES), tol, method)

    variants = [functools.partial(peer, method=method) for method in ("qdldl", "faer")]
    clarabel = best_clarabel(variants, functools.partial(video_is_met, A, b))
    runners = {"jaxfw": functools.partial(ours_on_video, A, b), "Clarabel": clarabel}
    report("video", runners, first, "", "")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure.print_setting("clarabel")
    measure.print_header(
        "", "first call", "jaxfw", "Clarabel", "ratio", "ratio to SPG", "SPG's error"
    )
    video()
    for penalties in data.FUSED_OPTIMA:
        fused(*penalties)
