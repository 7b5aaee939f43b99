"""The sweep's second part: 100 to 1,000 variables, conditions up to 1e10, and runs cut short.

No solver is exact enough to judge those, so each problem is built around its answer. A network's
answer is checked by SciPy's shortest paths.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxfw as fw
from benchmarks.cases import traffic
from benchmarks.outcome import Outcome

CONDITIONS = (1e2, 1e6, 1e8, 1e10)
CUTS = (2, 20, 200, 1000, 2000)  # Of max_steps.
WIDE = 1e9
SETS = ("Box", "wide Box", "shorts", "Simplex", "L1Ball", "L1Penalty", "L2Ball", "wide L2Ball")
OBJECTIVES = ("least_squares", "weighted", "poisson", "smooth")
METHODS: dict[str, Callable[[fw.Problem], Any]] = {
    "automatic": lambda problem: problem,
    "accelerated_gradient": fw.accelerated_gradient,
    "pairwise": fw.pairwise,
    "corrective": fw.corrective,
}
# A set, an objective, the number of variables and a method. Each compiles once.
CASES = [
    *((*pair, 100, "automatic") for pair in itertools.product(SETS, OBJECTIVES)),
    *((*pair, 300, "automatic") for pair in zip(SETS, itertools.cycle(OBJECTIVES[::-1]))),
    *((name, "least_squares", 1000, "automatic") for name in ("Box", "Simplex")),
    *((name, "least_squares", 100, own) for name in SETS[::3] for own in list(METHODS)[1:]),
    *(("shorts", "variance", size, "automatic") for size in (100, 600)),
    *(("Flows", "traffic", size, "automatic") for size in (540,)),
]


@dataclasses.dataclass(frozen=True)
class Known:
    """The numbers of a problem, its value in float64 less any known floor, and the least value."""

    numbers: tuple[Any, ...]
    value: Callable[[np.ndarray], float]
    least: float
    terms: float = 0  # The size of the gap's terms at the answer.


def _squares(x: Any, A: Any, y: Any) -> Any:
    return jnp.mean((A @ x - y) ** 2) / 2


def problem_of(name: str, objective: str, *numbers: Any) -> fw.Problem:
    if name == "Flows":
        tails, heads, *_ = city()
        return fw.applications.traffic_assignment(tails, heads, *numbers[:3], fixed_cost=numbers[3])
    (A, y, weights, *sizes), make, sets = numbers, fw.objectives, fw.sets
    p = A.shape[1]
    objectives = {
        "least_squares": lambda: make.least_squares(A, y),
        "weighted": lambda: make.least_squares(A, y, intercept=True, weights=weights),
        "poisson": lambda: make.poisson(A, y),
        "smooth": lambda: make.smooth(_squares, A, y),
        "variance": lambda: make.quadratic(A, y),
    }
    domains = {
        "Box": sets.Box,
        "shorts": lambda total: sets.CappedSimplex(np.full(p, WIDE, A.dtype), total, lower=-WIDE),
        "Simplex": functools.partial(sets.Simplex, p),
        "L1Ball": functools.partial(sets.L1Ball, p),
        "L1Penalty": functools.partial(sets.L1Penalty, p),
        "L2Ball": functools.partial(sets.L2Ball, p),
    }
    return fw.Problem(objectives[objective](), domains[name.removeprefix("wide ")](*sizes))


def planted(name: str, objective: str, p: int, condition: float, seed: int, dtype: Any) -> Known:
    """Draw the answer and the matrix, and then the targets that make that answer optimal."""
    rng, n = np.random.default_rng([seed, p, len(name)]), 3 * p // 2

    def rounded(array: Any) -> np.ndarray:
        return np.asarray(array, dtype).astype(float)

    left, right = (np.linalg.qr(rng.normal(size=(rows, p)))[0] for rows in (n, p))
    A = rounded(left * np.geomspace(1, condition**-0.5, p) @ right.T * n**0.5)
    weights, intercept = np.ones(n), objective == "weighted"
    if intercept:
        A, weights = rounded(A + 0.5), rounded(10 ** rng.uniform(-2, 2, n))
        weights[0] = 2.0 ** rng.choice([0, 40, 54])
    share = weights / weights.sum()

    def centred(rows: np.ndarray) -> np.ndarray:
        return rows - rows[0] - share @ (rows - rows[0]) if intercept else rows

    is_dense = name in ("shorts", "L2Ball", "wide L2Ball")
    free = rng.random(p) < (1 if is_dense else 0.6)
    signs = np.ones(p) if name == "Simplex" else rng.choice([-1, 1], p)
    x = rounded(free * signs * rng.uniform(0.5, 1.5, p) / p**0.5)
    normal = {"shorts": free * 1.0, "L2Ball": x}.get(name, np.sign(x))
    normal = 0 * x if name in ("Box", "wide Box", "wide L2Ball") else normal

    # The rows' slopes are noise that the face cannot fit, plus a pull against the constraint.
    scaled, roots = centred(A), np.sqrt(share)
    basis, triangle = np.linalg.qr(roots[:, None] * scaled[:, free])
    noise = roots * centred(rng.normal(size=n))
    noise -= basis @ (basis.T @ noise)
    size = 10.0 ** rng.integers(-3, 0) * np.linalg.norm(roots * (scaled @ x))
    pull = basis @ np.linalg.solve(triangle.T, normal[free])
    price = size / np.linalg.norm(pull) if normal.any() else 0
    slopes = (size * noise / np.linalg.norm(noise) - price * pull) / roots
    if price:  # The other columns must pull less than the face's.
        wanted = price * rng.uniform(-0.8, 0.8, p) - (share * slopes) @ scaled
        A = rounded(A + np.outer(slopes, ~free * wanted / (share @ slopes**2)))
        scaled = centred(A)
    g = (share * slopes) @ scaled
    y = rounded(np.exp(A @ x) - slopes if objective == "poisson" else A @ x - slopes)
    width = WIDE if name == "wide Box" else 4 / p**0.5
    sizes = {
        "Box": (np.where(~free & (g > 0), 0, -width), np.where(~free & (g <= 0), 0, width)),
        "L1Penalty": (price, 100 * np.abs(x).sum()),
        "L2Ball": (WIDE if name == "wide L2Ball" else np.linalg.norm(x),),
    }.get(name.removeprefix("wide "), (normal @ x,))
    sizes = tuple(map(rounded, sizes))
    cost = sizes[0] if name == "L1Penalty" else 0

    def value(u: np.ndarray) -> float:
        if objective == "poisson":
            return share @ special.kl_div(y, np.exp(A @ u)) + cost * np.abs(u).sum()
        return share @ (scaled @ u - centred(y)) ** 2 / 2 + cost * np.abs(u).sum()

    return Known((A, y, weights, *sizes), value, value(x), np.abs(g) @ np.abs(x))


def least_variance(p: int, condition: float, seed: int, dtype: Any) -> Known | None:
    """Ten factors, and short sales. None where rounding has made the covariance indefinite."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(p, 10))
    Q = factors @ factors.T / p + np.diag(rng.uniform(1, 10, p)) / condition
    Q = np.asarray(Q, dtype).astype(float)
    if np.linalg.eigvalsh(Q)[0] < 0.5 / condition:
        return None
    root, x = np.linalg.cholesky(Q.astype(float)), np.linalg.solve(Q, np.ones(p))

    def value(u: np.ndarray) -> float:
        return np.sum((u @ root) ** 2) / 2

    least = value(x / x.sum())
    return Known((Q, np.zeros(p), np.ones(p), 1.0), value, least, 2 * least)


