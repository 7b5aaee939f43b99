"""Projected steps on an estimated gradient: Gong and Ye's VRPSG, and SGD."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw import control, trees
from jaxfw.gradients import VarianceReduced
from jaxfw.lines import value_noise
from jaxfw.problem import Linearisation
from jaxfw.sampling import OnBatch
from jaxfw.solvers.base import State
from jaxfw.solvers.sampled import SampledSolver, SampledState
from jaxfw.trees import Tree, static

_PROBES = 8
_POWER_ITERATIONS = 5


class ProjectedState(SampledState):
    rate: Array  # The automatic step size. Unused if the user gave one.


class ProjectedSGD(SampledSolver):
    step_size: Array | None
    schedule: Callable[[Array], Any] | None = static()

    def extend(self, common: State, local: Linearisation) -> ProjectedState:
        fields = self.first_state(common, local)
        rate = jnp.zeros_like(local.gap)
        if self.step_size is None and self.schedule is None:
            rate = 1 / self._batch_curvature(common.x, local, fields["memory"].intercept)
        return ProjectedState(**fields, rate=rate)

    def _batch_curvature(self, x: Tree, local: Linearisation, intercept: Array | None) -> Array:
        """The largest curvature at ``x`` among a few batches, by power iteration.

        For one row drawn in proportion to its constant, that is the paper's L_P.
        """

        def probe(key: Array) -> Array:
            batch = self.gradient.batch(
                self.objective.row_count, jnp.int32(0), key, local.gap.dtype
            )

            def gradient(point: Tree) -> Tree:
                return OnBatch(self.objective, intercept, batch).evaluate(point).gradient

            def iterate(_: Array, v: Tree) -> Tree:
                length = trees.norm(v)
                unit = trees.scale(1 / jnp.where(length > 0, length, 1), v)
                return jax.jvp(gradient, (x,), (unit,))[1]

            noise = jax.tree.map(lambda u: jax.random.normal(key, u.shape, u.dtype), x)
            return trees.norm(lax.fori_loop(0, _POWER_ITERATIONS, iterate, noise))

        curvature = jnp.max(lax.map(probe, jax.random.split(jax.random.key(0), _PROBES)))
        return jnp.where(curvature > 0, curvature, crossing_curvature(local))

    def _size(self, state: ProjectedState, decays: Any) -> Array:
        if self.schedule is not None:
            return jnp.asarray(self.schedule(state.steps), state.rate.dtype)
        size = state.rate if self.step_size is None else self.step_size
        return jnp.where(decays, size * lax.rsqrt(state.steps.astype(size.dtype) + 1), size)

    def project_step(
        self, state: ProjectedState, key: Array | None, decays: Any
    ) -> tuple[Tree, Any, Array]:
        """``Π(x − ηg)``, the estimator's memory, and the sample gradients that it took."""
        batch, clock = self.draw(state, key)
        estimate = self.gradient.estimate(self.objective, state.x, state.memory, batch, clock)
        target = trees.add_scaled(state.x, -self._size(state, decays), estimate.gradient)
        domain: Any = self.problem.domain
        x = domain.project_near(target, state.x)
        return x, estimate.memory, jnp.asarray(estimate.evaluations * batch.size, jnp.int32)

    def advance(self, state: Any, key: Array | None) -> ProjectedState:
        """Equation (3), with η = η₀ / √k."""
        return self.arrive(state, *self.project_step(state, key, decays=True))

    @property
    def keeps_atoms(self) -> bool:
        return False


def crossing_curvature(local: Linearisation) -> Array:
    """The curvature at which a gradient step would about cross the set."""
    curvature = trees.dot(local.gradient, local.gradient) / local.gap
    return jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 1)


class VRPSGState(ProjectedState):
    epoch_mean: Tree


class VRPSG(ProjectedSGD):
    average: bool = static()
    sgd_steps: Array

    def extend(self, common: State, local: Linearisation) -> VRPSGState:
        state = super().extend(common, local)
        state = state.replace(memory=state.memory.replace(position=-self.sgd_steps))
        return VRPSGState(**vars(state), epoch_mean=state.x)

    def advance(self, state: VRPSGState, key: Array | None) -> VRPSGState:
        """A turn of Algorithm 1's inner loop, and after the last the outer loop's work."""
        assert isinstance(self.gradient, VarianceReduced)
        old = state.memory
        warming, ends = old.position < 0, self.gradient.ends_epoch(old)
        x, memory, rows = self.project_step(state, key, decays=warming)

        if self.average:
            # Unlike a sum, a running mean is exact at an entry that rests on zero or a bound.
            seen = jnp.maximum(old.position + 1, 1).astype(state.rate.dtype)
            mean = trees.add_scaled(state.epoch_mean, 1 / seen, trees.subtract(x, state.epoch_mean))
            mean = trees.where(seen == 1, x, mean)
            x, state = trees.where(ends, mean, x), state.replace(epoch_mean=mean)
        state = self.arrive(state, x, memory, rows)
        if self.step_size is not None or self.schedule is not None:
            return state

        # The automatic step is an estimate, so an epoch that goes uphill is undone, and it halves.
        rose = ends & ~(state.memory.value <= old.value + value_noise(old.value, state.scale))
        undone = (old.anchor, old.replace(position=jnp.int32(0)), state.rate / 2)
        x, memory, rate = control.when(rose, lambda: undone, (state.x, state.memory, state.rate))
        return state.replace(x=x, memory=memory, rate=rate)
