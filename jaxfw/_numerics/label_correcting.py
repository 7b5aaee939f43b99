"""Shortest trees and their flows, one link at a time. On a CPU each routine is one kernel.

Trees are as in ``shortest_paths``, and loops as in ``cells``. A write that is not wanted goes to
the graph's last node, which has no links.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import control
from jaxfw._core.cells import read_cell, write_cell
from jaxfw._core.scheduling import scheduled
from jaxfw._numerics.shortest_paths import Graph

# A node's mark is one of these, or else the link of the old tree that it waits for.
_UNSEEN, _QUEUED, _SCANNED = map(np.int32, (-1, -2, -3))
_HASTY_SCANS = 8  # For each node. Road networks need under 3, and a plain queue bounds the rest.
_MARGIN = 1.001  # On the horizon, as costs that are summed in another order round differently.


class Stars(NamedTuple):
    """The links at each node, as linked lists that end in the number of links."""

    first: Array  # (nodes,)
    following: Array  # (links,)

    @classmethod
    def of(cls, nodes: int, ends: Array) -> Self:
        """``ends`` is (links,), the node at which each is listed."""

        def add(first: Array, following: Array, link: Array, later: Array) -> tuple:
            first = write_cell(first, link, read_cell(ends, link))
            following = write_cell(following, later, link)
            return first, following, link - 1, read_cell(first, read_cell(ends, link - 1))

        none = jnp.int32(len(ends))
        start = (jnp.full(nodes, none), jnp.full(len(ends), none), none - 1, none)
        return cls(*scheduled(lambda: control.loop(lambda *own: own[2] >= 0, add, *start)[:2]))


def above(graph: Graph, tree: Array, node: Array) -> tuple[Array, Array]:
    """The link into a node, and its parent."""
    link = read_cell(tree, node)
    return link, jnp.where(link < len(graph.tails), read_cell(graph.tails, link), graph.nodes - 1)


class Search(NamedTuple):
    """Pape's label-correcting method (1974), which visits the nodes in the order of an old tree.

    A node is not scanned before its old parent, so while costs change little it is scanned once.
    Nor is one scanned that lies beyond the horizon, which is the cost of the dearest destination.
    """

    graph: Graph
    out: Stars  # The open links out of each node.
    is_thru: Array  # (nodes,) whether a route may go on from it.

    def shortest(self, costs: Array, root: Array, needs: Array, near: Array) -> tuple[Array, Array]:
        """A tree with the cheapest paths to the destinations, and the costs of the first nodes.

        Args:
            costs: (links,), at least 0.
            root: where the paths start.
            needs: (zones,), for the first nodes. Those above 0 are the destinations.
            near: (nodes,) the old tree, which is kept beyond the horizon. Any open links into the
                right nodes will do.
        """
        nodes, links = self.graph.nodes, len(costs)
        zero, none = jnp.zeros((), costs.dtype), jnp.int32(0)

        def widen(arrays: tuple, back: Array, horizon: Array) -> tuple:
            arrays = self._scan_queue(costs, root, horizon, arrays, back)
            labels, marks, tree, queue = arrays
            horizon = lax.max(horizon, _farthest(labels, needs))
            marks, queue, back = _queue_the_rest(labels, marks, queue, horizon)
            return (labels, marks, tree, queue), back, horizon, back > 0

        def search() -> tuple[Array, Array]:
            labels = write_cell(jnp.full(nodes, jnp.inf, costs.dtype), zero, root)
            queue = write_cell(jnp.zeros(1 << nodes.bit_length(), jnp.int32), root, none)
            arrays = (labels, jnp.where(near < links, near, _UNSEEN), near, queue)
            horizon = _MARGIN * self._old_horizon(costs, needs, near)
            labels, _, tree, _ = control.repeat(widen, arrays, none + 1, horizon)[0]
            return write_cell(tree, none + links, none + nodes - 1), labels[: len(needs)]

        return scheduled(search)

    def _old_horizon(self, costs: Array, needs: Array, tree: Array) -> Array:
        """The cost of the dearest destination on a tree, or infinity if that is long to find."""
        graph, top, most = self.graph, self.graph.nodes - 1, self.graph.nodes // 2

        def climb(node: Array, cost: Array, trips: Array) -> tuple:
            link, node = above(graph, tree, node)
            return node, cost + jnp.where(node < top, read_cell(costs, link), 0), trips + 1

        def reach(zone: Array, dearest: Array, trips: Array) -> tuple:
            start = (jnp.where(read_cell(needs, zone) > 0, zone, top), zero, trips)
            _, cost, trips = control.loop(lambda u, _, n: (u < top) & (n < most), climb, *start)
            return zone + 1, lax.max(dearest, cost), trips

        zero, none = jnp.zeros((), costs.dtype), jnp.int32(0)
        _, dearest, trips = control.loop(
            lambda zone, _, n: (zone < len(needs)) & (n < most), reach, none, zero, none
        )
        return jnp.where(trips < most, dearest, jnp.inf)

    def _scan_queue(
        self, costs: Array, root: Array, horizon: Array, arrays: tuple, back: Array
    ) -> tuple:
        """``arrays`` are the labels, the marks, the tree, and a queue that ends before ``back``."""
        graph, out, links = self.graph, self.out, len(costs)
        top, last_slot = graph.nodes - 1, len(arrays[3]) - 1

        def next_node(arrays: tuple, front: Array) -> tuple:
            node = read_cell(arrays[3], front & last_slot)
            return node, read_cell(arrays[0], node)

        def next_link(labels: Array, marks: Array, link: Array) -> tuple:
            head = read_cell(graph.heads, link)
            return link, head, read_cell(labels, head), read_cell(marks, head)

        def scan(arrays: tuple, front: Array, back: Array, scans: Array, visited: tuple) -> tuple:
            def relax(arrays: tuple, front: Array, back: Array, relaxed: tuple) -> tuple:
                (labels, marks, tree, queue), (link, head, old, mark) = arrays, relaxed
                new, is_awaited = label + read_cell(costs, link), mark == link
                is_better = (new < old) | (is_awaited & (new == old))
                joins = is_awaited | (is_better & ((mark == _UNSEEN) | (mark == _SCANNED)))
                # A node that was scanned before goes first, so that its descendants are not.
                jumps = is_better & (mark == _SCANNED) & (scans < _HASTY_SCANS * graph.nodes)
                front, place = front - jumps.astype(jnp.int32), jnp.where(is_better, head, top)
                labels, tree = write_cell(labels, new, place), write_cell(tree, link, place)
                marks = write_cell(marks, _QUEUED, jnp.where(joins, head, top))
                queue = write_cell(queue, head, jnp.where(jumps, front, back) & last_slot)
                back += (joins & ~jumps).astype(jnp.int32)
                relaxed = next_link(labels, marks, read_cell(out.following, link))
                return (labels, marks, tree, queue), front, back, relaxed

            (labels, marks, tree, queue), (node, label) = arrays, visited
            is_near = label <= horizon
            marks = write_cell(marks, jnp.where(is_near, _SCANNED, _UNSEEN), node)
            goes_on = is_near & (read_cell(self.is_thru, node) | (node == root))
            first = next_link(labels, marks, jnp.where(goes_on, read_cell(out.first, node), links))
            start = ((labels, marks, tree, queue), front + 1, back, first)
            arrays, front, back, _ = control.loop(lambda *own: own[3][0] < links, relax, *start)
            return arrays, front, back, scans + 1, next_node(arrays, front)

        none = jnp.int32(0)
        start = (arrays, none, back, none, next_node(arrays, none))
        return control.loop(lambda _, front, back, *__: front < back, scan, *start)[0]


def _farthest(labels: Array, needs: Array) -> Array:
    def farther(zone: Array, most: Array) -> Array:
        return lax.max(most, jnp.where(read_cell(needs, zone) > 0, read_cell(labels, zone), 0))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(needs)), farther, jnp.zeros((), labels.dtype))


def _queue_the_rest(labels: Array, marks: Array, queue: Array, horizon: Array) -> tuple:
    """The nodes within the horizon that were passed over, or whose old parent never came."""
    top = len(labels) - 1
    is_due = (marks != _SCANNED) & (labels <= horizon) & (labels < jnp.inf)

    def add(node: Array, added: tuple[Array, Array]) -> tuple[Array, Array]:
        queue, back = added
        return write_cell(queue, node, back), back + read_cell(is_due, node).astype(jnp.int32)

    queue, back = lax.fori_loop(jnp.int32(0), jnp.int32(top), add, (queue, jnp.int32(0)))
    return jnp.where(is_due, _QUEUED, marks), queue, back


def tree_flows(graph: Graph, tree: Array, needs: Array) -> Array:
    """(links,) the flows along ``tree`` that bring each of the first nodes what it ``needs``.

    It visits only the nodes on the way to those: once to count their branches, and once to add up.
    """
    links, top = len(graph.tails), graph.nodes - 1

    def first_stop(zone: Array) -> Array:
        return jnp.where(read_cell(needs, zone) != 0, zone, top)

    def count_from(zone: Array, branches: Array) -> Array:
        def climb(branches: Array, node: Array, count: Array) -> tuple:
            branches = write_cell(branches, count + 1, node)
            node = jnp.where(count > 0, top, above(graph, tree, node)[1])
            return branches, node, read_cell(branches, node)

        start = (branches, first_stop(zone), read_cell(branches, zone))
        return control.loop(lambda _, node, __: node != top, climb, *start)[0]

    def add_from(zone: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        def at(branches: Array, flows: Array, node: Array, arriving: Array) -> tuple:
            total = read_cell(flows, read_cell(tree, node)) + arriving
            return branches, flows, node, read_cell(branches, node), total

        def climb(branches: Array, flows: Array, node: Array, count: Array, total: Array) -> tuple:
            link, parent = above(graph, tree, node)
            branches, flows = write_cell(branches, count - 1, node), write_cell(flows, total, link)
            return at(branches, flows, jnp.where(count == 1, parent, top), total)

        start = at(*sums, first_stop(zone), read_cell(needs, zone))
        return control.loop(lambda *own: own[2] != top, climb, *start)[:2]

    zones = jnp.int32(0), jnp.int32(len(needs))
    branches = lax.fori_loop(*zones, count_from, jnp.zeros(graph.nodes, jnp.int32))
    return lax.fori_loop(*zones, add_from, (branches, jnp.zeros(links + 1, needs.dtype)))[1][:-1]
