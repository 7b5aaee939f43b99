"""The steps of Grigas, Lobos and Vermeersch's FW-SD, for the solver and the optimiser alike.

Variables come as flat lists, with a set for each. A stack's blocks can have their own step sizes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import inputs, rays, trees
from jaxfw.rays import Ray
from jaxfw.sets.base import Set
from jaxfw.sets.free import Free
from jaxfw.trees import Node, Tree, static

Rays = list[Ray | None]


class FaceSteps(Node):
    face_direction: str | None = static()
    free_norm: str = static()
    step_per_block: bool = static()

    def __init__(
        self, in_face: bool, face_direction: str, free_norm: str, step_per_block: bool
    ) -> None:
        inputs.require(
            face_direction in rays.DIRECTIONS,
            f"face_direction must be one of {rays.DIRECTIONS}, not {face_direction!r}.",
        )
        inputs.require(
            free_norm in ("l2", "l1"), f"free_norm must be 'l2' or 'l1', not {free_norm!r}."
        )
        direction = face_direction if in_face else None
        self._fill(
            face_direction=direction, free_norm=free_norm, step_per_block=bool(step_per_block)
        )

    @staticmethod
    def knows_faces(domain: Set) -> bool:
        return isinstance(domain, Free) or rays.has_faces(domain)

    def check(self, domain: Set, name: str, switch: str) -> None:
        if isinstance(domain, Free):
            return
        inputs.require(
            domain.offers("diameter"), f"{name} has no diameter(), which sets its steps. Add one."
        )
        inputs.require(
            self.face_direction is None or self.knows_faces(domain),
            f"{name} does not know its faces, as l1 balls and boxes do. Pass {switch}=False.",
        )

    def find(
        self, sets: Sequence[Set], xs: Sequence[Tree], gs: Sequence[Tree], in_face: bool
    ) -> Rays:
        """Step 2 of Algorithm 1 up to its size, or else step 4b."""
        direction = self.face_direction if in_face else None
        return [
            None if isinstance(domain, Free) else rays.find(domain, x, g, direction)
            for domain, x, g in zip(sets, xs, gs, strict=True)
        ]

    def moved(
        self,
        sets: Sequence[Set],
        xs: Sequence[Tree],
        found: Rays,
        free_steps: Sequence[Tree],
        lipschitz: Array,
    ) -> list[Tree]:
        """Each block goes ``gain / C̄`` with C̄ = 2L·diam², and a free variable by its step / 2L.

        With a tuned L that can pass the limit, so unlike the paper's step 2 it is always cut off.
        """
        bound = [(s, ray) for s, ray in zip(sets, found, strict=True) if ray is not None]
        terms = [(ray.gain, rays.diameters(s) ** 2, ray.limit) for s, ray in bound]
        if bound and not self.step_per_block:
            gain, squared, limit = (_joined(column) for column in zip(*terms, strict=True))
            terms = [(jnp.sum(gain), jnp.sum(squared), jnp.min(limit))] * len(terms)
        shared = iter(terms)

        def move(domain: Set, x: Tree, ray: Ray | None, step: Tree) -> Tree:
            twice = 2 * jnp.asarray(lipschitz, trees.dtype_of(x))
            if ray is None:
                return x - step / twice
            gain, squared, limit = trees.cast(next(shared), twice.dtype)
            size = jnp.where(squared > 0, jnp.clip(gain / (twice * squared), 0, limit), 0)
            return ray.at(domain, x, jnp.broadcast_to(size, ray.gain.shape))

        return list(map(move, sets, xs, found, free_steps))

    def steepest(self, sets: Sequence[Set], gs: Sequence[Tree]) -> tuple[list[Tree], Any]:
        """Step 3: the free variables' direction times its dual norm, and that norm."""
        steps = [g if isinstance(s, Free) else None for s, g in zip(sets, gs, strict=True)]
        free, structure = jax.tree.flatten(steps)
        if not free:
            return steps, 0.0
        if self.free_norm == "l2":
            return steps, jnp.linalg.norm(_joined([trees.norm(g) for g in free]))
        peaks = _joined([jnp.max(jnp.abs(g)) for g in free])

        def greedy(leaf: int, g: Array) -> Array:
            best = jnp.arange(g.size).reshape(g.shape) == jnp.argmax(jnp.abs(g))
            return jnp.where(best & (jnp.argmax(peaks) == leaf), g, 0)

        greedy_steps = [greedy(leaf, g) for leaf, g in enumerate(free)]
        return jax.tree.unflatten(structure, greedy_steps), jnp.max(peaks)

    def modified_gap(self, sets: Sequence[Set], found: Rays, free_norm: Any) -> Array:
        """Definition 2.1 with C̄ = 2L·diam²: gap over diameter, plus the free part's norm."""
        bound = [
            (ray.gain, rays.diameters(s))
            for s, ray in zip(sets, found, strict=True)
            if ray is not None
        ]
        if not bound:
            return jnp.asarray(free_norm)
        gains, diameters = (_joined(column) for column in zip(*bound, strict=True))
        diameter = jnp.linalg.norm(diameters)
        relative = jnp.sum(jnp.maximum(gains, 0)) / jnp.where(diameter > 0, diameter, 1)
        return jnp.sum(_joined([relative, jnp.asarray(free_norm, relative.dtype)]))


def _joined(arrays: Sequence[Array]) -> Array:
    """One vector, in the widest dtype: a network's leaves need not share one."""
    return jnp.concatenate([jnp.ravel(u) for u in trees.cast(list(arrays), trees.dtype_of(arrays))])
