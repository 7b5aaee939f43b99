"""The iterate as a convex combination of atoms, in arrays of a fixed size."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import DType, Node, Tree, control, reductions, static, trees
from jaxfw._core.subclasses import has_outgrown
from jaxfw._numerics.matrices import Axes, Directions
from jaxfw.sets.base import Atom, Set, first_point, known_to_contain
from jaxfw.sets.enumerated import EnumeratedSet

_CANCELLING = 4  # Terms that are so much larger than their sum leave it too few digits.
_ROUNDINGS = 8  # By which x may part from the sum of its atoms.


class NewAtoms(NamedTuple):
    """How many atoms a round adds: ``target``, or more as the support grows, up to ``limit``."""

    target: int
    limit: int


class WorkingSet(Node):
    """The k slots that a corrective round may move weight between."""

    slots: Array
    weights: Array
    used: Array  # Only so many of them, at the front.
    left_out: Array  # The number of active atoms that did not fit.
    scores: Array  # Measured from their mean under the weights.
    directions: Directions


class ConvexCombination(Node):
    """Weights that sum to 1, one for each slot. A slot is active when its weight is positive."""

    weights: Array

    @classmethod
    def starting_at(cls, domain: Set, x: Tree, dtype: DType, capacity: int) -> tuple[Tree, Self]:
        """A start at ``x``, or at the set's first atom if that is None, and its combination."""
        raise NotImplementedError

    @classmethod
    def surviving_weights(cls, domain: Set, old: object) -> Array | None:
        """The weights of ``old``'s atoms that are points of the set. None for another kind."""
        raise NotImplementedError

    def carried_over(self, domain: Set, weights: Array, capacity: int | None) -> Self:
        """The combination in a new run, with the weights that survived."""
        return self.reweighted(weights)

    def caratheodory(self, domain: Set) -> Self:
        """The same point with one atom fewer, where that is possible and saves room."""
        return self

    @property
    def mask(self) -> Array:
        return self.weights > 0

    def reweighted(self, weights: Array) -> Self:
        """Take new weights, less the drift of their sum."""
        weights = jnp.maximum(weights, 0)
        return self.replace(weights=weights / jnp.sum(weights))

    @property
    def count(self) -> Array:
        """The number of active slots."""
        return jnp.sum(self.mask, dtype=jnp.int32)

    def with_weights(self, slots: Array, weights: Array) -> Self:
        return self.replace(weights=self.weights.at[slots].set(weights, **trees.UNCHECKED))

    def point(self, domain: Set) -> Tree:
        """The iterate. Built from the weights, it is exactly zero where all its atoms are."""
        raise NotImplementedError

    def point_after(self, domain: Set, x: Tree, working: WorkingSet, change: Array) -> Tree:
        """``point``, if these weights are those of ``x`` after a change on the working set.

        It adds that change to x. Rebuilt from far larger atoms, x would lose its digits.
        """
        raise NotImplementedError

    def vertex(self, domain: Set, slot: Array) -> Tree:
        raise NotImplementedError

    def scores(self, domain: Set, g: Tree) -> Array:
        """``⟨g, atom⟩`` for each slot, plus the atom's penalty."""
        raise NotImplementedError

    def add(self, domain: Set, atom: Atom, weight: Array) -> Self:
        """Put more weight on an atom, which need not be held yet."""
        raise NotImplementedError

    def working_set(
        self, domain: Set, x: Tree, g: Tree, best: Atom, size: int, new_atoms: NewAtoms
    ) -> tuple[Self, WorkingSet]:
        """The active atoms, the best atom for ``g``, and the next best."""
        raise NotImplementedError


