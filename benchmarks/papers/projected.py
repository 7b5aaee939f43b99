"""Gong and Ye's studies of VRPSG at radius 10, with one row a step as in their paper."""

import argparse
import functools
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw
from benchmarks import data, measure
from benchmarks.cases import text
from benchmarks.papers import runs

RADIUS, FLOOR = 10, 1e-12


def studies(problem: fw.Problem, squares: np.ndarray) -> dict[str, dict[str, Any]]:
    """The runs of each panel. ``squares`` holds the rows' squared norms."""
    n, constant = len(squares), squares.mean() / 4

    def vrpsg(epoch: float = 1, step: float = 1, **options: Any) -> Any:
        settings = {"batch_size": 1, "epoch_length": int(epoch * n), "step_size": step / constant}
        return fw.vrpsg(problem, **(settings | options))

    usual = vrpsg()
    return {
        "sampling": {
            "pᵢ ∝ Lᵢ": usual,
            "uniform": vrpsg(step=squares.mean() / squares.max(), sampling="uniform"),
        },
        "epoch length": {f"m = {m:g} n": usual if m == 1 else vrpsg(m) for m in (0.1, 0.5, 1, 4)},
        "step size": {f"η = {s:g} / L": usual if s == 1 else vrpsg(1, s) for s in (0.2, 1, 5, 25)},
        "other methods": {
            "VRPSG": usual,
            "VRPSG2": vrpsg(sgd_start=True),
            "AFG": fw.accelerated_gradient(problem, restart=False),
        }
        | {
            f"SGD, η₀ = {s:g}": fw.projected_sgd(problem, step_size=s, batch_size=1)
            for s in (5, 1, 0.2, 0.04)
        },
    }


def curve(solver: Any, error: Any, n: int, passes: float, seed: int) -> np.ndarray:
    """Rows of (passes, error), one for each epoch, pass of SGD or step of AFG."""
    gradient = getattr(solver, "gradient", None)
    stride = 1 if gradient is None else int(getattr(gradient, "epoch_length", n))
    state = solver.init()
    points = [(0.0, error(state.x))]
    while points[-1][0] < passes and points[-1][1] > FLOOR:
        state = measure.take_steps(solver, state, jax.random.key(seed), stride)
        points.append((float(state.passes), error(state.x)))
    return np.array(points)


def draw(name: str, panels: Any, passes: float, seed: int, unit_rows: bool) -> None:
    X, y = data.text(name, unit_rows)
    problem = fw.Problem(fw.objectives.logistic(X, y), fw.sets.L1Ball(X.shape[1], RADIUS))
    best, gap = text.value_and_gap(X, y, np.asarray(fw.solve(problem, tol=1e-13).x), RADIUS)
    if gap > FLOOR:
        raise SystemExit(f"{name}: the reference has value {best} and gap {gap}.")

    def error(x: Any) -> float:
        return max(FLOOR, text.value_and_gap(X, y, np.asarray(x), RADIUS)[0] - best)

    curves: dict[Any, np.ndarray] = {}
    every = studies(problem, np.asarray(X.multiply(X).sum(axis=1)).ravel())
    for axes, (title, solvers) in zip(panels, every.items(), strict=True):
        for index, (label, solver) in enumerate(solvers.items()):
            if solver not in curves:
                budget = passes / 3 if label.startswith("SGD") else passes
                curves[solver] = runs.kept(
                    f"projected/{name} {unit_rows} {seed} {passes} {title} {index}",
                    functools.partial(curve, solver, error, len(y), budget, seed),
                )
            points = curves[solver]
            axes.semilogy(*points.T, label=label)
            measure.print_row(name, title, label, f"{points[-1, 0]:.0f}", f"{points[-1, 1]:.0e}")
        axes.set(title=f"{name}: {title}", xlabel="sample gradients / n", xlim=(0, passes))
        axes.legend(fontsize="small")
    panels[0].set_ylabel("value − optimum")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=float, default=21)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--unit-rows", action="store_true", help="the paper's rows are raw")
    arguments = measure.parse(parser)
    measure.print_setting()
    measure.print_header("set", "study", "run", "passes", "last error")
    figure, grid = plt.subplots(2, 4, figsize=(16, 7.5), layout="constrained")
    for name, panels in zip(("classic", "reviews"), grid, strict=True):
        draw(name, panels, arguments.passes, arguments.seed, arguments.unit_rows)
    measure.save(figure, "vrpsg" + "_unit_rows" * arguments.unit_rows)


if __name__ == "__main__":
    main()
