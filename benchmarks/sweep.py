"""Solve harsh problems with every default, and judge the answers against Clarabel.

Each pair of a set and an objective is solved as drawn, with its columns in units from 1e-3 to 1e6,
and after each change that must leave the answer as it is. ``large_sweep`` is the second part.
"""

import argparse
import dataclasses
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxfw as fw
from benchmarks import conic, large_sweep, measure
from benchmarks.accelerators import rounding
from benchmarks.outcome import Outcome

SIDE, ROWS = 3, 60
LEAST_CONVERGED = {"float32": 0.99, "float64": 0.999}  # In the first part.
PARTS = ("small", "large")
CALLS = ("direct", "jit")
CHANGES = ("none", "permuted", "rescaled", "widened", "scaled", "shifted", "units", "collinear")
OBJECTIVES = (
    "least_squares",
    "quadratic",
    "logistic",
    "poisson",
    "linear_model",
    "smooth",
    "finite_sum",
)


@dataclasses.dataclass(frozen=True)
class Domain:
    """A set from its numbers, and the same as cones. ``spans`` maps the truth to those numbers."""

    build: Callable[..., Any]
    cones: Callable[..., conic.Cones]
    numbers: Callable[[np.ndarray, float], tuple[Any, ...]]  # From a point and a width.
    truth: Callable[[np.ndarray], np.ndarray] = lambda x: x
    widens: bool = True
    permutes: bool = True
    by_entry: bool = False  # Whether its numbers have an entry of x along their last axis.


