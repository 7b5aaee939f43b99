"""Step sizes for blocks that move together: one for all, or one for each."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import control, reductions
from jaxfw.blocks.sections import Plane
from jaxfw.lines import Line, Restriction, value_noise
from jaxfw.step_sizes import MAX_TRIES, Backtracking, LineSearch, Secant, StepSize

_ENOUGH = 0.2  # Of the fall that the slope promises. The best step on a quadratic gets half.


@dataclasses.dataclass(frozen=True)
class Lines:
    """What ``Line`` is for one direction, with an entry for each block's."""

    plane: Plane
    slopes: Array
    limits: Array
    lengths_squared: Array
    scale: Array

    def ray(self, sizes: Array) -> Line:
        """The line from x to where the steps ``sizes`` lead."""
        own, tilted, length = reductions.fused(
            [sizes * self.plane.slopes, sizes * self.slopes, sizes**2 * self.lengths_squared]
        )
        along = Restriction(self.plane.along(sizes), self.plane.value, own, self.plane.is_quadratic)
        return Line(along, tilted, jnp.ones_like(tilted), length, self.scale)

    @property
    def apart(self) -> Line:
        """For rules that are formulas, and so work entry by entry and never evaluate it."""
        along = Restriction(self.plane.along(self.limits), self.plane.value, self.slopes, False)
        return Line(along, self.slopes, self.limits, self.lengths_squared, self.scale)


class Steps(NamedTuple):
    """Block i steps by ``part * sizes[i]``."""

    sizes: Array
    part: Any
    memory: Array


def one_for_all(rule: StepSize, lines: Lines, memory: Array, steps: Array, share: float) -> Steps:
    """Step 5 of Algorithm 2 of Zhang, Wang, Romero and Giannakis. The blocks share one limit."""
    moves = (lines.limits > 0).astype(lines.limits.dtype)
    line = dataclasses.replace(lines.ray(moves), limit=jnp.max(lines.limits))
    return Steps(moves, *rule.choose(line, memory, steps, share)[:2])


def one_for_each(rule: StepSize, lines: Lines, memory: Array, steps: Array, share: float) -> Steps:
    """Rules that look at the objective pick steps that lower it when all are taken together."""
    if isinstance(rule, Backtracking):
        return _backtrack(lines, memory)
    if isinstance(rule, LineSearch):
        sizes = lines.plane.sweep(lines.slopes, lines.limits)
    elif isinstance(rule, Secant):
        sizes = lines.apart.minimiser(lines.plane.curvatures())
    else:
        sizes, memory, _ = rule.choose(lines.apart, memory, steps, share)
        return Steps(sizes, 1, memory)
    if isinstance(rule, LineSearch) and lines.plane.is_quadratic:
        return Steps(sizes, 1, memory)

    # Only whole steps drop atoms, so they are taken even if they overshoot somewhat.
    line = lines.ray(sizes)
    whole = line.change(line.limit)[0] <= _ENOUGH * line.slope
    search = LineSearch() if lines.plane.is_quadratic else rule
    part = control.when(
        ~whole, lambda: search.choose(line, 0 * memory, steps, share)[0], line.limit
    )
    return Steps(sizes, part, memory)


def _backtrack(lines: Lines, memory: Array) -> Steps:
    """Line 14 of the semi-stochastic paper's Algorithm 3, with an L that doubles until it holds."""
    plane, lengths = lines.plane, lines.lengths_squared
    noise = value_noise(plane.value, lines.scale)
    # Any L below this would take every block to its limit.
    movable = (lines.slopes < 0) & (lines.limits * lengths > 0)
    floor = jnp.min(jnp.where(movable, -lines.slopes / (lines.limits * lengths), jnp.inf))

    def attempt(carry: tuple) -> tuple:
        constant, _, _, tries = carry
        sizes = lines.apart.minimiser(constant * lengths)
        line = lines.ray(sizes)
        change, slope = line.change(line.limit)
        bend, length = slope - line.slope, line.length_squared
        excess = jnp.where(jnp.abs(change) <= noise, bend / 2, change - line.slope)
        holds = (excess <= constant * length / 2) | (length == 0)
        measured = jnp.where(jnp.isfinite(bend), jnp.minimum(bend / length, 64 * constant), 0)
        larger = jnp.maximum(2 * jnp.maximum(constant, floor), measured)
        return jnp.where(holds, constant, larger), sizes, holds, tries + 1

    start = (0.9 * memory, jnp.zeros_like(lengths), jnp.bool_(False), jnp.int32(0))
    constant, sizes, holds, _ = lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < MAX_TRIES), attempt, start
    )
    return Steps(jnp.where(holds, sizes, 0), 1, jnp.where(holds, constant, memory))
