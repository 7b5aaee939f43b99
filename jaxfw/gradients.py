"""Where a step's gradient comes from."""

from jax import Array, lax

from jaxfw import trees
from jaxfw.problem import Linearisation, Problem
from jaxfw.trees import Tree

REFRESH_EVERY = 64


def follow(problem: Problem, x: Tree, image: Tree, steps: Array) -> Linearisation:
    """Linearise at ``x`` from its running image, which is recomputed now and then against drift."""
    if image is not None:
        # A predicate that the batch shares stays a branch under vmap.
        due = trees.shared_max(steps) % REFRESH_EVERY == 0
        image = lax.cond(due, lambda: problem.objective.image(x), lambda: image)
    return problem.linearise(x, image)
