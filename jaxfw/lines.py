"""An objective along a direction, as step sizes see it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfw import trees
from jaxfw.trees import Tree


def value_noise(value: Array, scale: Array) -> Array:
    """A generous bound on the rounding error of a value whose objective ranges over ``scale``."""
    return 64 * trees.epsilon(value) * (jnp.abs(value) + scale)


def trusted_change(change: Array, trapezoid: Array, noise: Array) -> Array:
    """A change in value. One lost in rounding is taken from the slopes, which keep their digits.

    Comparing values alone would stop a search at a gap near the square root of the precision.
    """
    return jnp.where(jnp.abs(change) <= noise, trapezoid, change)


@dataclasses.dataclass(frozen=True)
class Restriction:
    """``f(x + γd)`` as a function of γ. It lives within one traced step."""

    at: Callable[[Array], tuple[Array, Array]]  # Its value and slope.
    value: Array
    slope: Array
    is_quadratic: bool
    lipschitz: Array | None = None  # That of a batch, if a short step is to use it.
    image: Tree = None  # The objective's image of d.


@dataclasses.dataclass(frozen=True)
class Line:
    """``φ(γ)`` for γ from 0 to ``limit``: a restriction, tilted to start at ``slope``.

    The tilt is the cost of a penalised set's atoms, and what an estimate adds to its batch.
    """

    along: Restriction
    slope: Array
    limit: Array
    length_squared: Array
    scale: Array

    def change(self, size: Array) -> tuple[Array, Array]:
        """``φ(γ) − φ(0)`` and ``φ'(γ)``."""
        value, slope = self.along.at(size)
        tilt = self.slope - self.along.slope
        change, slope = value - self.along.value + size * tilt, slope + tilt
        noise = value_noise(self.along.value, self.scale)
        return trusted_change(change, size * (self.slope + slope) / 2, noise), slope

    def minimiser(self, curvature: Array) -> Array:
        """The best step if ``φ''`` were ``curvature`` throughout."""
        return best_step(self.slope, curvature, self.limit)


def best_step(slope: Array, curvature: Array, limit: Array) -> Array:
    free = jnp.where(curvature > 0, -slope / curvature, jnp.inf)
    return jnp.where(slope < 0, jnp.minimum(free, limit), 0)
