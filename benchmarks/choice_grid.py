"""The automatic choice beside the named methods, on least squares of many shapes over each set."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfw as fw
from benchmarks import data, measure

SIZES = (8, 32, 128, 512, 2048)
SHAPES = {"tall": 4, "wide": 1 / 4}  # Rows for each column.
SETS = {
    "simplex": lambda p: fw.sets.Simplex(p),
    "l1 ball": lambda p: fw.sets.L1Ball(p, 1),
    "box": lambda p: fw.sets.Box(np.zeros(p), np.full(p, 2 / p)),
    "ordered": lambda p: fw.sets.Ordered(p, -1 / p, 1 / p),
}
METHODS = (fw.pivoting, fw.corrective, fw.accelerated_gradient)
TOL = 1e-7
_MOST_STEPS = {"pivoting": 30, "corrective": 100, "accelerated_gradient": 5000}
_MOST_PIVOTED = 512  # Beyond it, one step of pivots takes longer than any other method's run.


def arrays(p: int, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, and a batch of targets that a tenth of them explain."""
    rng, n, count = np.random.default_rng(0), int(SHAPES[shape] * p), min(256, 4096 // p)
    A = data.correlated(rng.normal(size=(n, p)))
    truth = rng.exponential(size=(count, p)) * (rng.random((count, p)) < max(0.1, 2 / p))
    truth /= np.maximum(0.8 * truth.sum(axis=1, keepdims=True), 1e-9)
    return A, truth @ A.T + 0.1 * rng.normal(size=(count, n))


def _solve(method: Callable | None, domain: fw.sets.Set, A: Any, b: Any) -> Any:
    problem = fw.Problem(fw.objectives.least_squares(A, b), domain)
    if method is None:
        return fw.solve(problem, tol=TOL).converged
    return fw.solve(method(problem), tol=TOL, max_steps=_MOST_STEPS[method.__name__]).converged


def compare(name: str, shape: str, p: int, batched: bool) -> tuple[float, str, float | None]:
    """The automatic time over the best method's, that method, and over a loop's if batched."""
    (A, targets), domain = jax.device_put(arrays(p, shape)), SETS[name](p)

    def runner(method: Callable | None) -> Callable[[], Any]:
        solve = functools.partial(_solve, method, domain)
        if batched:
            return functools.partial(jax.jit(jax.vmap(solve, (None, 0))), A, targets)
        return functools.partial(solve, A, targets[0])

    runners = {"automatic": runner(None)}
    if not runners["automatic"]().all():
        return np.inf, "any", None
    for method in METHODS[p > _MOST_PIVOTED :]:
        with contextlib.suppress(ValueError):  # The set does not suit it.
            if (run := runner(method))().all():
                runners[method.__name__] = run
    named = list(runners)[1:] or ["automatic"]
    if batched:
        runners["loop"] = lambda: [_solve(None, domain, A, b) for b in targets]
        runners["loop"]()
    times = measure.race(runners, 3, settle=0.01, warm=False)
    best = measure.fastest(times, named)
    jax.clear_caches()
    looped = measure.ratio(times, "automatic", "loop") if batched else None
    return measure.ratio(times, "automatic", best), best, looped


def run(names: list[str], sizes: list[int], calls: list[str]) -> None:
    """A miss names the method that won. After a slash is the time over that of a Python loop."""
    measure.print_header("set", "shape", "call", *sizes)
    for name in names:
        for shape in SHAPES:
            for call in calls:
                cells = []
                for p in sizes:
                    ratio, best, looped = compare(name, shape, p, call == "vmap")
                    cell = f"**{ratio:.1f}** {best}" if ratio > 2 else f"{ratio:.1f}"
                    cells.append(cell if looped is None else f"{cell} / {looped:.2f}")
                measure.print_row(name, shape, call, *cells)