def city() -> tuple[np.ndarray, ...]:
    """A grid of 25 nodes and 90 links: tails, heads, times, capacities, demand and ten streets."""
    rng = np.random.default_rng(0)
    names, grid = rng.permutation(25), np.arange(25).reshape(5, 5)
    pairs = np.c_[
        [grid[:, :-1].ravel(), grid[:, 1:].ravel()], [grid[:-1].ravel(), grid[1:].ravel()]
    ]
    pairs = np.hstack([pairs, pairs[::-1], pairs[:, :10]])
    times, capacity = rng.uniform(1, 5, 90), rng.uniform(50, 200, 90)
    demand = rng.uniform(10, 100, (6, 6)) * (1 - np.eye(6))
    return *names[pairs], times, capacity, demand, rng.permutation(40)[:10]


def roads(condition: float, seed: int, dtype: Any) -> Known:
    """The city with its capacities spread over up to six orders, and with or without tolls."""
    rng, (tails, heads, times, capacity, demand, _) = np.random.default_rng(seed), city()
    capacity = capacity * 10 ** (0.3 * np.log10(condition) * rng.uniform(-1, 1, 90))
    given = (times, capacity, demand, seed % 2 * rng.uniform(0, 100, 90))
    numbers = tuple(np.asarray(u, dtype).astype(float) for u in given)
    network = dict(
        zip(("free_flow_time", "capacity", "demand", "fixed_cost"), numbers, strict=True)
    )
    network |= {"tails": tails, "heads": heads, "b": 0.15, "power": 4, "first_thru_node": 0}
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        x = np.asarray(fw.solve(problem_of("Flows", "", *numbers), rtol=1e-10, max_steps=50_000).x)
    least = traffic.value_and_gap(network, x.sum(axis=0))[0]

    def value(u: np.ndarray) -> float:
        return traffic.value_and_gap(network, u.sum(axis=0))[0]

    return Known(numbers, value, least, 5 * least)


def outcomes(
    case: tuple[str, str, int, str], dtype: Any, traced: bool, seeds: range, cuts: Any = CUTS
) -> Iterator[Outcome]:
    """Each problem is solved with ever more steps, until it ends by itself."""
    name, objective, p, method = case

    def solve(numbers: Any, max_steps: Any) -> fw.Result:
        problem = problem_of(name, objective, *numbers)
        return fw.solve(METHODS[method](problem), max_steps=max_steps)

    solve = jax.jit(solve) if traced else solve
    for seed, (place, condition) in itertools.product(seeds, enumerate(CONDITIONS)):
        own = (condition, seed * len(CONDITIONS) + place, dtype)
        if name == "Flows":
            known = roads(*own)
        elif objective == "variance":
            known = least_variance(p, *own)
        else:
            known = planted(name, objective, p, *own)
        for steps in cuts if known else ():
            with warnings.catch_warnings(action="ignore", category=fw.ConvergenceWarning):
                result = solve([np.asarray(u, dtype) for u in known.numbers], steps)
            status = fw.Status(int(result.status))
            is_cut = status == fw.Status.STEP_LIMIT and steps < cuts[-1]
            yield Outcome(
                f"{name}, {objective}, {p}, {method}, condition {condition:.0e}, seed {seed}",
                status,
                int(result.steps),
                known.value(np.asarray(result.x, float)) / known.least - 1,
                float(result.gap) / known.least,
                np.dtype(dtype).name,
                1 + known.terms / known.least,
                is_cut,
            )
            if not is_cut:
                break


def run_case(
    case: tuple[str, str, int, str], dtype: str, traced: bool, seeds: int
) -> list[Outcome]:
    with jax.enable_x64(dtype == "float64"):
        return list(outcomes(case, np.dtype(dtype), traced, range(seeds)))