class VertexWeights(ConvexCombination):
    """A weight for every atom of an enumerated set. Slot i is atom i, so nothing overflows."""

    @classmethod
    def starting_at(cls, domain: Any, x: Tree, dtype: DType, capacity: int) -> tuple[Tree, Self]:
        if x is None:
            atoms = jnp.arange(domain.atom_count, dtype=jnp.int32)
            active = cls((atoms == domain.first_atom(dtype)).astype(dtype))
            return active.point(domain), active
        weights = domain.decompose(x)
        active = cls(weights).reweighted(weights)
        return domain.tidied(x, active.weights), active

    @classmethod
    def surviving_weights(cls, domain: Any, old: object) -> Array | None:
        if isinstance(old, VertexWeights) and len(old.weights) == domain.atom_count:
            return old.weights
        return None

    def moved_to(self, domain: Any, x: Array) -> Self:
        return self.reweighted(domain.decompose(x))

    def point(self, domain: Any) -> Array:
        return domain.combine(self.weights)

    def point_after(self, domain: Any, x: Array, working: WorkingSet, change: Array) -> Array:
        if isinstance(working.directions, Axes):  # Each entry has a weight of its own.
            return self.point(domain)
        return domain.tidied(x + trees.weighted_sum(change, working.directions), self.weights)

    def vertex(self, domain: Any, slot: Array) -> Array:
        return domain.expand(slot)

    def scores(self, domain: Any, g: Array) -> Array:
        return domain.scores(g)

    def add(self, domain: Any, atom: Array, weight: Array) -> Self:
        return self.replace(weights=self.weights.at[atom].add(weight))

    def working_set(
        self, domain: Any, x: Array, g: Array, best: Array, size: int, new_atoms: NewAtoms
    ) -> tuple[Self, WorkingSet]:
        scores = domain.scores(g)
        level, count, worst = reductions.reduce_together(
            sums=[self.weights * scores, self.mask.astype(jnp.int32)],
            most=[jnp.where(self.mask, scores, -jnp.inf)],
        )
        excess = (scores - level) / jnp.maximum(worst - scores[best], jnp.finfo(g.dtype).tiny)
        # First the pair that makes sure of progress, then the active atoms, then the best others.
        # If the active atoms do not all fit, those nearest to balance are left out of this round.
        others = -excess
        if not domain.traits.has_axis_vertices and domain.offers("scaled_step"):
            others = jnp.where(_enter_at_once(domain, x, g), 1.5 - excess / 4, others)
        rank = jnp.where(self.mask, jnp.where(scores >= worst, 4, 2 + jnp.abs(excess)), others)
        slots = reductions.largest(
            jnp.where(jnp.arange(len(rank), dtype=best.dtype) == best, 5, rank), size
        )
        weights, scores = (
            u.at[slots].get(**trees.UNCHECKED) for u in (self.weights, scores - level)
        )
        flags = (weights > 0, (weights == 0) & (scores < 0))
        held, violators = reductions.reduce_together([flag.astype(jnp.int32) for flag in flags])
        wanted = jnp.clip(violators, 1, jnp.maximum(new_atoms.target, 2 * held))
        # The work goes by blocks of 32, so the atoms that fill the last block cost nothing.
        used = jnp.minimum(32 * control.ceil_div(held + wanted, 32), held + new_atoms.limit)
        used = jnp.minimum(used, size)
        return self, WorkingSet(
            slots, weights, used, count - held, scores, domain.directions(slots)
        )


def _enter_at_once(domain: Any, x: Array, g: Array) -> Array:
    """Which atoms a short projected step gives weight. Those that score best are near copies."""
    size, steepest = jnp.max(jnp.abs(x)), jnp.max(jnp.abs(g))
    metric = jnp.full_like(x, jnp.where(size * steepest > 0, steepest / size, 1))
    return domain.decompose(domain.scaled_step(x, g, metric)) > 0


