"""The l2 ball and the l1,∞ group ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw import inputs
from jaxfw.sets import projections
from jaxfw.sets.base import AtomicSet, as_point, largest, slack
from jaxfw.trees import static


def unit_and_norm(x: Array) -> tuple[Array, Array]:
    """``x / ‖x‖₂`` and ``‖x‖₂``, also where the squares would underflow or overflow."""
    peak = jnp.max(jnp.abs(x))
    scaled = x / jnp.where(peak > 0, peak, 1)
    norm = jnp.sqrt(jnp.where(peak > 0, jnp.sum(scaled**2), 1))
    return scaled / norm, peak * norm


class L2Ball(AtomicSet):
    """The points with ``‖x‖₂ <= radius``. An atom is a unit vector.

    Args:
        n: the length of x, or its shape.
        radius: at least 0.

    >>> import jaxfw as fw
    >>> fw.sets.L2Ball(2, radius=2).lmo([0, -7]).tolist()
    [0.0, 2.0]
    """

    shape: tuple[int, ...] = static()
    radius: Array

    def __init__(self, n: int | tuple[int, ...], radius: Any) -> None:
        self._fill(
            shape=inputs.as_shape(n, "n"), radius=inputs.as_scalar(radius, "radius", at_least=0)
        )

    def is_valid(self) -> Array:
        return self.radius >= 0

    def best_atom(self, g: Array) -> Array:
        return jnp.where(g == 0, 0, -unit_and_norm(g)[0])

    def expand(self, atom: Array) -> Array:
        return self.radius * atom

    def contains(self, x: Any) -> Array:
        x = as_point(x)
        return unit_and_norm(x)[1] <= self.radius.astype(x.dtype) * (1 + slack(x))

    def project(self, x: Any) -> Array:
        x = as_point(x)
        (unit, norm), radius = unit_and_norm(x), self.radius.astype(x.dtype)
        return jnp.where(norm <= radius, x, radius * unit)

    def diameter(self) -> Array:
        return 2 * self.radius

    def reach(self, dtype: Any) -> Array:
        return self.radius


class L1InfBall(AtomicSet):
    """The points whose groups' largest magnitudes sum to at most ``radius``.

    Whole groups are zero at its vertices. An atom is a vector of signs.

    Args:
        groups: a label for each entry of x, in the shape of x. It cannot be traced.
        radius: at least 0.

    >>> import jaxfw as fw
    >>> fw.sets.L1InfBall([0, 0, 1], radius=1).lmo([2, -2, 3]).tolist()
    [-1.0, 1.0, 0.0]
    """

    shape: tuple[int, ...] = static()
    group_count: int = static()
    groups: Array
    radius: Array

    # Signs on a group of another partition can spread over several groups of this one.
    atoms_follow_set = False

    def __init__(self, groups: Any, radius: Any) -> None:
        known = inputs.concrete(groups)
        if known is None:
            raise ValueError("groups fixes shapes, so it cannot be traced. Pass a NumPy array.")
        (groups,) = known
        inputs.require(groups.ndim and groups.size, "groups needs a label for each entry of x.")
        inputs.require(np.all(groups == groups), "groups has NaN entries. Label every entry.")
        labels, numbered = np.unique(groups, return_inverse=True)
        self._fill(
            shape=groups.shape,
            group_count=len(labels),
            groups=inputs.to_device(numbered.reshape(groups.shape).astype(np.int32)),
            radius=inputs.as_scalar(radius, "radius", at_least=0),
        )

    def is_valid(self) -> Array:
        return self.radius >= 0

    def _group_sums(self, x: Array) -> Array:
        return jax.ops.segment_sum(x.ravel(), self.groups.ravel(), self.group_count)

    def _group_peaks(self, x: Array) -> Array:
        return jax.ops.segment_max(jnp.abs(x).ravel(), self.groups.ravel(), self.group_count)

    def _signs(self, g: Array, group: Array) -> Array:
        return jnp.where(self.groups == group.astype(jnp.int32), -jnp.sign(g), 0).astype(jnp.int8)

    def best_atom(self, g: Array) -> Array:
        return self._signs(g, jnp.argmax(self._group_sums(jnp.abs(g))))

    def next_atoms(self, g: Array, count: int) -> Array:
        groups = largest(self._group_sums(jnp.abs(g)), min(count, self.group_count))
        return jax.vmap(self._signs, (None, 0))(g, groups)

    def expand(self, atom: Array) -> Array:
        return self.radius * atom.astype(self.radius.dtype)

    def contains(self, x: Any) -> Array:
        x = as_point(x)
        return jnp.sum(self._group_peaks(x)) <= self.radius.astype(x.dtype) * (1 + slack(x))

    def project(self, x: Any) -> Array:
        x = as_point(x)
        radius = self.radius.astype(x.dtype)
        return projections.onto_l1_inf_ball(x, self.groups, self.group_count, radius)

    def diameter(self) -> Array:
        sizes = self._group_sums(jnp.ones(self.shape, self.radius.dtype))
        return 2 * self.radius * jnp.sqrt(jnp.max(sizes))
