"""The automatic choice beside the named methods, on hard kinds of problem and on a grid."""

import argparse
import functools
import warnings
from collections.abc import Callable

import numpy as np

import jaxfw as fw
from benchmarks import choice_grid, data, measure

METHODS = (fw.corrective, fw.accelerated_gradient, fw.pairwise, fw.stochastic_pairwise, fw.vrpsg)
LONGEST = 10.0  # Seconds that a named method is given.
SHARE = 1e-6  # Of the gap at the start.


def _regression(
    n: int, p: int, support: int, share: float, columns: Callable = np.asarray
) -> fw.Problem:
    """The radius is ``share`` of the true coefficients' norm."""
    rng = np.random.default_rng(0)
    A, truth = columns(rng.normal(size=(n, p))), np.zeros(p)
    truth[:support] = rng.normal(size=support)
    objective = fw.objectives.least_squares(A, A @ truth + rng.normal(size=n))
    return fw.Problem(objective, fw.sets.L1Ball(p, share * np.abs(truth).sum()))


def _logistic(name: str, radius: float, l2: float = 0) -> fw.Problem:
    X, y = data.text(name, unit_rows=name != "a9a")
    return fw.Problem(fw.objectives.logistic(X, y, l2), fw.sets.L1Ball(X.shape[1], radius))


PROBLEMS = {
    "a9a, radius 10": lambda: _logistic("a9a", 10),
    "correlated columns": lambda: _regression(2000, 1000, 50, 0.8, lambda A: 0.2 * A + A[:, :1]),
    "badly scaled columns": lambda: _regression(
        2000, 500, 200, 0.8, lambda A: A * np.logspace(2, -2, 500)
    ),
    "an optimum inside": lambda: _regression(4000, 500, 500, 2),
    "a support of thousands, dense": lambda: _regression(4000, 3000, 3000, 0.6),
    "a support of thousands, sparse": lambda: _logistic("reviews", 3000, 1e-4),
    "sparse and well conditioned": lambda: _regression(4000, 1000, 20, 0.8),
}


def compare(name: str) -> None:
    problem = PROBLEMS[name]()
    tol = SHARE * float(problem.gap(np.zeros(problem.domain.shape)))
    fw.solve(problem, tol=tol)
    seconds, result = measure.timed(functools.partial(fw.solve, problem, tol=tol))
    assert result.converged
    runners = {"automatic": functools.partial(fw.solve, problem, tol=tol)}
    for method in METHODS:
        run = functools.partial(
            lambda method, **limit: fw.solve(method(problem), tol=tol, **limit), method
        )
        # Each try compiles for one more capacity at least.
        if any(run(time_limit=min(1.5 * seconds, LONGEST)).converged for _ in range(3)):
            runners[method.__name__] = run
    times = measure.race(runners, 3)
    best = measure.fastest(times, list(runners)[1:] or runners)
    cells = measure.milliseconds(times["automatic"]), f"{best}, {measure.milliseconds(times[best])}"
    measure.print_row(
        name, np.count_nonzero(result.x), *cells, f"{measure.ratio(times, 'automatic', best):.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("kinds", "grid"), help="the default is both")
    parser.add_argument("--sets", nargs="+", choices=choice_grid.SETS, default=choice_grid.SETS)
    parser.add_argument("--sizes", nargs="+", type=int, default=choice_grid.SIZES)
    arguments = measure.parse(parser)
    warnings.simplefilter("ignore", fw.ConvergenceWarning)
    measure.print_setting()
    if arguments.part != "grid":
        measure.print_header("problem", "non-zeros", "automatic", "best named method", "ratio")
        for name in PROBLEMS:
            compare(name)
    if arguments.part != "kinds":
        choice_grid.run(arguments.sets, arguments.sizes)


if __name__ == "__main__":
    main()
