"""Every method on a small problem in float32, judged by NumPy in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfw as fw

_ROWS, _SIDE = 600, 4
_ENTRIES = _SIDE**2
_RNG = np.random.default_rng(0)
_A = np.float32(_RNG.normal(size=(_ROWS, _ENTRIES)))
_B = np.float32(_A @ _RNG.normal(size=_ENTRIES) / 2 + _RNG.normal(size=_ROWS))
_ROUNDING = 1e-5  # Of float32, on these numbers. Products in TF32 or bfloat16 are far further off.


def _largest_singular_value(u: np.ndarray) -> float:
    return np.linalg.norm(u.reshape(_SIDE, _SIDE), 2)


_Norm = Callable[[np.ndarray], float]
_SUM, _PEAK = (functools.partial(np.linalg.norm, ord=order) for order in (1, np.inf))
_ONES = np.ones(_ENTRIES, np.float32)
# Each is a unit ball, with its norm and the dual one.
_SETS: dict[str, tuple[Callable[[], Any], _Norm, _Norm]] = {
    "ball": (lambda: fw.sets.L1Ball(_ENTRIES, 1), _SUM, _PEAK),
    "intervals": (lambda: fw.sets.stack(fw.sets.Box(-_ONES, _ONES)), _PEAK, _SUM),
    "polytope": (lambda: fw.sets.Polytope(np.diag(_ONES), _ONES, lower=-1), _PEAK, _SUM),
    "HiGHS": (
        lambda: fw.sets.Polytope(np.diag(_ONES), _ONES, lower=-1, method="highs"),
        _PEAK,
        _SUM,
    ),
    "matrices": (
        lambda: fw.sets.NuclearBall((_SIDE, _SIDE), 1),
        lambda u: np.linalg.norm(u.reshape(_SIDE, _SIDE), "nuc"),
        _largest_singular_value,
    ),
}


def _certified(method: Callable[..., Any], domain: str, tol: float) -> bool:
    """Whether x is in the set, and its gap is within ``tol`` and is the one that was reported."""
    build, norm, dual = _SETS[domain]
    solver = method(fw.Problem(fw.objectives.least_squares(_A, _B), build()))
    result = fw.solve(solver, tol=tol, key=jax.random.key(0))
    x = np.asarray(result.x, float).ravel()
    gradient = (_A @ x - _B) @ _A / _ROWS
    gap = gradient @ x + dual(gradient)
    is_true = abs(gap - float(result.gap)) <= _ROUNDING and gap <= tol + _ROUNDING
    return bool(result.converged) and is_true and norm(x) <= 1 + _ROUNDING


def _two_roads() -> bool:
    """Times of 1 + v and 2 + 2v are equal where 4 trips split into 3 and 1."""
    demand = np.float32([[0, 4], [0, 0]])
    roads = fw.applications.traffic_assignment([0, 0], [1, 1], [1, 2], 1, demand, b=1, power=1)
    return np.allclose(fw.solve(roads).x.sum(axis=0), [3, 1], atol=1e-3)


def _jacobian() -> bool:
    """That of the projection on a simplex takes the mean out of the entries in use."""

    def projected(target: jax.Array) -> jax.Array:
        objective = fw.objectives.quadratic(np.eye(3, dtype=np.float32), -target)
        return fw.solve(fw.Problem(objective, fw.sets.Simplex(3))).x

    found = jax.jit(jax.jacrev(projected))(np.float32([0.5, 0.3, -1]))
    return np.allclose(found, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-4)


def _on(domain: str, tol: float, *methods: Any, **options: Any) -> dict[str, Callable[[], bool]]:
    return {
        f"{own.__name__}, {domain}": functools.partial(
            _certified, functools.partial(own, **options), domain, tol
        )
        for own in methods
    }


CHECKS = {
    **_on("ball", 1e-4, fw.pivoting, fw.corrective, fw.accelerated_gradient, fw.in_face),
    **_on("ball", 1e-4, fw.away_step, fw.pairwise, fw.blended_pairwise, fw.vrpsg),
    **_on("ball", 1e-4, fw.semi_stochastic, fw.stochastic_away_step, fw.stochastic_pairwise),
    **_on("ball", 1e-2, fw.frank_wolfe, fw.svrf, fw.projected_sgd),
    **_on("intervals", 1e-2, fw.randomized_block, blocks_per_step=4),
    **_on("intervals", 1e-4, fw.block_away_step, fw.block_pairwise, blocks_per_step=4),
    **_on("matrices", 1e-4, fw.low_rank),
    **_on("polytope", 1e-4, fw.pivoting),
    **_on("HiGHS", 1e-4, fw.corrective),
    "traffic on two roads": _two_roads,
    "a Jacobian": _jacobian,
}
