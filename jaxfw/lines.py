"""An objective along a direction, as step sizes see it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfw import trees


def value_noise(value: Array, scale: Array) -> Array:
    """A generous bound on the rounding error of a value whose objective ranges over ``scale``."""
    return 64 * trees.epsilon(value) * (jnp.abs(value) + scale)


def trusted_change(change: Array, trapezoid: Array, noise: Array) -> Array:
    """A change in value. One lost in rounding is taken from the slopes, which keep their digits.

    Comparing values alone would stop a search at a gap near the square root of the precision.
    """
    return jnp.where(jnp.abs(change) <= noise, trapezoid, change)


@dataclasses.dataclass(frozen=True)
class Line:
    """``φ(γ) = f(x + γd)`` for γ from 0 to ``limit``. It lives within one traced step."""

    at: Callable[[Array], tuple[Array, Array]]  # φ(γ) and φ'(γ).
    value: Array
    slope: Array
    limit: Array
    length_squared: Array
    scale: Array
    is_quadratic: bool

    def change(self, size: Array) -> tuple[Array, Array]:
        """``φ(γ) − φ(0)`` and ``φ'(γ)``."""
        value, slope = self.at(size)
        trapezoid = size * (self.slope + slope) / 2
        noise = value_noise(self.value, self.scale)
        return trusted_change(value - self.value, trapezoid, noise), slope

    def minimiser(self, curvature: Array) -> Array:
        """The best step if ``φ''`` were ``curvature`` throughout."""
        free = jnp.where(curvature > 0, -self.slope / curvature, jnp.inf)
        return jnp.where(self.slope < 0, jnp.minimum(free, self.limit), 0)
