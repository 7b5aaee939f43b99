"""Generated workloads in float32. Each is built on the default device, before it is timed."""

import functools
import os
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

import jaxfw as fw
from benchmarks import data, generated
from benchmarks.cases import completion
from benchmarks.device.baselines import Plain

Method = Callable[[Plain], jax.Array]


class Workload(NamedTuple):
    solve: Callable[[], fw.Result]
    # From a baseline to a call that says whether it reached the same gap.
    baseline: Callable[[Method], Callable[[], jax.Array]] | None = None
    dense: np.ndarray | None = None  # The matrix that each pass reads.


def _generated(load: Callable[[], Any]) -> Any:
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, JAXFW_DATA=empty),
        data.stand_ins(),
    ):
        return load()


def _logistic(A: Any, y: np.ndarray, radius: float) -> Workload:
    tol, p, is_dense = 1e-5, A.shape[1], isinstance(A, np.ndarray)
    problem = fw.Problem(fw.objectives.logistic(A, y), fw.sets.L1Ball(p, radius))

    def baseline(method: Method) -> Callable[[], jax.Array]:
        @jax.jit
        def is_met(A: Any, y: jax.Array) -> jax.Array:
            def gradient(x: jax.Array) -> jax.Array:
                return (-y * jax.nn.sigmoid(-y * (A @ x))) @ A / len(y)

            project = functools.partial(optax.projections.projection_l1_ball, scale=radius)
            plain = Plain(gradient, project, lambda g: radius * jnp.abs(g).max(), jnp.zeros(p), tol)
            return method(plain) <= tol

        matrix = jnp.asarray(A) if is_dense else sparse.BCOO.from_scipy_sparse(A)
        return functools.partial(is_met, matrix, jnp.asarray(y))

    return Workload(lambda: fw.solve(problem, tol=tol), baseline, A if is_dense else None)


def _dense(n: int, p: int, scale: float) -> Workload:
    """Columns that share a factor, as measured features do, of which 20 decide the label."""
    rng, n = np.random.default_rng(0), max(int(scale * n), 100)
    A = rng.standard_normal((n, p), np.float32)
    A += rng.standard_normal((n, 1), np.float32) / 2
    scores = A[:, :20] @ np.resize([1, -1], 20) + rng.logistic(size=n)
    return _logistic(A, np.float32(np.sign(scores)), 10)


def _text(scale: float) -> Workload:
    X, y = _generated(lambda: data.text("news20"))
    rows = max(int(scale * len(y)), 100)
    return _logistic(X[:rows].astype(np.float32), np.float32(y[:rows]), 500)


def _batch(scale: float) -> Workload:
    tol, count = 1e-5, max(int(scale * 16_384), 2)
    Q, c = (jnp.asarray(u, jnp.float32) for u in data.factor_models(count))

    @jax.jit
    @jax.vmap
    def ours(Q: jax.Array, c: jax.Array) -> fw.Result:
        return fw.solve(fw.Problem(fw.objectives.quadratic(Q, c), fw.sets.Simplex(50)), tol=tol)

    def baseline(method: Method) -> Callable[[], jax.Array]:
        def is_met(Q: jax.Array, c: jax.Array) -> jax.Array:
            project, start = optax.projections.projection_simplex, jnp.full(50, 1 / 50)
            return method(Plain(lambda x: Q @ x + c, project, jnp.max, start, tol)) <= tol

        return functools.partial(jax.jit(jax.vmap(is_met)), Q, c)

    return Workload(functools.partial(ours, Q, c), baseline)


def _fleet(scale: float) -> Workload:
    problem = fw.applications.ev_charging(*_generated(lambda: data.fleet(int(scale * 10_000) or 1)))
    return Workload(lambda: fw.solve(problem, rtol=1e-5))


def _traffic(scale: float) -> Workload:
    side = max(round(32 * scale**0.5), 4)
    problem = fw.applications.traffic_assignment(**generated.city(side, max(side**2 // 7, 2)))
    return Workload(lambda: fw.solve(problem, rtol=1e-4))


def _completion(scale: float) -> Workload:
    *sizes, _, radius = completion.SIZES["1M" if scale >= 1 else "100k"]
    problem = fw.applications.matrix_completion(data.ratings(*sizes), radius)
    return Workload(lambda: fw.solve(problem, rtol=1e-3))


WORKLOADS: dict[str, Callable[[float], Workload]] = {
    "l1 logistic, 200,000 × 1,000": functools.partial(_dense, 200_000, 1000),
    "16,384 quadratics of 50": _batch,
    "fleet of 10,000": _fleet,
    "l1 logistic on text": _text,
    "l1 logistic, 2,000,000 × 100": functools.partial(_dense, 2_000_000, 100),
    "traffic on 1,024 crossings": _traffic,
    "completion, a million ratings": _completion,
}
