"""Momentum over whole passes, for blocks that meet in a few stiff terms.

Two origins may both gain by trading their places on two jammed links. Neither can move far alone,
so passes creep along that direction. Every few passes, x therefore goes on the way that it has
come, for as long as that lowers the objective.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import trees
from jaxfw._core.trees import Node, Tree
from jaxfw.problem import Problem

PERIOD = 8  # In passes. Over fewer, the way is mostly the blocks' own zigzag.
PLAIN_PASSES = 16  # Most networks need no more, and until then passes gain faster than momentum.
_FIRST_LENGTH, _LONGEST = 0.5, 1024  # In units of the way since the last time.


class Extrapolation(Node):
    anchor: Array  # x before the last one.

    def taken(self, problem: Problem, x: Array, atoms: Tree) -> tuple[Array, Self]:
        """The new x. The length doubles while the trapezoid rule shows a gain."""
        domain: Any = problem.domain
        way, gradient = x - self.anchor, problem.objective.gradient_at(x)

        def attempt(carry: tuple) -> tuple:
            best, least, length, _ = carry
            change = domain.face_change(x, length * way, atoms)
            there = jnp.maximum(x + change, 0)
            rise = trees.dot(gradient + problem.objective.gradient_at(there), change) / 2
            gains = rise < least
            return *trees.where(gains, (there, rise), (best, least)), 2 * length, gains

        zero = jnp.zeros((), x.dtype)
        start = (x, zero, zero + _FIRST_LENGTH, jnp.bool_(True))
        best = lax.while_loop(lambda carry: carry[3] & (carry[2] <= _LONGEST), attempt, start)[0]
        return best, self.replace(anchor=x)