class ActiveSet(ConvexCombination):
    """``capacity`` atoms, and after them one dense point: the remainder.

    The remainder holds a start that is no vertex. When the slots are full it also takes in the
    lightest atom, so an overflow never moves x.

    Attributes:
        weights: (capacity + 1,), the remainder's last.
        atoms: a stack of ``capacity`` atoms. Those without weight mean nothing.
        remainder: a point of the set.
        overflowed: whether the remainder has had to take an atom.
        kind: the name of the set that the atoms are of.
    """

    atoms: Atom
    remainder: Tree
    overflowed: Array
    kind: str = static()

    @classmethod
    def starting_at(cls, domain: Set, x: Tree, dtype: DType, capacity: int) -> tuple[Tree, Self]:
        atom = domain.first_atom(dtype)
        remainder = domain.expand(atom) if x is None else x
        weights = jnp.zeros(capacity + 1, trees.dtype_of(remainder))
        atoms = jax.tree.map(lambda u: jnp.broadcast_to(u, (capacity, *u.shape)), atom)
        weights = weights.at[0 if x is None else capacity].set(1)
        active = cls(weights, atoms, remainder, jnp.bool_(False), domain.kind)
        return active.point(domain), active

    @classmethod
    def surviving_weights(cls, domain: Set, old: object) -> Array | None:
        if not isinstance(old, ActiveSet) or old.kind != domain.kind:
            return None
        if domain.traits.atoms_follow_set:
            kept = jnp.append(old.mask[:-1], known_to_contain(domain, old.remainder))
        else:
            kept = jax.vmap(lambda point: known_to_contain(domain, point))(old.vertices(domain))
        return jnp.where(kept, old.weights, 0)

    def carried_over(self, domain: Set, weights: Array, capacity: int | None) -> Self:
        remainder = trees.where(weights[-1] > 0, self.remainder, first_point(domain, weights.dtype))
        active = self.reweighted(weights).replace(remainder=remainder, overflowed=jnp.bool_(False))
        return active if capacity is None else active.resized(domain, capacity)

    @property
    def capacity(self) -> int:
        return len(self.weights) - 1

    def vertices(self, domain: Set) -> Tree:
        """Every slot as a point, (capacity + 1, ...)."""
        expanded = jax.vmap(domain.expand)(self.atoms)
        return jax.tree.map(lambda u, v: jnp.concatenate([u, v[None]]), expanded, self.remainder)

    def point(self, domain: Set) -> Tree:
        held = domain.mix(self.atoms, self.weights[:-1])
        return trees.add_scaled(held, self.weights[-1], self.remainder)

    def point_after(self, domain: Set, x: Tree, working: WorkingSet, change: Array) -> Tree:
        weights, noise = self.weights[working.slots], _ROUNDINGS * trees.epsilon(change)

        def of_leaf(rebuilt: Array, old: Array, offsets: Array) -> Array:
            """Only where atoms cancel. Elsewhere the sum is as exact, and keeps to their bounds."""
            terms = trees.weighted_sum(weights, jnp.abs(offsets + old[None]))
            moved = old + trees.weighted_sum(change, offsets)
            moved = jnp.clip(moved, rebuilt - noise * terms, rebuilt + noise * terms)
            return jnp.where(terms > _CANCELLING * jnp.abs(rebuilt), moved, rebuilt)

        return jax.tree.map(of_leaf, self.point(domain), x, working.directions)

    def vertex(self, domain: Set, slot: Array) -> Tree:
        atom = trees.take(self.atoms, jnp.minimum(slot, self.capacity - 1))
        return trees.where(slot == self.capacity, self.remainder, domain.expand(atom))

    def scores(self, domain: Set, g: Tree) -> Array:
        held = jax.vmap(domain.score, (0, None))(self.atoms, g)
        return jnp.append(held, trees.dot(g, self.remainder) + domain.penalty(self.remainder))

    def _find_or_store(
        self, domain: Set, atom: Atom, taken: Array, wanted: Array, may_evict: Array
    ) -> tuple[Self, Array, Array]:
        """Find ``atom`` among the ``taken`` slots, or else store it. Say where, and if at all."""
        matches = taken[:-1] & jax.vmap(domain.same_atom, (0, None))(self.atoms, atom)
        found = jnp.any(matches)
        lightest = jnp.argmin(jnp.where(taken[:-1], self.weights[:-1], -1))
        stores = wanted & ~found & (~taken[lightest] | may_evict)
        evicted = jnp.where(stores, self.weights[lightest], 0)
        pooled = self.weights[-1] + evicted
        share = evicted / jnp.where(pooled > 0, pooled, 1)
        old = trees.take(self.atoms, lightest)
        stored = trees.where(stores, atom, old)
        updated = self.replace(
            weights=self.weights.at[lightest].add(-evicted).at[-1].set(pooled),
            atoms=jax.tree.map(lambda u, v: u.at[lightest].set(v), self.atoms, stored),
            remainder=trees.add_scaled(
                trees.scale(1 - share, self.remainder), share, domain.expand(old)
            ),
            overflowed=self.overflowed | (evicted > 0),
        )
        return updated, jnp.where(found, jnp.argmax(matches), lightest), found | stores

    def add(self, domain: Set, atom: Atom, weight: Array) -> Self:
        updated, slot, _ = self._find_or_store(domain, atom, self.mask, weight > 0, jnp.bool_(True))
        return updated.replace(weights=updated.weights.at[slot].add(weight))

    def working_set(
        self, domain: Set, x: Tree, g: Tree, best: Atom, size: int, new_atoms: NewAtoms
    ) -> tuple[Self, WorkingSet]:
        candidates = jax.tree.map(lambda u: u[None], best)
        wanted = min(new_atoms.target, size)
        takes_more = wanted > 1 and not has_outgrown(domain, "next_atoms")
        if takes_more and (others := domain.next_atoms(g, wanted - 1)) is not None:
            candidates = jax.tree.map(lambda *u: jnp.concatenate(u), candidates, others)

        def admit(carry: tuple[Self, Array, Array], atom: Atom) -> tuple[tuple, None]:
            active, taken, is_best = carry
            active, slot, has_slot = active._find_or_store(
                domain, atom, taken, jnp.bool_(True), is_best
            )
            return (active, taken.at[slot].max(has_slot), jnp.bool_(False)), None

        (active, taken, _), _ = lax.scan(admit, (self, self.mask, jnp.bool_(True)), candidates)
        usable = taken | active.mask
        slots = reductions.largest(usable, len(usable))
        # Measured from x, the atoms of a set far from the origin keep their digits.
        vertices = trees.take(active.vertices(domain), slots)
        offsets = trees.subtract(vertices, jax.tree.map(lambda u: u[None], x))
        scores = jax.vmap(lambda d, v: trees.dot(g, d) + domain.penalty(v))(offsets, vertices)
        scores -= trees.dot(active.weights[slots], scores)
        used = jnp.sum(usable, dtype=jnp.int32)
        return active, WorkingSet(slots, active.weights[slots], used, jnp.int32(0), scores, offsets)

    def resized(self, domain: Set, capacity: int) -> Self:
        """The same point in another number of slots. The lightest atoms join the remainder."""
        if capacity >= self.capacity:
            extra = capacity - self.capacity
            atoms = jax.tree.map(
                lambda u: jnp.pad(u, [(0, extra)] + [(0, 0)] * (u.ndim - 1), "edge"), self.atoms
            )
            weights = jnp.concatenate([jnp.pad(self.weights[:-1], (0, extra)), self.weights[-1:]])
            return self.replace(weights=weights, atoms=atoms)
        kept = reductions.largest(self.weights[:-1], capacity)
        rest = self.weights.at[kept].set(0)
        pooled = jnp.sum(rest)
        return self.replace(
            weights=jnp.append(self.weights[kept], pooled),
            atoms=trees.take(self.atoms, kept),
            remainder=trees.where(pooled > 0, self.reweighted(rest).point(domain), self.remainder),
        )

    def caratheodory(self, domain: Set) -> Self:
        """Drop one atom without moving x, if more are active than the dimension plus one.

        This is line 18 of Procedure VRU. A step adds one atom at most, so one a step is enough.
        """
        count = trees.size(self.remainder) + 2
        if count > len(self.weights):
            return self

        def drop_one(active: Self) -> Self:
            slots = jnp.argsort(~active.mask)[:count]
            weights, points = active.weights[slots], trees.take(active.vertices(domain), slots)
            rows = jnp.hstack([u.reshape(count, -1) for u in jax.tree.leaves(points)])
            # The last column of Q is orthogonal to the differences: an affine dependence.
            tail = jnp.linalg.qr(rows[1:] - rows[:1], mode="complete")[0][:, -1]
            change = jnp.append(-jnp.sum(tail), tail)
            change = jnp.where(
                trees.dot(change, jax.vmap(domain.penalty)(points)) > 0, -change, change
            )
            reach = jnp.where(change < 0, -weights / change, jnp.inf)
            moved = (weights + jnp.min(reach) * change).at[jnp.argmin(reach)].set(0)
            return active.reweighted(active.weights.at[slots].set(moved))

        return lax.cond(self.count >= count, drop_one, lambda active: active, self)


def representation(domain: Set) -> type[ConvexCombination]:
    """How a set's atoms are stored. Everything that depends on that asks here."""
    return VertexWeights if isinstance(domain, EnumeratedSet) else ActiveSet
