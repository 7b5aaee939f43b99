"""The origins of ``Flows`` one after another, under link costs that all share and none below 0."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import control, reductions, trees
from jaxfw._core.cells import read_cell, write_cell
from jaxfw._core.scheduling import scheduled
from jaxfw._numerics.cycles import Cycles, Terms, Traffic
from jaxfw._numerics.label_correcting import Search, Stars, tree_flows
from jaxfw._numerics.shortest_paths import along
from jaxfw.sets.abilities import Visits

if TYPE_CHECKING:
    from jaxfw.sets.flows import Flows

# Links of cycles that are kept: for each entry of x, which does for a jammed network, and in all.
_KEPT_PER_ENTRY, _MOST_KEPT = 2, 1 << 20
# Sweeps over those end when they leave this share of the origins' gaps. New trees then gain more.
_MOST_SWEEPS, _REDUCTION = 24, 0.05
_NEGLIGIBLE = 0.5  # Of the mean gap of a cycle. Half the work goes to those with less.


def _as_kernel(routine: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: scheduled(lambda: routine(*given))


class _Router(NamedTuple):
    flows: "Flows"
    search: Search

    @classmethod
    def of(cls, flows: "Flows") -> "_Router":
        graph, is_closed = flows.graph, flows.is_closed
        tails = (
            graph.tails if is_closed is None else jnp.where(is_closed, graph.nodes - 1, graph.tails)
        )
        out = Stars.of(graph.nodes, tails)
        return cls(flows, Search(graph, out, along(flows.is_thru, out.first, False)))

    def needs(self, origin: Array) -> Array:
        demand = self.flows.demand
        return write_cell(read_cell(demand, origin), jnp.zeros((), demand.dtype), origin)

    def next_busy(self, x: Array, first: Array, last: Array) -> Array:
        """For each origin from ``first`` on, the next with any demand or flow, or else ``last``."""

        def add(places: Array, origin: Array, busy: Array) -> tuple:
            def has_flow() -> Array:  # A start can have some that goes round in a circle.
                return _total(jnp.abs(read_cell(x, origin))) != 0

            has_demand = _total(jnp.abs(self.needs(origin))) != 0
            busy = jnp.where(lax.cond(has_demand, lambda: has_demand, has_flow), origin, busy)
            return write_cell(places, busy, origin), origin - 1, busy

        places = jnp.full(self.flows.count + 1, last)
        return control.loop(lambda _, origin, __: origin >= first, add, places, last - 1, last)[0]

    def routes(self, origin: Array, costs: Array, near: Array) -> tuple[Array, ...]:
        """What each zone needs, which links are open, a shortest tree and the zones' costs."""
        flows, graph = self.flows, self.flows.graph
        needs, is_open = self.needs(origin), flows.open_links(origin)
        ends = along(jnp.where(is_open, graph.heads, -1), near, -1)
        near = jnp.where((near >= 0) & (ends == lax.iota(jnp.int32, graph.nodes)), near, len(costs))
        return needs, is_open, *self.search.shortest(costs, origin, needs, near)


@_as_kernel
def gap(flows: "Flows", x: Array, costs: Array, atoms: Array) -> Array:
    """The Frank-Wolfe gap, for which each origin's tree is found from its last one."""
    router, positive = _Router.of(flows), jnp.maximum(costs, 0)

    busy = router.next_busy(x, jnp.int32(0), jnp.int32(flows.count))

    def add(origin: Array, total: Array) -> tuple:
        needs, _, tree, _ = router.routes(origin, positive, read_cell(atoms, origin))
        terms = costs * (read_cell(x, origin) - tree_flows(flows.graph, tree, needs))
        own, size = reductions.reduce_together([terms, jnp.abs(terms)])
        return read_cell(busy, origin + 1), total + jnp.maximum(own, trees.epsilon(x) * size)

    start = (busy[0], jnp.zeros((), x.dtype))
    return control.loop(lambda origin, _: origin < flows.count, add, *start)[1]


@_as_kernel
def take_turns(
    flows: "Flows",
    visits: Visits,
    terms: Callable[..., tuple[Array, Array]],
    first: Array,
    count: int,
) -> Visits:
    """``count`` origins from ``first`` on each find their cycles, and shift along them.

    After the last, or when no more can be kept, all the cycles get some more sweeps.
    """
    graph, links, router = flows.graph, flows.shape[1], _Router.of(flows)
    into, last = Stars.of(graph.nodes, graph.heads), jnp.minimum(first + count, flows.count)
    busy = router.next_busy(visits.x, first, last)

    def turn(
        traffic: Traffic,
        atoms: Array,
        gaps: Array,
        cycles: Cycles,
        origin: Array,
        link: Array,
        found: Array,
    ) -> tuple:
        needs, is_open, tree, labels = router.routes(
            origin, traffic.costs, read_cell(atoms, origin)
        )
        own, place = read_cell(traffic.x, origin), cycles.used
        own = jnp.where(is_open & (own > 0), own, 0)
        least = jnp.where(needs > 0, needs * labels, 0)
        gap = jnp.maximum(_total(own * traffic.costs) - _total(least), 0)
        cycles, own, link = cycles.with_detours(graph, into, origin, own, tree, link)
        traffic = traffic._replace(x=write_cell(traffic.x, own, origin))
        atoms, gaps = write_cell(atoms, tree, origin), write_cell(gaps, gap, origin)
        origin, link = trees.where(link < links, (origin, link), (read_cell(busy, origin + 1), 0))
        is_over = (origin == last) | ~cycles.has_room(graph)
        traffic = _swept(cycles, traffic, terms, place, is_over, found + gap)
        used, found = trees.where(is_over, (0, 0), (cycles.used, found + gap))
        return traffic, atoms, gaps, cycles._replace(used=used), origin, link, found

    traffic = Traffic(visits.x, visits.totals, *terms(None, visits.totals))
    room, zero = min(_KEPT_PER_ENTRY * count * links, _MOST_KEPT), jnp.zeros((), visits.x.dtype)

    cycles = Cycles.empty(graph, room)
    origins = lax.iota(jnp.int32, flows.count)
    gaps = jnp.where((origins >= first) & (origins < last), 0, visits.gaps)
    start = (traffic, visits.atoms, gaps, cycles, read_cell(busy, first), 0 * first, zero)
    traffic, atoms, gaps, *_ = control.loop(lambda *own: own[4] < last, turn, *start)
    return Visits(traffic.x, traffic.totals, atoms, gaps)


def _total(values: Array) -> Array:
    """A lone sum of a long vector would keep the loop around it from being one kernel."""
    return reductions.reduce_together([values], most=[values])[0]


def _swept(
    cycles: Cycles, traffic: Traffic, terms: Terms, place: Array, is_over: Array, gap: Array
) -> Traffic:
    """One sweep over the cycles from ``place`` on, and if ``is_over`` some more over all."""

    def sweep(traffic: Traffic, place: Array, least: Array, sweeps: Array) -> tuple:
        traffic, left, count = cycles.swept(traffic, terms, place, least)
        goes_on = is_over & (sweeps < _MOST_SWEEPS) & ((sweeps == 0) | (left > _REDUCTION * gap))
        least = _NEGLIGIBLE * left / jnp.maximum(count, 1).astype(left.dtype)
        return traffic, 0 * place, least, sweeps + 1, goes_on

    return control.repeat(sweep, traffic, place, 0 * gap, jnp.int32(0))[0]
