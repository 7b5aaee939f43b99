"""The cycles along which an origin's flow can shift, one link at a time as in ``cells``.

A cycle is a pair of segments between two nodes: one that has flow, and one on the shortest tree.
They are kept for a while, since a shift costs far less than a tree, and each changes the costs of
other origins' cycles. This follows Bar-Gera's TAPAS (2010), and finds the segments by the most-flow
search of Xie and Xie (2016), which needs no acyclic flows.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import control, trees
from jaxfw._core.cells import read_cell, write_cell
from jaxfw._core.scheduling import scheduled
from jaxfw._numerics.label_correcting import Stars, above
from jaxfw._numerics.shortest_paths import Graph

_HEADER = 3  # Entries before a cycle's links.
_OVERSHOOT = 0.5  # Of the slope, that a shift may leave with the other sign.
_MOST_TRIES, _LEAST_SHARE = 40, 0.25  # A shift that overshoots shrinks by at most this each time.
# In roundings of a cycle's costs: a slope that may be none, and one that is worth an inexact shift.
_TIE, _SURE = 2, 32
_ROUNDINGS = 4  # What is left of a flow after a shift is 0, if it is within so many.

Terms = Callable[[Array, Array], tuple[Array, Array]]  # A link and its total to its cost and slope.


class Traffic(NamedTuple):
    """What a shift changes."""

    x: Array  # (origins, links)
    totals: Array  # Like the next two, (links,).
    costs: Array
    curvatures: Array


class Cycles(NamedTuple):
    """For each: its origin, where its links start and end, and those, as ``~link`` to lose flow."""

    entries: Array
    used: Array

    @classmethod
    def empty(cls, graph: Graph, room: int) -> Self:
        return cls(jnp.zeros(max(room, 4 * _longest(graph)), jnp.int32), jnp.int32(0))

    def has_room(self, graph: Graph) -> Array:
        return self.used <= len(self.entries) - _longest(graph)

    def with_detours(
        self, graph: Graph, into: Stars, origin: Array, flows: Array, tree: Array, link: Array
    ) -> tuple["Cycles", Array, Array]:
        """Add a cycle for each link with flow outside the tree, from ``link`` on, while they fit.

        Returns the cycles, the origin's ``flows`` with any traces fed, and the link to go on from.
        """
        links = len(flows)

        def next_detour(flows: Array, link: Array) -> Array:
            def skips(link: Array) -> Array:
                is_held = read_cell(tree, read_cell(graph.heads, link)) == link
                return (link < links) & (is_held | ~(read_cell(flows, link) > 0))

            return lax.while_loop(skips, lambda link: link + 1, link)

        def add(cycles: Cycles, flows: Array, link: Array, marks: Array) -> tuple:
            cycles, flows, marks = cycles._with_cycle(graph, into, origin, flows, tree, link, marks)
            return cycles, flows, next_detour(flows, link + 1), marks

        def goes_on(cycles: Cycles, _: Array, link: Array, __: Array) -> Array:
            return (link < links) & cycles.has_room(graph)

        def find() -> tuple:
            marks = jnp.zeros(graph.nodes, jnp.int32)
            return control.loop(goes_on, add, self, flows, next_detour(flows, link), marks)[:3]

        return scheduled(find)

    def _with_cycle(
        self,
        graph: Graph,
        into: Stars,
        origin: Array,
        flows: Array,
        tree: Array,
        detour: Array,
        marks: Array,
    ) -> tuple["Cycles", Array, Array]:
        """Go back along the most flow, to the tree's path or to a node that was passed before.

        A node on that path is marked ``~start``. One that was passed has the place of its link.
        """
        links, start = len(flows), self.used + _HEADER
        head = read_cell(graph.heads, detour)

        def mark_path(marks: Array, node: Array, _: Array) -> tuple:
            marks, node = write_cell(marks, ~start, node), above(graph, tree, node)[1]
            return marks, node, read_cell(marks, node) != ~start

        def heavier(link: Array, best: Array, most: Array, flows: Array) -> tuple:
            flow = read_cell(flows, link)
            best, most = trees.where(flow > most, (link, flow), (best, most))
            return read_cell(into.following, link), best, most, flows

        def go_back(entries: Array, flows: Array, marks: Array, end: Array, way: tuple) -> tuple:
            node, _, link, flow = way
            entries, marks = write_cell(entries, ~link, end), write_cell(marks, end, node)
            flows, tail = write_cell(flows, flow, link), read_cell(graph.tails, link)
            first = (read_cell(into.first, tail), read_cell(tree, tail), 0 * flow, flows)
            _, link, most, flows = control.loop(lambda own, *_: own < links, heavier, *first)
            # Rounding can leave a trace of flow that nothing feeds. The tree then has to.
            way = (tail, read_cell(marks, tail), link, jnp.where(most > 0, most, flow))
            return entries, flows, marks, end + 1, way

        def is_open(*own: tuple) -> Array:
            _, mark, link, _ = own[4]
            return (mark < start) & (mark != ~start) & (link < links)

        def go_up(entries: Array, end: Array, node: Array) -> tuple:
            link, parent = above(graph, tree, node)
            return write_cell(entries, link, end), end + 1, parent

        marks = control.loop(lambda *own: own[2], mark_path, marks, head, jnp.bool_(True))[0]
        way = (head, jnp.int32(0), detour, read_cell(flows, detour))
        back = control.loop(is_open, go_back, self.entries, flows, marks, start, way)
        entries, flows, marks, end, (fork, mark, *_) = back
        lowest = jnp.where(mark == ~start, head, fork)
        entries, end, _ = control.loop(lambda *own: own[2] != fork, go_up, entries, end, lowest)
        first = jnp.where(mark == ~start, start, jnp.where(mark >= start, mark, end))
        for place, value in enumerate((origin, first, end)):
            entries = write_cell(entries, value, self.used + place)
        return Cycles(entries, end), flows, marks

    def swept(
        self, traffic: Traffic, terms: Terms, place: Array, least: Array
    ) -> tuple[Traffic, Array, Array]:
        """Shift along each cycle from ``place`` on whose gap is at least ``least``.

        A cycle's gap is the cost that it would save, were all its flow shifted at the present
        costs. It also returns the sum of those, and their number.
        """

        def visit(traffic: Traffic, place: Array, total: Array, count: Array) -> tuple:
            origin, first, end = (read_cell(self.entries, place + i) for i in range(_HEADER))
            cycle = _Cycle(self.entries, origin, first, end)
            slope, size, gap = cycle.newton_step(traffic)
            is_due = (size != 0) & (gap >= least)
            traffic = cycle.shifted(traffic, terms, slope, size, is_due)
            return traffic, end, total + gap, count + 1

        start = (traffic, place, jnp.zeros_like(least), jnp.int32(0))
        traffic, _, total, count = scheduled(
            lambda: control.loop(lambda *own: own[1] < self.used, visit, *start)
        )
        return traffic, total, count


def _longest(graph: Graph) -> int:
    return 2 * graph.nodes + _HEADER


class _Cycle(NamedTuple):
    entries: Array
    origin: Array
    first: Array
    end: Array

    def link(self, place: Array, change: Array) -> tuple[Array, Array]:
        """A link, and the change in its flow."""
        entry = read_cell(self.entries, place)
        return lax.max(entry, ~entry), jnp.where(entry < 0, -change, change)

    def newton_step(self, traffic: Traffic) -> tuple[Array, Array, Array]:
        """The slope, the shift, and the gap. A shift below 0 takes flow off the tree."""
        zero = jnp.zeros((), traffic.x.dtype)

        def add(place: Array, sums: tuple) -> tuple:
            slope, terms, curvature, forward, backward, largest = sums
            link, sign = self.link(place, zero + 1)
            cost, flow = read_cell(traffic.costs, link), read_cell(traffic.x, self.origin, link)
            return (
                slope + sign * cost,
                terms + cost,
                curvature + read_cell(traffic.curvatures, link),
                jnp.where((sign < 0) & (flow < forward), flow, forward),
                jnp.where((sign > 0) & (flow < backward), flow, backward),
                jnp.where(flow > largest, flow, largest),
            )

        start = (zero, zero, zero, zero + jnp.inf, zero + jnp.inf, zero)
        sums = lax.fori_loop(self.first, self.end, add, start)
        slope, terms, curvature, forward, backward, largest = sums
        limit, noise = jnp.where(slope > 0, backward, forward), trees.epsilon(zero) * terms
        wanted = jnp.where(jnp.abs(slope) > _TIE * noise, jnp.abs(slope) / curvature, 0)
        # In whole units of the largest flow's last digit, no sum rounds, and flow is conserved.
        rounded = (largest + wanted) - largest
        is_fine = (jnp.abs(rounded - wanted) > wanted / 4) & (jnp.abs(slope) > _SURE * noise)
        wanted = jnp.where(is_fine, wanted, rounded)
        # Flow that goes round in a circle is of no use, however little it costs.
        size = jnp.where((wanted < limit) & (backward < jnp.inf), wanted, limit)
        size = jnp.where(jnp.isfinite(size + slope), size, 0)
        gap = jnp.where(size > 0, jnp.abs(slope) * limit, 0)
        return slope, jnp.where(slope > 0, -size, size), gap

    def shifted(
        self, traffic: Traffic, terms: Terms, slope: Array, size: Array, is_due: Array
    ) -> Traffic:
        """After a shift of ``size``, or of less if that would overshoot far."""
        x, totals, costs, curvatures = traffic

        def attempt(costs: Array, curvatures: Array, size: Array, tries: Array, _: Array) -> tuple:
            def price(place: Array, own: tuple) -> tuple:
                costs, curvatures, rise = own
                link, change = self.link(place, size)
                cost, curvature = terms(link, lax.max(read_cell(totals, link) + change, zero))
                costs, curvatures = (
                    write_cell(costs, cost, link),
                    write_cell(curvatures, curvature, link),
                )
                return costs, curvatures, rise + change * cost

            costs, curvatures, rise = lax.fori_loop(
                self.first, self.end, price, (costs, curvatures, zero)
            )
            fall = -slope * size
            fails = ~(rise <= _OVERSHOOT * fall) & (tries < _MOST_TRIES)
            share = jnp.fmax(fall / (fall + rise), _LEAST_SHARE)
            return costs, curvatures, jnp.where(fails, share * size, size), tries + 1, fails

        def move(place: Array, flows: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, totals), (link, change) = flows, self.link(place, size)
            old = read_cell(x, self.origin, link)
            new = jnp.where(old + change > _ROUNDINGS * trees.epsilon(x) * old, old + change, 0)
            total = lax.max(read_cell(totals, link) + change, zero)
            return write_cell(x, new, self.origin, link), write_cell(totals, total, link)

        zero, start = jnp.zeros_like(size), (costs, curvatures, size, jnp.int32(0), is_due)
        costs, curvatures, size, tries, _ = control.loop(lambda *own: own[-1], attempt, *start)
        end = jnp.where(tries > 0, self.end, self.first)
        x, totals = lax.fori_loop(self.first, end, move, (x, totals))
        return Traffic(x, totals, costs, curvatures)
