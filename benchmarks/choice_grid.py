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
_HOPELESS = 10  # A method so many times slower than the choice is cut off, and not batched.
_MOST_PIVOTED = 512  # Beyond it, one step of pivots takes longer than any other method's run.

Cell = tuple[float, str, float | None]


def arrays(p: int, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, and a batch of targets that a tenth of them explain."""
    rng, n, count = np.random.default_rng(0), int(SHAPES[shape] * p), min(256, 4096 // p)
    A = data.correlated(rng.normal(size=(n, p)))
    truth = rng.exponential(size=(count, p)) * (rng.random((count, p)) < max(0.1, 2 / p))
    truth /= np.maximum(0.8 * truth.sum(axis=1, keepdims=True), 1e-9)
    return A, truth @ A.T + 0.1 * rng.normal(size=(count, n))


def _solve(method: Callable, domain: fw.sets.Set, A: Any, b: Any, **limit: float) -> Any:
    problem = fw.Problem(fw.objectives.least_squares(A, b), domain)
    return fw.solve(method(problem), tol=TOL, **limit).converged


def automatic(problem: fw.Problem) -> fw.Problem:
    return problem


def _raced(runners: dict[str, Callable[[], Any]]) -> Cell:
    """The automatic time over the best method's, that method, and over a loop's if there is one."""
    met = {name: run for name, run in runners.items() if np.all(run())}
    if "automatic" not in met:
        return np.inf, "unconverged", None
    times = measure.race(met, 3, settle=0.01, warm=False)
    best = measure.fastest(times, met.keys() - {"automatic", "loop"} or ["automatic"])
    looped = measure.ratio(times, "automatic", "loop") if "loop" in met else None
    return measure.ratio(times, "automatic", best), best, looped


def compare(name: str, shape: str, p: int) -> tuple[Cell, Cell]:
    """Called directly, and under vmap."""
    (A, targets), domain = jax.device_put(arrays(p, shape)), SETS[name](p)
    solves = {"automatic": functools.partial(_solve, automatic, domain)}
    seconds = min(measure.timed(lambda: solves["automatic"](A, targets[0]))[0] for _ in range(2))
    for method in METHODS[p > _MOST_PIVOTED :]:
        solve = functools.partial(_solve, method, domain)
        with contextlib.suppress(ValueError):  # The set does not suit it.
            # Each try compiles for one more capacity at least.
            if any(solve(A, targets[0], time_limit=_HOPELESS * seconds) for _ in range(3)):
                solves[method.__name__] = solve
    direct = {name: functools.partial(own, A, targets[0]) for name, own in solves.items()}
    batched: dict[str, Callable[[], Any]] = {
        name: functools.partial(jax.jit(jax.vmap(own, (None, 0))), A, targets)
        for name, own in solves.items()
    }
    batched["loop"] = lambda: [solves["automatic"](A, b) for b in targets]
    cells = _raced(direct), _raced(batched)
    jax.clear_caches()
    return cells


def _written(ratio: float, best: str, looped: float | None) -> str:
    cell = f"**{ratio:.1f}** {best}" if ratio > 2 else f"{ratio:.1f}"
    return cell if looped is None else f"{cell} ({looped:.2f})"


def run(names: list[str], sizes: list[int]) -> None:
    measure.print_header("set", "shape", *sizes)
    for name in names:
        for shape in SHAPES:
            cells = (" / ".join(_written(*u) for u in compare(name, shape, p)) for p in sizes)
            measure.print_row(name, shape, *cells)
