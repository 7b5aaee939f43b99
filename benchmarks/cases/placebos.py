"""Placebo estimates of synthetic difference-in-differences, beside a loop over DAQP."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import data
from benchmarks.cases.case import Case, ladder

# Treated units, periods before the treatment, and placebos.
PANELS = {"california_prop99": (1, 19, 1000), "CPS": (10, 30, 1000), "PENN": (10, 38, 500)}
_CALIFORNIA = 2  # Its row. It had the real treatment.
_SHARE = 1e-6  # Of the noise's variance: the gap to reach.


def regressions(Y: Any, treated: int, before: int, xp: ModuleType) -> tuple[list[tuple], Any]:
    """A, b and l2 for the weights of units and of periods, and the gap. The treated come last."""
    controls = Y[:-treated]
    variance = xp.var(xp.diff(controls[:, :before]), ddof=1)
    ridge = variance * (treated * (Y.shape[1] - before)) ** 0.5
    units = controls[:, :before].T, Y[-treated:, :before].mean(axis=0), ridge
    periods = controls[:, :before], controls[:, before:].mean(axis=1), 1e-12 * variance
    return [units, periods], _SHARE * variance


@functools.partial(jax.jit, static_argnums=(2, 3))
def ours(Y: jax.Array, orders: jax.Array, treated: int, before: int) -> list[jax.Array]:
    def weights(A: jax.Array, b: jax.Array, l2: jax.Array, tol: jax.Array) -> jax.Array:
        objective = fw.objectives.least_squares(A, b, l2, intercept=True)
        return fw.solve(fw.Problem(objective, fw.sets.Simplex(A.shape[1])), tol=tol).x

    def placebo(order: jax.Array) -> list[jax.Array]:
        both, tol = regressions(Y[order], treated, before, jnp)
        return [weights(*own, tol) for own in both]

    return jax.vmap(placebo)(orders)


def _quadratic(A: np.ndarray, b: np.ndarray, l2: float) -> tuple[np.ndarray, np.ndarray]:
    A = A - A.mean(axis=0)
    Q = A.T @ A / len(b)
    Q.flat[:: len(Q) + 1] += l2
    return Q, -(b - b.mean()) @ A / len(b)


@functools.cache
def _simplex(n: int) -> tuple[np.ndarray, ...]:
    equality = 5
    bounds = np.r_[np.full(n, 1e30), 1], np.r_[np.zeros(n), 1]
    return np.ones((1, n)), *bounds, np.r_[np.zeros(n), equality].astype(np.intc)


def with_daqp(Y: np.ndarray, orders: np.ndarray, treated: int, before: int, tol: float) -> Any:
    import daqp

    def weights(Q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return daqp.solve(Q, c, *_simplex(len(c)), primal_tol=tol)[0]

    both = (regressions(Y[order], treated, before, np)[0] for order in orders)
    return list(zip(*([weights(*_quadratic(*own)) for own in pair] for pair in both), strict=True))


def is_met(Y: np.ndarray, orders: np.ndarray, treated: int, before: int, answers: Any) -> bool:
    for order, *weights in zip(orders, *map(np.asarray, answers), strict=True):
        both, tol = regressions(Y[order], treated, before, np)
        for own, x in zip(both, weights, strict=True):
            Q, c = _quadratic(*own)
            slopes = Q @ x + c
            if not (slopes @ x - slopes.min() <= tol and max(-x.min(), abs(x.sum() - 1)) <= 1e-8):
                return False
    return True


def arrays(name: str, scale: float = 1) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The panel, an order of its units for each placebo, and the treated and early counts."""
    treated, before, count = PANELS[name]
    Y = data.panel(name)
    Y = np.delete(Y, _CALIFORNIA, axis=0) if name == "california_prop99" else Y
    units = np.tile(np.arange(len(Y)), (int(scale * count), 1))
    return Y, np.random.default_rng(0).permuted(units, axis=1), treated, before


def case(name: str, scale: float = 1) -> Case:
    given = arrays(name, scale)
    peers = {"DAQP": ladder(functools.partial(with_daqp, *given), (1e-6, 1e-8, 1e-10, 1e-12))}
    return Case(lambda: ours(*given), functools.partial(is_met, *given), lambda: peers)
