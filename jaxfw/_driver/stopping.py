"""When a run ends, and why."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import trees
from jaxfw._core.trees import Node, static
from jaxfw._parts.line_search import value_noise
from jaxfw.result import Status

RUNNING = int(Status.RUNNING)
# The default rule is tried once the gap is this share of the start's, by bytes in a float.
_PROMISING = {4: 1e-5, 8: 1e-9}
_PROGRESS = 0.9  # A gap counts as smaller only below this share of the best, as gaps are noisy.
_FAR_PATIENCE = 8  # Far above the rounding error, slow progress is likelier than none.


class Limits(Node):
    """The stopping rule. Without tolerances it is that of ``optimality``."""

    tol: Array
    rtol: Array
    max_steps: Array
    check_every: Array
    is_default: bool = static()

    def threshold(self, value: Array, scale: Array) -> Array:
        """The gap that will do, or under the default rule the gap that is worth a look."""
        if self.is_default:
            return _PROMISING[scale.dtype.itemsize] * scale
        return jnp.maximum(self.tol, self.rtol * jnp.abs(value))


def passes_milestone(before: Array, steps: Array) -> Array:
    """Milestones are every step up to 16, and then eight for each doubling."""
    shift = jnp.maximum(28 - lax.clz(steps), 0)
    return steps >> shift != before >> shift


class Progress(Node):
    """The best that a run has certified, and how many steps into the call that was."""

    value: Array
    gap: Array
    steps: Array
    began: Array  # The step at which the present method took over.

    def after(self, value: Array, gap: Array, steps: Array, terms: Array) -> "Progress":
        noise = value_noise(value, jnp.minimum(terms, gap))
        better = (gap < _PROGRESS * self.gap) | (value < self.value - noise)
        best = Progress(
            jnp.minimum(value, self.value), jnp.minimum(gap, self.gap), steps, self.began
        )
        return trees.where(better, best, self)

    def has_stalled(self, steps: Array, scale: Array, patience: Array | int, noisy: bool) -> Array:
        """No progress for long. Far above the rounding error, it takes longer to believe that.

        There, a method whose steps are ``noisy`` may just be unlucky, and never counts as stalled.
        """
        near_floor = self.gap <= trees.epsilon(scale) ** (2 / 3) * (scale + jnp.abs(self.value))
        wait = jnp.maximum(
            jnp.where(near_floor, 1, _FAR_PATIENCE) * patience, self.steps - self.began
        )
        return (steps - self.steps >= wait) & (near_floor | (not noisy))


def first_true(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or ``RUNNING``."""
    status = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status
