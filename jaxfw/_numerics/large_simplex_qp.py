"""The inner problem of corrective steps, where the atoms are many hundreds."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import control, matmul, reductions, trees
from jaxfw._numerics import scaled_steps
from jaxfw._numerics.curvature import damped
from jaxfw._numerics.momentum import Momentum
from jaxfw._numerics.simplex_qp import change_on_simplex

ROUND_WORK = 1e10  # Factorisations times atoms cubed: about a second, so that Ctrl-C is heard.
_ROUGH = 0.03  # The reduction that will do while the face is still changing.
_SETTLED = 64  # A face has settled when fewer than one atom in so many comes or goes.


def change_on_large_simplex(
    hessian: Array, slopes: Array, start: Array, used: Array, reduction: float, max_iterations: int
) -> Array:
    """``change_on_simplex`` over the first ``used`` weights, with a bound on its work."""

    def of_leading(size: int) -> Array:
        own, usable = hessian[:size, :size], lax.iota(jnp.int32, size) < used
        near, gradient, reduced = _approach(
            own, slopes[:size], start[:size], usable, _ROUGH, used // 4
        )
        changed = jnp.sum((near > 0) != (start[:size] > 0), dtype=jnp.int32)
        iterations = jnp.clip(ROUND_WORK / used.astype(start.dtype) ** 3, 1, max_iterations)
        iterations = jnp.where(
            reduced & (_SETTLED * changed > used), 0, iterations.astype(jnp.int32)
        )
        rest = change_on_simplex(own, gradient, near, usable, reduction / _ROUGH, iterations)
        return jnp.where(
            near + rest > 0, jnp.maximum(near - start[:size] + rest, -start[:size]), -start[:size]
        )

    return control.on_leading(of_leading, used, len(start))


def _approach(
    hessian: Array, slopes: Array, start: Array, usable: Array, reduction: float, allowed: Array
) -> tuple[Array, Array, Array]:
    """Accelerated scaled steps on the same problem, which find a large face far sooner.

    A Newton step on a face with too many atoms is singular, and gets rid of only a few.

    Returns:
        The weights, their slopes, and whether the steps shrank by ``reduction`` in ``allowed``.
    """
    mass, diagonal = jnp.sum(start), hessian.ravel()[:: len(start) + 1]
    diagonal, steep = trees.where(usable, (diagonal, slopes), (0, 0))
    metric = damped(diagonal, steep, 1 / trees.epsilon(start))
    caps = jnp.where(usable, 2 * mass, 0)

    def iterate(
        count: Array, _: Array, here: tuple, before: tuple, t: Array, curvature: Array, first: Array
    ) -> tuple:
        momentum, (weights, _) = Momentum.after(t), here
        y, gradient = momentum.extrapolated(here, before)
        target = scaled_steps.with_sum(y, gradient, curvature * metric, caps, mass)
        step = target - y
        product = matmul(step, hessian)
        rise, length, onward = reductions.reduce_together(
            [step * product, metric * step**2, metric * step * (target - weights)]
        )
        accepted, size = rise <= curvature * length, curvature**2 * length
        first = jnp.where(accepted & (first == 0), size, first)
        here, before = trees.where(accepted, ((target, gradient + product), here), (here, before))
        t = jnp.where(accepted, momentum.next_t(-onward), t)
        curvature = jnp.where(accepted, 0.95 * curvature, jnp.maximum(2 * curvature, rise / length))
        reduced = accepted & (size <= reduction**2 * first)
        return count + 1, reduced, here, before, t, curvature, first

    one, here = jnp.ones((), start.dtype), (start, slopes)
    begin = (jnp.int32(0), jnp.bool_(False), here, here, one, one, 0 * one)
    _, reduced, here, *_ = control.loop(lambda k, done, *_: ~done & (k < allowed), iterate, *begin)
    return *here, reduced
