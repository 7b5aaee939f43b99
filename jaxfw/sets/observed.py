"""A nuclear-norm ball, seen only at the observed entries of a matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfw._core import matmul, reductions, trees
from jaxfw._numerics.matrices.pattern import Pattern
from jaxfw.sets.abilities import Traits
from jaxfw.sets.base import Atom
from jaxfw.sets.factor_steps import Operator, Terms
from jaxfw.sets.spectral import Ball


class ObservedBall(Ball):
    """What the matrices of a nuclear-norm ball have at some entries. A point is (entries,).

    A point does not tell its matrix, so only atoms can show that it is in the set.
    """

    pattern: Pattern

    __module__ = "jaxfw.sets.spectral"  # As stored and exported data name it.
    traits = Traits(atoms_follow_set=True)

    @property
    def sides(self) -> tuple[int, ...]:
        return self.pattern.by_rows.count, self.pattern.by_columns.count

    def operator(self, g: Array, reused: bool = False) -> Operator:
        def product(slabs: Any) -> Callable[[Array], Array]:
            values = slabs.spread(g) if reused else g
            return lambda v: slabs.times(values, v.T).T

        return Operator(product(self.pattern.by_rows), product(self.pattern.by_columns))

    def whole(self, x: Array, terms: Terms) -> Operator:
        left = jnp.vstack([own * (self.radius * weights)[:, None] for (own, _), weights in terms])
        right = jnp.vstack([own for (_, own), _ in terms])
        return Operator(
            lambda v: matmul(matmul(v, right.T), left), lambda u: matmul(matmul(u, left.T), right)
        )

    def expand(self, atom: Atom) -> Array:
        return self.pattern.of_product(self.radius * atom[0][:, None], atom[1][:, None])

    def score(self, atom: Atom, g: Array) -> Array:
        return self.radius * trees.dot(atom[0], self.operator(g).times(atom[1]))

    def mix(self, atoms: Atom, weights: Array) -> Array:
        left = atoms[0].T * (self.radius * weights)[None]
        return self.pattern.of_product(left, atoms[1].T, reductions.past_last(weights != 0))
