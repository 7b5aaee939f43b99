"""Starts with an active set for each block."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw import starts, trees
from jaxfw.blocks.partition import Partition, PerGroup
from jaxfw.sets.base import Set
from jaxfw.starts import Start
from jaxfw.trees import Tree


def _joined(domain: Set, blocks: PerGroup, dtype: Any) -> Start:
    partition = Partition(domain)
    x = partition.put(domain.zeros(dtype), partition.every(), [own.x for own in blocks])
    return Start(x, tuple(own.active for own in blocks))


def _cut(partition: Partition, old: Start) -> PerGroup:
    """Each block's own start. Atoms that were kept for other blocks than these are left behind."""
    counts = [group.count for group in partition.groups]
    fits = isinstance(old.active, tuple) and [len(own.weights) for own in old.active] == counts
    actives = old.active if fits else [None] * len(counts)
    return list(map(Start, partition.take(old.x, partition.every()), actives))


def at_point(domain: Set, x: Tree, dtype: Any, capacity: int | None) -> Start:
    if capacity is None:
        return starts.at_point(domain, x, dtype, None)
    partition = Partition(domain)
    every = partition.every()
    points = [None] * len(every) if x is None else partition.take(x, every)
    blocks = partition.map(lambda s, own: starts.at_point(s, own, dtype, capacity), every, points)
    return _joined(domain, blocks, dtype)


def warm(domain: Set, old: Start, dtype: Any, capacity: int | None) -> Start:
    """Each block carries on or starts cold by itself."""
    if trees.shapes(old.x) != jax.tree.map(lambda u: u.shape, domain.template(dtype)):
        return at_point(domain, None, dtype, capacity)
    partition = Partition(domain)
    if partition.count == 1 and not isinstance(old.active, tuple):
        old = old.replace(active=old.active and (trees.take(old.active, None),))
    blocks = partition.map(
        lambda s, own: starts.warm(s, own, dtype, capacity), partition.every(), _cut(partition, old)
    )
    start = _joined(domain, blocks, dtype)
    return start.replace(active=None) if capacity is None else start


def belongs_to(domain: Set, old: Start) -> Array:
    partition = Partition(domain)
    inside = partition.map(starts.belongs_to, partition.every(), _cut(partition, old))
    return jnp.all(jnp.concatenate(inside))
