"""Steps along the line through x and a vertex, of the set or of the face that x is on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import trees
from jaxfw.sets.base import Set, slack
from jaxfw.sets.enumerated import L1Ball
from jaxfw.sets.stacks import Stack
from jaxfw.trees import Node, Tree

DIRECTIONS = ("away", "toward")


class Ray(Node):
    """For each block, a direction along which the linearised objective falls by ``gain``."""

    gain: Array
    limit: Array  # The longest step that stays in the set.

    def at(self, domain: Set, x: Tree, size: Array) -> Tree:
        raise NotImplementedError


def _block_of(domain: Set) -> Set:
    return domain.members if isinstance(domain, Stack) else domain


def has_faces(domain: Set) -> bool:
    return type(_block_of(domain)) is L1Ball or domain.offers("face_lmo")


def _each_block(
    domain: Set, function: Callable[..., Any], points: tuple, *rest: Any, out: bool = False
) -> Any:
    if isinstance(domain, Stack):
        return domain.map(function, points, *rest, out=domain.axis * out)
    return function(domain, *points, *rest)


def diameters(domain: Set) -> Array:
    return _each_block(domain, lambda block: block.diameter(), ())


def find(domain: Set, x: Tree, g: Tree, face_direction: str | None) -> Ray:
    """Each block's Frank-Wolfe direction, or one of ``DIRECTIONS`` within its face."""
    block = _block_of(domain)
    if isinstance(block, L1Ball) and type(block) is L1Ball:
        return _on_l1_balls(_Balls(domain), block.radius, x, g, face_direction)
    return _each_block(domain, functools.partial(_written, face_direction=face_direction), (x, g))


def _written(domain: Any, x: Tree, g: Tree, face_direction: str | None) -> Ray:
    if face_direction is None:
        vertex = domain.expand(domain.best_atom(g))
        direction = trees.subtract(vertex, x)
        gain = domain.penalty(x) - domain.penalty(vertex) - trees.dot(g, direction)
        return _Written(gain, jnp.ones_like(gain), direction)
    # Appendix C of the paper minimises for the away vertex too, which has to maximise.
    sign = -1 if face_direction == "away" else 1
    direction = trees.scale(sign, trees.subtract(domain.face_lmo(trees.scale(sign, g), x), x))
    return _Written(-trees.dot(g, direction), domain.longest_step(x, direction), direction)


class _Written(Ray):
    direction: Tree

    def at(self, domain: Set, x: Tree, size: Array) -> Tree:
        def step(block: Any, x: Tree, direction: Tree, size: Array) -> Tree:
            if block.offers("stepped"):
                return block.stepped(x, direction, size)
            return trees.add_scaled(x, size, direction)

        return _each_block(domain, step, (x,), self.direction, size, out=True)


class _AlongAxis(Ray):
    """``sign·(vertex − x)`` in l1 balls, where the vertex has ``height`` at ``index``."""

    sign: Array
    index: Array
    height: Array
    rescale: Array  # Takes the rounding of earlier steps out of the norm.
    empties: Array  # Whether a step to the limit makes the entry zero.

    def at(self, domain: Set, x: Array, size: Array) -> Array:
        balls, share = _Balls(domain), self.sign * size
        scaled = balls.each((1 - share) * self.rescale) * balls.matrix(x)
        emptied = balls.each(self.empties & (size >= self.limit))
        moved = jnp.where(emptied, 0, scaled + balls.each(share * self.height))
        return balls.point(jnp.where(balls.places == balls.each(self.index), moved, scaled))


class _Balls:
    """One ball or a stack as a matrix, with each ball's entries ``within`` one axis.

    Under vmap, a kernel whose nodes come last would be transposed, which costs more than the step.
    """

    def __init__(self, domain: Set) -> None:
        self.shape = domain.shape if isinstance(domain, Stack) else (1, *domain.shape)
        self.axis = domain.axis if isinstance(domain, Stack) else 0
        self.count, self.whole_shape = self.shape[self.axis], domain.shape
        self.within = 0 if self.axis == len(self.shape) - 1 else 1
        self.size = math.prod(self.shape) // self.count
        self.places = jnp.expand_dims(lax.iota(jnp.int32, self.size), 1 - self.within)

    def matrix(self, x: Array) -> Array:
        if self.within == 0:
            return x.reshape(self.size, self.count)
        return jnp.moveaxis(x.reshape(self.shape), self.axis, 0).reshape(self.count, self.size)

    def point(self, matrix: Array) -> Array:
        if self.within == 1:
            own = (*self.shape[: self.axis], *self.shape[self.axis + 1 :])
            matrix = jnp.moveaxis(matrix.reshape(self.count, *own), 0, self.axis)
        return matrix.reshape(self.whole_shape)

    def each(self, values: Array) -> Array:
        return jnp.expand_dims(values, self.within)


def _on_l1_balls(
    balls: _Balls, radius: Array, x: Array, g: Array, face_direction: str | None
) -> Ray:
    """Inside a ball the face is all of it. On the boundary it is the orthant of x's signs."""
    x, g, within = balls.matrix(x), balls.matrix(g), balls.within
    norm = jnp.sum(jnp.abs(x), within)
    sign = -1.0 if face_direction == "away" else 1.0
    on_face = (norm >= radius * (1 - slack(x))) & (face_direction is not None)
    scores = jnp.abs(g)
    if face_direction is not None:
        signed = jnp.where(x == 0, -jnp.inf, jnp.where(sign * x > 0, -g, g))
        scores = jnp.where(balls.each(on_face), signed, scores)
    # Two plain reductions are vectorised, and an argmax is not.
    best = scores == jnp.max(scores, within, keepdims=True)
    index = jnp.min(jnp.where(best, balls.places, balls.size - 1), within)
    slope, entry = (jnp.take_along_axis(u, balls.each(index), within).ravel() for u in (g, x))

    rescale = jnp.where((on_face | (norm > radius)) & (norm > 0), radius / norm, 1)
    height = radius * jnp.where(on_face, jnp.sign(entry), -sign * jnp.sign(slope))
    gain = sign * (rescale * jnp.sum(g * x, within) - slope * height)
    limit = jnp.ones_like(gain)
    if face_direction == "away":
        # The norm after a step γ is (1 + γ) rest + |own (1 + γ) − γ radius|.
        own = rescale * entry * jnp.sign(height)
        rest = jnp.maximum(rescale * norm - jnp.abs(own), 0)
        inside = (radius - rest + own) / (radius + rest - own)
        at_vertex = own >= radius * (1 - 4 * trees.epsilon(x))
        limit = jnp.where(at_vertex, jnp.inf, jnp.where(on_face, own / (radius - own), inside))
        gain = jnp.where(at_vertex, 0 * gain, gain)
    empties = on_face & (sign < 0)
    return _AlongAxis(gain, limit, jnp.full_like(gain, sign), index, height, rescale, empties)
