"""The programs that are counted and compiled: float32, with the automatic choice."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfw as fw
from benchmarks import data
from benchmarks.cases import completion

Program = tuple[Callable[..., Any], tuple[Any, ...]]  # A function, and its arguments or shapes.


class Workload(NamedTuple):
    program: Callable[[], Program]
    most_trips: int | None = None  # None where there are only shapes, and nothing to run.


def _solving(problem: fw.Problem, **options: float) -> Program:
    return (lambda problem: _summary(fw.solve(problem, **options))), (problem,)


def _summary(result: fw.Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in ("x", "value", "gap", "status", "steps")}


def _traffic(name: str) -> Program:
    return _solving(fw.applications.traffic_assignment(**data.roads(name)), rtol=1e-5)


def _fleet() -> Program:
    return _solving(fw.applications.ev_charging(*data.fleet(10_000)), rtol=1e-5)


def small_fleet() -> Program:
    rates = np.tri(200, 12, dtype=np.float32)
    return _solving(fw.applications.ev_charging(np.arange(12), rates, rates.sum(axis=1) / 8))


def _completion() -> Program:
    *sizes, _, radius = completion.SIZES["100k"]
    return _solving(fw.applications.matrix_completion(data.ratings(*sizes), radius), rtol=1e-3)


def _digits() -> Program:
    """Whether a digit is below 5."""
    stored = data.load("mnist")
    pixels = stored["X_train"].reshape(-1, 784) / np.float32(255)
    objective = fw.objectives.logistic(pixels, stored["y_train"] < 5)
    return _solving(fw.Problem(objective, fw.sets.L1Ball(784, 10)))


def _text() -> Program:
    X, y = data.text("news20")
    problem = fw.Problem(fw.objectives.logistic(X, y), fw.sets.L1Ball(X.shape[1], 500))
    return _solving(problem, tol=1e-6)


def _shapes(*shapes: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)


def batch(count: int, has_numbers: bool = False) -> Program:
    def solved(Q: Any, c: Any) -> Any:
        return _summary(fw.solve(fw.Problem(fw.objectives.quadratic(Q, c), fw.sets.Simplex(50))))

    if has_numbers:
        return jax.vmap(solved), tuple(map(np.float32, data.factor_models(count)))
    return jax.vmap(solved), _shapes((count, 50, 50), (count, 50))


def dense(n: int, p: int, intercept: bool = False) -> Program:
    def solved(A: Any, y: Any) -> Any:
        objective = fw.objectives.logistic(A, y, intercept=intercept)
        return _summary(fw.solve(fw.Problem(objective, fw.sets.L1Ball(p, 10))))

    return solved, _shapes((n, p), (n,))


WORKLOADS = {
    "traffic: Winnipeg": Workload(functools.partial(_traffic, "Winnipeg"), 25_000),
    "traffic: Barcelona": Workload(functools.partial(_traffic, "Barcelona"), 10_000),
    "fleet: 10,000": Workload(_fleet, 2000),
    "completion: 100k": Workload(_completion, 2000),
    "MNIST, radius 10": Workload(_digits, 800),
    "text: news20, radius 500": Workload(_text, 500),
    "batch: 2,048": Workload(functools.partial(batch, 2048, has_numbers=True), 100),
    "batch: 65,536": Workload(functools.partial(batch, 65_536)),
    "dense: 200,000 × 4,000": Workload(functools.partial(dense, 200_000, 4000)),
    "dense: 200,000 × 4,000, intercept": Workload(functools.partial(dense, 200_000, 4000, True)),
    "dense: 4,000,000 × 90": Workload(functools.partial(dense, 4_000_000, 90)),
}
