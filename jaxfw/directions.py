"""Which way a Frank-Wolfe step goes: toward a vertex, away from one, or from one to another."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfw import trees
from jaxfw.active_set import Combination
from jaxfw.matrices import Axes
from jaxfw.problem import Problem
from jaxfw.sets.base import Atom, Set
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.trees import Node, Tree


class Move(Node):
    """The direction ``stretch·x + toward·atom + Σ amounts·(atoms in slots)``, up to ``limit``.

    The coefficients sum to zero. The first slot is the one that a full step empties.
    """

    atom: Atom
    toward: Array
    stretch: Array
    slots: tuple[Array, ...]
    amounts: tuple[Array, ...]
    slope: Array
    limit: Array

    def vector(self, domain: Set, x: Tree, active: Combination | None) -> Tree:
        vector = trees.scale(self.toward, domain.expand(self.atom))
        for slot, amount in zip(self.slots, self.amounts, strict=True):
            assert active is not None
            vector = trees.add_scaled(vector, amount, active.vertex(domain, slot))
        return trees.add_scaled(vector, self.stretch, x)

    def image(self, problem: Problem, x_image: Tree, vector: Tree) -> Tree:
        """The objective's image of the direction: a column an atom where atoms are axes."""
        if x_image is not None and isinstance(problem.domain, EnumeratedSet):
            axes = problem.domain.directions(jnp.stack([self.atom, *self.slots]))
            if isinstance(axes, Axes):
                lengths = axes.lengths * jnp.stack([self.toward, *self.amounts])
                columns = problem.objective.image_of_axes(Axes(axes.indices, lengths))
                return trees.add_scaled(columns, self.stretch, x_image)
        return problem.objective.image(vector)

    def update(self, domain: Set, active: Combination, size: Array) -> Combination:
        """Procedure VRU, with the ``else`` and the pairwise case that the papers leave out."""
        weights = active.weights * (1 + size * self.stretch)
        for slot, amount in zip(self.slots, self.amounts, strict=True):
            weights = weights.at[slot].add(size * amount)
        # A drop step leaves rounding error, which the printed test for zero would keep.
        dropped = (size >= self.limit) & (self.amounts[0] < 0)
        weights = weights.at[self.slots[0]].multiply(jnp.where(dropped, 0, 1).astype(size.dtype))
        active = active.replace(weights=weights).add(domain, self.atom, size * self.toward)
        return active.reweighted(active.weights)


class _Scores(Node):
    """The linearised objective at the oracle's atom, at x, and at the extreme active atoms."""

    best: Array
    at_x: Array
    worst: Array
    worst_slot: Array
    worst_weight: Array
    of_active: Array


def _score(domain: Set, g: Tree, point: Tree) -> Array:
    return trees.dot(g, point) + domain.penalty(point)


def _survey(domain: Set, active: Combination | None, g: Tree, atom: Atom) -> _Scores:
    assert active is not None
    scores = active.scores(domain, g)
    slot = lax.argmax(jnp.where(active.mask, scores, -jnp.inf), 0, jnp.int32)
    return _Scores(
        best=_score(domain, g, domain.expand(atom)),
        at_x=trees.dot(active.weights, scores),
        worst=scores[slot],
        worst_slot=slot,
        worst_weight=active.weights[slot],
        of_active=jnp.where(active.mask, scores, jnp.inf),
    )


class Direction(Node):
    """A rule that picks the move, from a gradient ``g`` and the oracle's ``atom`` for it."""

    needs_atoms: ClassVar[bool] = True

    def choose(self, domain: Set, x: Tree, active: Combination | None, g: Tree, atom: Atom) -> Move:
        raise NotImplementedError


def _toward(atom: Atom, slope: Array, slots: tuple[Array, ...] = ()) -> Move:
    one, zero = jnp.ones_like(slope), jnp.zeros_like(slope)
    return Move(atom, one, -one, slots, (zero,) * len(slots), slope, one)


class Toward(Direction):
    """``d = s − x``: Frank and Wolfe's own step."""

    needs_atoms = False

    def choose(self, domain: Set, x: Tree, active: Combination | None, g: Tree, atom: Atom) -> Move:
        vertex = domain.expand(atom)
        slope = trees.dot(g, trees.subtract(vertex, x))
        return _toward(atom, slope + domain.penalty(vertex) - domain.penalty(x))


class Away(Direction):
    """The steeper of ``s − x`` and ``x − u``: lines 7 to 11 of Goldfarb, Iyengar and Zhou."""

    def choose(self, domain: Set, x: Tree, active: Combination | None, g: Tree, atom: Atom) -> Move:
        s = _survey(domain, active, g, atom)
        toward = _toward(atom, s.best - s.at_x, (s.worst_slot,))
        one, limit = toward.limit, s.worst_weight / (1 - s.worst_weight)
        away = Move(atom, 0 * one, one, (s.worst_slot,), (-one,), s.at_x - s.worst, limit)
        return trees.where((away.slope < toward.slope) & (s.worst_weight < 1), away, toward)


class Pairwise(Direction):
    """``d = s − u``: weight goes from the worst active atom to the oracle's."""

    def choose(self, domain: Set, x: Tree, active: Combination | None, g: Tree, atom: Atom) -> Move:
        s = _survey(domain, active, g, atom)
        one = jnp.ones_like(s.best)
        return Move(atom, one, 0 * one, (s.worst_slot,), (-one,), s.best - s.worst, s.worst_weight)


class BlendedPairwise(Direction):
    """A pairwise step between active atoms, unless ``s − x`` is steeper. It adds few atoms."""

    def choose(self, domain: Set, x: Tree, active: Combination | None, g: Tree, atom: Atom) -> Move:
        s = _survey(domain, active, g, atom)
        slots = (s.worst_slot, lax.argmin(s.of_active, 0, jnp.int32))
        toward = _toward(atom, s.best - s.at_x, slots)
        one, slope = toward.limit, s.of_active[slots[1]] - s.worst
        local = Move(atom, 0 * one, 0 * one, slots, (-one, one), slope, s.worst_weight)
        return trees.where((local.slope <= toward.slope) & (local.slope < 0), local, toward)
