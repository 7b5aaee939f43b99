"""Any set as a list of groups, each a stack of like blocks."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Tree, trees
from jaxfw.sets.base import Set
from jaxfw.sets.products import factors_of
from jaxfw.sets.stacks import Blocks

PerGroup = Sequence[Any]


class _Single(Blocks):
    """A set that is no product is one block."""

    whole: Set

    def block(self, index: Array) -> Set:
        return self.whole

    def take(self, x: Tree, index: Array) -> Tree:
        return x

    def put(self, x: Tree, indices: Array, blocks: Tree) -> Tree:
        return trees.where(indices[0] == 0, trees.take(blocks, 0), x)

    def joined(self, blocks: Tree) -> Tree:
        return trees.take(blocks, 0)


class Partition:
    """The blocks of a set, numbered group after group."""

    def __init__(self, domain: Set) -> None:
        sets, self._structure = factors_of(domain)
        finer = domain.finer_groups if isinstance(domain, Blocks) else ()
        self.shares_x = bool(finer)  # Whether each group reads and writes all of x.
        sets = list(finer or sets)
        self.groups = [own if isinstance(own, Blocks) else _Single(1, own) for own in sets]
        *self._firsts, self.count = itertools.accumulate((g.count for g in self.groups), initial=0)

    def split(self, x: Tree) -> PerGroup:
        return [x] * len(self.groups) if self.shares_x else self._structure.flatten_up_to(x)

    @property
    def smallest_even_step(self) -> int:
        """The fewest blocks that are the same share of every group."""
        return self.count // math.gcd(*(group.count for group in self.groups))

    def strata(self, size: int) -> list[tuple[int, int]]:
        """How many of how many blocks each draw of a step takes.

        After a draw among all, every group needs room for all B. Even draws spare that.
        """
        if not self.shares_x or size % self.smallest_even_step:
            return [(size, self.count)]
        return [(size * group.count // self.count, group.count) for group in self.groups]

    def every(self) -> PerGroup:
        """The indices of all blocks, within their groups."""
        return [lax.iota(jnp.int32, group.count) for group in self.groups]

    def locate(self, chosen: Array) -> PerGroup:
        """Distinct block numbers as indices within the groups. ``count`` stands for no block."""
        if len(self.groups) == 1:
            return [chosen]

        def within(group: Blocks, first: int) -> Array:
            own = jnp.where(chosen >= first, jnp.minimum(chosen - first, group.count), group.count)
            return own if len(own) <= group.count else -lax.top_k(-own, group.count)[0]

        return list(map(within, self.groups, self._firsts))

    def numbers(self, indices: PerGroup) -> Array:
        """The inverse of ``locate``, as one array."""
        triples = zip(self.groups, self._firsts, indices, strict=True)
        return jnp.concatenate([jnp.where(i < g.count, n + i, self.count) for g, n, i in triples])

    def map(self, function: Callable[..., Any], indices: PerGroup, *stacks: PerGroup) -> tuple:
        """``function(block's set, its row of each stack)`` for some blocks, by vmap."""
        return tuple(
            map(functools.partial(self.map_group, function), self.groups, indices, *stacks)
        )

    def map_group(
        self, function: Callable[..., Any], group: Blocks, own: Array, *rows: Tree
    ) -> Any:
        return jax.vmap(lambda i, *row: function(group.block(i), *row))(own, *rows)

    def map_all(self, function: Callable[..., Any], *stacks: PerGroup) -> tuple:
        """``map`` over every block. Like the next two, it leaves blocks on their own devices."""
        return tuple(
            g.map_all(function, *rows) for g, *rows in zip(self.groups, *stacks, strict=True)
        )

    def take_all(self, x: Tree) -> PerGroup:
        return tuple(g.take_all(part) for g, part in zip(self.groups, self.split(x), strict=True))

    def joined(self, blocks: PerGroup) -> Tree:
        if self.shares_x:
            return self.put(self.groups[0].zeros(trees.dtype_of(blocks)), self.every(), blocks)
        pairs = zip(self.groups, blocks, strict=True)
        return self._structure.unflatten([group.joined(own) for group, own in pairs])

    def take(self, x: Tree, indices: PerGroup) -> PerGroup:
        triples = zip(self.groups, self.split(x), indices, strict=True)
        return tuple(jax.vmap(group.take, (None, 0))(part, own) for group, part, own in triples)

    def put(self, x: Tree, indices: PerGroup, blocks: PerGroup) -> Tree:
        if self.shares_x:
            for group, own, stack in zip(self.groups, indices, blocks, strict=True):
                x = group.put(x, own, stack)
            return x
        rows = zip(self.groups, self.split(x), indices, blocks, strict=True)
        return self._structure.unflatten([group.put(*rest) for group, *rest in rows])


class InPlace(Partition):
    """For steps on ``every()`` block, which then need no gather, and stay on their own devices."""

    def map_group(
        self, function: Callable[..., Any], group: Blocks, own: Array, *rows: Tree
    ) -> Any:
        if not group.traits.batches_well:  # The caller says whether such blocks take turns.
            return super().map_group(function, group, own, *rows)
        return group.map_all(function, *rows)

    def take(self, x: Tree, indices: PerGroup) -> PerGroup:
        return self.take_all(x)

    def put(self, x: Tree, indices: PerGroup, blocks: PerGroup) -> Tree:
        return super().put(x, indices, blocks) if self.shares_x else self.joined(blocks)


def by_group(values: Array, indices: PerGroup) -> PerGroup:
    """One value for each chosen block, cut into the groups."""
    return cut(values, list(map(len, indices)))


def cut(values: Array, lengths: Sequence[int]) -> list[Array]:
    ends = itertools.accumulate(lengths)
    return [values[end - length : end] for end, length in zip(ends, lengths, strict=True)]