def domains(side: int) -> dict[str, Domain]:
    p, sets, norm = side**2, fw.sets, np.linalg.norm
    each, groups, eye, ones = np.arange(p), np.arange(p) // side, np.eye(p), np.ones((1, p))
    rises = np.eye(p + 1, p, -1) - np.eye(p + 1, p)
    margins = np.vstack([groups == each[:side, None], each % side == each[:side, None]])[:-1]
    cuts, prices = np.vstack([eye, -eye, ones, rises[1:3]]), 4.0 ** (each % 5 - 2)

    def ball(build: Any, cones: Any, size: Any, permutes: bool = True) -> Domain:
        return Domain(build, cones, lambda x, width: (width * size(x),), permutes=permutes)

    def shares(x: np.ndarray) -> np.ndarray:
        return np.abs(x) / np.abs(x).sum()

    def fixed(build: Any, cones: Any, numbers: Any, truth: Any, permutes: bool = True) -> Domain:
        return Domain(build, cones, numbers, truth, widens=False, permutes=permutes)

    def penalised(weight: float) -> conic.Cones:
        return dataclasses.replace(conic.peaks(each, None), cost=weight)

    def corners(x: np.ndarray, width: float) -> tuple[np.ndarray]:
        return (np.vstack([eye, -eye]) * min(width, 2) * np.abs(x).sum(),)

    return {
        "Simplex": fixed(
            lambda total: sets.Simplex(p, total),
            lambda total: conic.linear(-eye, 0, ones, total),
            lambda x, _: (0.8 * x.sum(),),
            np.abs,
        ),
        "CappedSimplex": Domain(
            sets.CappedSimplex,
            lambda caps, total: conic.linear(np.r_[-eye, eye], np.r_[0 * caps, caps], ones, total),
            lambda x, width: (np.full(p, width * x.max()), 0.6 * x.sum()),
            np.abs,
        ),
        "Box": Domain(
            sets.Box,
            lambda low, high: conic.linear(np.r_[-eye, eye], np.r_[-low, high]),
            lambda x, width: (np.where(each % 3, -width * abs(x), 0), width * abs(x)),
            by_entry=True,
        ),
        "Ordered": Domain(
            lambda low, high: sets.Ordered(p, low, high),
            lambda low, high: conic.linear(rises, np.r_[-low, np.zeros(p - 1), high]),
            lambda x, width: (-width * abs(x).max(), width * abs(x).max()),
            lambda x: np.sort(x)[each ^ (each < p // 2 * 2) * (each % 4 < 2)],
            permutes=False,
        ),
        "L1Ball": ball(
            lambda r: sets.L1Ball(p, r), lambda r: conic.peaks(each, r), lambda x: norm(x, 1)
        ),
        "L1Penalty": fixed(
            lambda w, *r: sets.L1Penalty(p, w, *r), penalised, lambda *_: (0.02,), lambda x: x
        ),
        "L2Ball": ball(lambda r: sets.L2Ball(p, r), lambda r: conic.group_norms(0 * each, r), norm),
        "LpBall": ball(
            lambda r: sets.LpBall(p, 3, r), lambda r: conic.lp_ball(p, 3, r), lambda x: norm(x, 3)
        ),
        "KSparse": ball(
            lambda r: sets.KSparse(p, side, r),
            lambda r: conic.peaks(each, side * r, r),
            lambda x: max(norm(x, 1) / side, abs(x).max()),
        ),
        "L1InfBall": ball(
            lambda r: sets.L1InfBall(groups, r),
            lambda r: conic.peaks(groups, r),
            lambda x: abs(x).reshape(side, -1).max(axis=1).sum(),
            permutes=False,
        ),
        "GroupL1Ball": ball(
            lambda r: sets.GroupL1Ball(groups, r),
            lambda r: conic.group_norms(groups, r),
            lambda x: norm(x.reshape(side, -1), axis=1).sum(),
            permutes=False,
        ),
        "ConvexHull": Domain(sets.ConvexHull, conic.hull, corners, widens=False, by_entry=True),
        "Polytope": Domain(
            lambda d: sets.Polytope(cuts.astype(d.dtype), d),
            lambda d: conic.linear(cuts, d),
            lambda x, width: (np.r_[np.full(2 * p, width * abs(x).max()), 0.1, 0, 0],),
            permutes=False,
        ),
        "repeat": fixed(
            lambda total: sets.repeat(sets.Simplex(side, total), side),
            lambda total: conic.linear(-eye, 0, margins[:side], total),
            lambda x, _: (x.sum() / side,),
            np.abs,
            permutes=False,
        ),
        "Birkhoff": fixed(
            lambda: sets.Birkhoff(side),
            lambda: conic.linear(-eye, 0, margins, 1),
            lambda *_: (),
            lambda x: side * shares(x),
            permutes=False,
        ),
        "NuclearBall": ball(
            lambda r: sets.NuclearBall((side, side), r),
            lambda r: conic.nuclear_ball(side, r),
            lambda x: norm(x.reshape(side, -1), "nuc"),
            permutes=False,
        ),
        "Spectraplex": fixed(
            lambda trace: sets.Spectraplex(side, trace),
            lambda trace: conic.spectraplex(side, trace),
            lambda x, _: (0.8 * np.trace(x.reshape(side, -1)),),
            lambda x: (x.reshape(side, -1) @ x.reshape(side, -1).T).ravel(),
            permutes=False,
        ),
        "L1Ball, weighted, positive": Domain(
            lambda r: sets.L1Ball(p, r, weights=np.float32(prices), positive=True),
            lambda r: conic.linear(np.r_[-eye, [prices]], np.r_[np.zeros(p), r]),
            lambda x, width: (width * prices @ x,),
            np.abs,
            permutes=False,
        ),
    }


@dataclasses.dataclass(frozen=True)
class Instance:
    """``factor · mean loss(Ax + b, y) + shift``, in numbers that the dtype holds exactly."""

    objective: str
    A: np.ndarray
    y: np.ndarray
    numbers: tuple[Any, ...]
    factor: float = 1
    shift: float = 0
    units: Any = 1.0  # The library sees x / units.

    @property
    def has_intercept(self) -> bool:
        return self.objective in ("least_squares", "logistic", "poisson")

    def rows(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each row's loss above its least, slope and curvature."""
        y = self.y
        if self.objective in ("logistic", "finite_sum"):
            wrong = special.expit(-y * z)
            return np.logaddexp(0, -y * z), -y * wrong, wrong * (1 - wrong) + 1e-12
        if self.objective == "poisson":
            rate = np.exp(np.minimum(z, 300))
            return special.kl_div(y, rate), rate - y, rate
        if self.objective == "linear_model":
            root = np.hypot(1, z - y)
            return root, (z - y) / root, root**-3
        return (z - y) ** 2 / 2, z - y, np.ones_like(z)

    def model(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Without the factor and the shift, and with the intercept minimised out."""
        A = self.A - self.has_intercept * self.A.mean(axis=0)
        z = A @ x
        if self.has_intercept:
            reach = np.abs(z).max() + np.abs(self.y).max() + 30
            z += optimize.brentq(lambda b: self.rows(z + b)[1].sum(), -reach, reach, maxiter=2000)
        losses, slopes, bends = self.rows(z)
        A = A - self.has_intercept * (bends @ A) / bends.sum()
        return losses.mean(), slopes @ A / len(z), A.T * bends @ A / len(z)


def _squares(x: Any, A: Any, y: Any, factor: Any, shift: Any) -> Any:
    return factor * jnp.mean((A @ x.ravel() - y) ** 2) / 2 + shift


def _row_loss(x: Any, row: Any) -> Any:
    return row[2] * jax.nn.softplus(-row[1] * (row[0] @ x.ravel())) + row[3]


def _soft_absolute(z: Any, y: Any) -> Any:
    return jnp.sqrt(1 + (z - y) ** 2)


def problem_of(domain: Domain, objective: str, A: Any, y: Any, numbers: Any, *own: Any) -> Any:
    make, (factor, shift) = fw.objectives, own
    builders = {
        "least_squares": lambda: make.least_squares(A, y, intercept=True),
        "quadratic": lambda: make.quadratic(A, y),
        "logistic": lambda: make.logistic(A, y, intercept=True),
        "poisson": lambda: make.poisson(A, y, intercept=True),
        "linear_model": lambda: make.linear_model(A, _soft_absolute, y),
        "smooth": lambda: make.smooth(_squares, A, y, factor, shift),
        "finite_sum": lambda: make.finite_sum(_row_loss, (A, y, 0 * y + factor, 0 * y + shift)),
    }
    return fw.Problem(builders[objective](), domain.build(*numbers))


def draw(domain: Domain, objective: str, change: str, seed: int, side: int) -> Instance | None:
    """None where the change makes no sense."""
    rng, p = np.random.default_rng([seed, len(objective)]), side**2
    n = max(ROWS, 3 * p)
    A, truth = rng.normal(size=(n, p)), domain.truth(rng.normal(size=p) * (rng.random(p) < 0.7))
    truth = truth / max(np.linalg.norm(truth), 1)
    if change == "collinear":
        A[:, 1] = A[:, 0] + 0.01 * A[:, 1]
    z, noise = A @ truth, rng.normal(size=n)
    y = z + 10.0 ** rng.integers(-2, 1) * noise
    if objective in ("logistic", "finite_sum"):
        y = np.where(z + 2 * noise > 0, 1.0, -1.0)
    if objective == "poisson":
        y = rng.poisson(10.0 ** rng.integers(0, 6) * np.exp(z)).astype(float)
    width, own = rng.choice([0.6, 3]), Instance(objective, A, y, ())
    numbers, order = domain.numbers(truth, width), rng.permutation(p)
    units, size = 10 ** rng.uniform(-3, 6, p), 10.0 ** rng.choice([-3, 3, 6])
    if change == "permuted":
        if not domain.permutes:
            return None
        A, numbers = A[:, order], tuple(u[..., order] if np.ndim(u) else u for u in numbers)
    if change == "rescaled":
        if not numbers:
            return None
        own = dataclasses.replace(own, units=units if domain.by_entry else size)
    if change == "widened":
        if not domain.widens:
            return None
        numbers = domain.numbers(truth, 10.0 ** rng.choice([3, 6, 9]))
    if change == "slack":
        numbers = domain.numbers(truth, 100)
    if change == "units":  # The set stays as it is, so this is another problem.
        if not domain.widens and not domain.cones(*numbers).cost:
            units = units**0.5 if objective in ("least_squares", "quadratic", "smooth") else None
        if units is None:
            return None
        A = (A + own.has_intercept * rng.choice([0, 5, 2000], p)) * units
    if change in ("scaled", "shifted"):
        if objective not in ("smooth", "finite_sum", "quadratic")[: 2 + (change == "scaled")]:
            return None
        scaled = {"factor": size ** rng.choice([-1, 1])}
        own = dataclasses.replace(own, **(scaled if change == "scaled" else {"shift": 1e3}))
    return dataclasses.replace(own, A=A, numbers=numbers)


def outcomes(
    name: str, objective: str, dtype: Any, traced: bool, seeds: range, side: int = SIDE
) -> Iterator[Outcome]:
    """All instances of one pair have the same shapes, and so share their compiled code."""
    domain = domains(side)[name]

    def solve(*arrays: Any) -> fw.Result:
        return fw.solve(problem_of(domain, objective, *arrays))

    solve = jax.jit(solve) if traced else solve
    for seed, change in itertools.product(seeds, CHANGES):
        if (own := draw(domain, objective, change, seed, side)) is None:
            continue
        power = -1 if domain.cones(*own.numbers).cost else 1  # A penalty is a price for each unit.
        given = (own.A * own.units, own.y, tuple(u / own.units**power for u in own.numbers))
        A, y, numbers = jax.tree.map(lambda u: np.asarray(u, dtype), given)
        exact = tuple(u.astype(float) * own.units**power for u in numbers)
        own = dataclasses.replace(own, A=A.astype(float) / own.units, y=y.astype(float))
        model, cones, origin = own.model, domain.cones(*exact), np.zeros(A.shape[1])
        if objective == "quadratic":
            _, g, hessian = own.model(origin)
            sizes = own.factor * np.outer(own.units, own.units), own.factor * own.units
            A, y = (hessian * sizes[0]).astype(dtype), (g * sizes[1]).astype(dtype)
            model = functools.partial(
                _quadratic, A / sizes[0].astype(float), y / np.float64(sizes[1])
            )
        if cones.cost:
            numbers = ((own.factor * numbers[0]).astype(dtype),)
            bound = own.model(origin)[0] / cones.cost / own.units
            numbers += () if own.has_intercept else (np.asarray(bound, dtype),)
        with warnings.catch_warnings(action="ignore", category=fw.ConvergenceWarning):
            result = solve(A, y, numbers, *np.array([own.factor, own.shift], dtype))
        if change == "widened":  # Clarabel gets bounds that are as slack, and not as far.
            cones = domain.cones(*draw(domain, objective, "slack", seed, side).numbers)
        x = np.asarray(result.x, float).ravel() * own.units
        # Clarabel also tries to better the answer, as units can defeat it from the origin.
        points = [x, *(conic.minimise(model, cones, np.nan_to_num(u)) for u in (origin, x))]
        value, *others = (model(u)[0] + cones.cost * np.abs(u).sum() for u in points)
        best = min(others)
        size = abs(best)
        terms = 1 + np.abs(model(x)[1]) @ np.abs(x) / size
        yield Outcome(
            f"{name}, {objective}, {change}, seed {seed}",
            fw.Status(int(result.status)),
            int(result.steps),
            (value - best) / size,
            float(result.gap) / own.factor / size,
            np.dtype(dtype).name,
            terms,
        )


def _quadratic(Q: np.ndarray, c: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    return x @ (Q @ x / 2 + c), Q @ x + c, Q


def run_pair(
    name: str, objective: str, dtype: str, traced: bool, seeds: int, side: int
) -> list[Outcome]:
    with jax.enable_x64(dtype == "float64"):
        return list(outcomes(name, objective, np.dtype(dtype), traced, range(seeds), side))


def run_set(name: str, objectives: list[str], *options: Any) -> list[Outcome]:
    return [own for objective in objectives for own in run_pair(name, objective, *options)]


def run_part(part: str, dtype: str, traced: bool, given: argparse.Namespace) -> list[Outcome]:
    if part == "large":
        cases = [own for own in large_sweep.CASES if own[0] in given.sets or not given.sets]
        jobs = [(large_sweep.run_case, own, dtype, traced, given.large_seeds) for own in cases]
    else:
        names = [name for name in domains(SIDE) if name in given.sets or not given.sets]
        options = (given.objectives, dtype, traced, given.seeds, given.side)
        jobs = [(run_set, name, *options) for name in names]
    # The programs of our own jit are JAX's to keep, and a process can hold only so many.
    apart = functools.partial(measure.in_new_process, rounding.called, given.like)
    with ThreadPoolExecutor(given.processes) as pool:
        return sum(pool.map(lambda job: apart(*job), jobs), [])


def main() -> None:
    names = list(dict.fromkeys([*domains(SIDE), *(own[0] for own in large_sweep.CASES)]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"of {', '.join(names)}")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--dtypes", nargs="+", choices=LEAST_CONVERGED, default=LEAST_CONVERGED)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--large-seeds", type=int, default=1)
    parser.add_argument(
        "--like",
        choices=rounding.MANTISSA_BITS,
        help="take an accelerator's schedules, and round products as it does by default",
    )
    small = parser.add_argument_group("the small part")
    small.add_argument("--objectives", nargs="+", choices=OBJECTIVES, default=OBJECTIVES)
    small.add_argument("--seeds", type=int, default=3)
    small.add_argument("--side", type=int, default=SIDE, help="x has side² entries")
    given = measure.parse(parser)
    if unknown := set(given.sets) - set(names):
        parser.error(f"there is no set {', '.join(unknown)}.")

    measure.print_setting("clarabel")
    columns = ("problems", "converged", "runs cut short", "wrong", "false gaps", "worst error")
    measure.print_header("part", "dtype", "call", *columns)
    faults, is_met = [], True
    for part, dtype, call in itertools.product(given.parts, given.dtypes, given.calls):
        if not (found := run_part(part, dtype, call == "jit", given)):
            continue
        errors, cut = [u.error for u in found if u.converged], sum(u.is_cut for u in found)
        wrong, false = sum(own.is_wrong for own in found), sum(own.is_false_gap for own in found)
        share, worst = len(errors) / (len(found) - cut), max(errors, default=0)
        counts = (f"{len(found) - cut:,}", f"{100 * share:.1f} %", cut, wrong, false)
        measure.print_row(part, dtype, call, *counts, f"{worst:.0e}")
        is_met &= not wrong and not false
        is_met &= part == "large" or share >= LEAST_CONVERGED[dtype]
        faults += [
            f"{call}, {own}"
            for own in found
            if own.is_wrong or own.is_false_gap or not (own.converged or own.is_cut)
        ]
    print("", *faults, sep="\n")
    raise SystemExit(not is_met)


if __name__ == "__main__":
    main()
