"""When a run ends, and why."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxfw._core import Node, trees
from jaxfw._parts.line_search import value_noise
from jaxfw._stopping import StoppingRule
from jaxfw.result import Status

RUNNING = int(Status.RUNNING)
UNDECIDED = -2  # No user sees it: a hasty rule has paused the run for the whole one.
_PROGRESS = 0.9  # A gap counts as smaller only below this share of the best, as gaps are noisy.
_FAR_PATIENCE = 8  # Far above the rounding error, slow progress is likelier than none.


class Limits(Node):
    """What ends a run, and how often it is certified at the least."""

    rule: StoppingRule
    max_steps: Array
    check_every: Array

    @property
    def threshold(self) -> Partial:
        """The rule's threshold as a pytree, so that new tolerances do not compile again."""
        return Partial(type(self.rule).threshold, self.rule)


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
