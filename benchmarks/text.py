"""l1-constrained logistic regression on text, beside liblinear, skglm, celer and copt."""

import argparse
import contextlib
import functools
import io
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import expit

import jaxfw as fw
from benchmarks import data, measure

GAP = 1e-6
COPT_SECONDS = 2.0


def value_and_gap(X: Any, y: np.ndarray, w: np.ndarray, radius: float) -> tuple[float, float]:
    """The referee. A penalised answer just outside the ball is first scaled onto it."""
    w = w * min(1.0, radius / max(np.abs(w).sum(), 1e-300))
    margins = y * (X @ w)
    gradient = X.T @ (-y * expit(-margins)) / len(y)
    return np.logaddexp(0, -margins).mean(), gradient @ w + radius * np.abs(gradient).max()


def ours(X: Any, y: np.ndarray, radius: float) -> np.ndarray:
    problem = fw.Problem(fw.objectives.logistic(X, y), fw.sets.L1Ball(X.shape[1], radius))
    return np.asarray(fw.solve(problem, tol=GAP).x)


def penalised_peers(
    X: Any, y: np.ndarray, radius: float, penalty: float
) -> dict[str, Callable[[], np.ndarray]]:
    """Each peer on the format that it likes, at its loosest tolerance that reaches the gap."""
    import celer
    import skglm
    from sklearn.linear_model import LogisticRegression

    C, columns = 1 / (len(y) * penalty), X.tocsc()
    liblinear = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "random_state": 0}
    fits = {
        "liblinear": lambda tol: LogisticRegression(C=C, tol=tol, **liblinear).fit(X, y),
        "skglm": lambda tol: skglm.SparseLogisticRegression(
            penalty, tol=tol, fit_intercept=False
        ).fit(columns, y),
        "celer": lambda tol: celer.LogisticRegression(C=C, tol=tol).fit(columns, y),
    }
    peers = {}
    for name, fit in fits.items():
        for tol in 10 ** -np.arange(1, 12, 0.5):
            if value_and_gap(X, y, fit(tol).coef_.ravel(), radius)[1] <= GAP:
                peers[name] = functools.partial(fit, tol)
                break
    return peers


def copt_pairwise(X: Any, y: np.ndarray, radius: float) -> np.ndarray:
    """copt's pairwise steps, cut off at a time that is many times any other solver's."""
    import copt

    start = np.zeros(X.shape[1])
    start[0] = radius
    deadline = time.perf_counter() + COPT_SECONDS
    with contextlib.redirect_stdout(io.StringIO()):
        return copt.minimize_frank_wolfe(
            copt.loss.LogLoss(X, (y > 0).astype(float)).f_grad,
            start,
            copt.constraint.L1Ball(radius).lmo_pairwise,
            x0_rep=(1.0, 0),
            variant="pairwise",
            jac=True,
            tol=GAP,
            max_iter=10**6,
            callback=lambda _: time.perf_counter() < deadline,
        ).x


def first_call(name: str, radius: float) -> float:
    jax.config.update("jax_enable_x64", True)
    X, y = data.text(name)
    return measure.timed(lambda: ours(X, y, radius))[0]


def compare(name: str, radius: float, rounds: int) -> tuple[float, float]:
    optimum, nonzeros, penalty = data.TEXT_OPTIMA[name, radius]
    X, y = data.text(name)
    columns = X.tocsc()
    w = ours(X, y, radius)
    value, gap = value_and_gap(X, y, w, radius)
    if gap > GAP or abs(value - optimum) > GAP or np.abs(w).sum() > radius * (1 + 1e-12):
        raise SystemExit(f"{name} at radius {radius}: value {value}, gap {gap}.")

    peers = penalised_peers(X, y, radius, penalty)
    copt_gap = value_and_gap(X, y, copt_pairwise(X, y, radius), radius)[1]
    if copt_gap <= GAP:
        peers["copt"] = lambda: copt_pairwise(X, y, radius)
    runners = {"CSR": lambda: ours(X, y, radius), "CSC": lambda: ours(columns, y, radius)}
    times = measure.race(runners | peers, rounds)
    best = measure.fastest(times, peers)
    ratios = measure.ratio(times, "CSR", best), measure.ratio(times, "CSC", best)
    measure.print_row(
        name,
        radius,
        f"{np.count_nonzero(w)} ({nonzeros})",
        f"{measure.in_new_process(first_call, name, radius):.1f} s",
        measure.milliseconds(times["CSR"]),
        f"{best}, {measure.milliseconds(times[best])}",
        *(f"{ratio:.2f}" for ratio in ratios),
        measure.milliseconds(times["copt"]) if "copt" in times else f"gap {copt_gap:.0e}",
    )
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="sklearn|skglm|celer|copt")
    measure.print_setting("scikit-learn", "skglm", "celer", "copt")
    measure.print_header(
        *("set", "radius", "non-zeros (optimum)", "first call", "later", "best peer"),
        *("ratio from CSR", "ratio from CSC", f"copt, {COPT_SECONDS:g} s at most"),
    )
    ratios = [compare(name, radius, rounds) for name, radius in data.TEXT_OPTIMA]
    means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
    print(f"\nGeometric mean: {means[0]:.2f} from CSR, {means[1]:.2f} from CSC.")


if __name__ == "__main__":
    main()
