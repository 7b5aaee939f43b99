"""The flows that carry a demand through a network, with a block for each origin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import DType, Numbers, Scalar, control, inputs, memory, static, trees
from jaxfw._core.reductions import any_of, reduce_together
from jaxfw._core.scheduling import map_rows, scheduled
from jaxfw._numerics.label_correcting import tree_flows
from jaxfw._numerics.shortest_paths import Forest, Graph, along, at, path_costs, shortest_tree
from jaxfw.sets import flow_turns, networks
from jaxfw.sets.abilities import NewtonFaces, Traits, Turns
from jaxfw.sets.base import AtomicSet, as_point, slack
from jaxfw.sets.stacks import Blocks

_FEWEST_COPIES = 3  # Of x and of the trees, that a solve holds at once.
_WORK = 12  # Vectors as long as the links, that the search for one tree holds.
_ROUNDINGS = 3  # In the difference of two routes' costs.
_FREE = 100  # Roundings of the dearest link's cost. A route of 30 such links hides a cost this low.
_GENTLE_ROUNDS = 6  # Of making room. Later ones empty the links in the way, so that they end.
_SPLITTING_ROUNDS = 8  # Each carries a change in demand past one more junction of routes.


class OriginFlows(AtomicSet):
    """The flows from one origin, (links,). An atom is a tree: the link into each node."""

    graph: Graph
    is_open: Array  # (links,) whether this origin's routes may take it.
    origin: Array
    needs: Array  # (nodes,)
    first_tree: Array
    zones: int = static()  # Only so many first nodes need anything.

    traits = Traits(scatters=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.tails.shape

    def first_atom(self, dtype: DType) -> Array:
        return self.first_tree

    def shortest(self, g: Array, near: Array) -> tuple[Array, ...]:
        return shortest_tree(self.graph, jnp.where(self.is_open, g, jnp.inf), self.origin, near)

    def best_atom(self, g: Array) -> Array:
        return self._usable(*self.shortest(g, self.first_tree))[0]

    def _usable(self, tree: Array, labels: Array, savings: Array) -> tuple[Array, Array]:
        """Under costs that have no cheapest tree, a step must still stay in the set."""
        found = ~any_of(~jnp.isfinite(savings) | (~jnp.isfinite(labels) & self._is_reached))
        return jnp.where(found, tree, self.first_tree), found

    @property
    def _is_reached(self) -> Array:
        return self.first_tree < len(self.is_open)

    @property
    def _is_usable(self) -> Array:
        """Which links some route can take."""
        return self.is_open & at(self._is_reached.at[self.origin].set(True), self.graph.tails)

    def oracle(self, g: Array, near: Array | None = None) -> tuple[Array, Scalar]:
        tree, labels, savings = self.shortest(g, self.first_tree if near is None else near)
        tree, found = self._usable(tree, labels, savings)
        through = Forest.of(self.graph, tree).subtree_sums(self.needs)
        return tree, jnp.where(found, trees.dot(through, savings), jnp.inf)

    def on_tree(self, tree: Array, through: Array, others: Array | float = 0) -> Array:
        """Link flows: ``through`` (nodes,) on the tree's links, and ``others`` on the rest."""
        return jnp.where(self.graph.holds(tree), at(through, self.graph.heads), others)

    def expand(self, atom: Array) -> Array:
        return scheduled(
            lambda: tree_flows(self.graph, atom, self.needs[: self.zones]),
            lambda: self.on_tree(atom, Forest.of(self.graph, atom).subtree_sums(self.needs)),
        )

    def sent(self, flows: Array) -> Array:
        """What leaves each node, less what arrives."""
        return self.graph.total(flows, self.graph.tails) - self.graph.total(flows, self.graph.heads)

    def contains(self, x: Array) -> Array:
        total = jnp.sum(self.needs)
        balance = (self.sent(x) + self.needs).at[self.origin].add(-total)
        allowed = slack(x) * total
        signs = jnp.where(self._is_usable, x >= -allowed, jnp.abs(x) <= allowed)
        return jnp.all(signs) & jnp.all(jnp.abs(balance) <= allowed)

    def adapted(self, x: Array) -> Array:
        """Flows for this demand that split at each junction as those of ``x`` do."""
        graph, kept = self.graph, jnp.where(self._is_usable & (x > 0), x, 0)
        shares = jnp.nan_to_num(kept / at(graph.total(kept, graph.heads), graph.heads))
        tree = self.best_atom(1 - shares)
        forest, shares = Forest.of(graph, tree), jnp.where(graph.holds(tree), 0, shares)

        def split(_: Array, others: Array) -> Array:
            through = forest.subtree_sums(self.needs + self.sent(others))
            return shares * at(
                jnp.maximum(through + graph.total(others, graph.heads), 0), graph.heads
            )

        others = lax.fori_loop(0, _SPLITTING_ROUNDS, split, jnp.where(shares > 0, kept, 0))
        rough = self.on_tree(tree, forest.subtree_sums(self.needs + self.sent(others)), others)
        change = self._rerouted(rough, jnp.zeros_like(x), tree, forest)
        return jnp.where(self.contains(x), x, jnp.maximum(rough + change, 0))

    def detours(self, x: Array, g: Array, diagonal: Array, tree: Array, forest: Forest) -> tuple:
        """For each link with flow outside the tree, the slope and curvature along its cycle.

        The links into one node share the curvature of the one whose flow costs the most.
        """
        graph = self.graph
        is_detour = (x > 0) & ~graph.holds(tree)
        labels = forest.path_sums(along(g, tree))
        reduced = jnp.where(is_detour, g - graph.rise(labels), 0)
        # On a cycle that costs nothing, rounding alone would ask for a shift that drowns the rest.
        noise = _ROUNDINGS * trees.epsilon(x) * jnp.abs(at(labels, graph.heads))
        reduced = jnp.where(jnp.abs(reduced) > noise, reduced, 0)
        wasted = x * reduced
        most = (
            jnp.full(graph.nodes, -jnp.inf, x.dtype)
            .at[graph.heads]
            .max(jnp.where(is_detour, wasted, -jnp.inf), **trees.UNCHECKED)
        )
        main = graph.last_into(is_detour & (wasted >= at(most, graph.heads)))
        nodes = lax.iota(jnp.int32, graph.nodes)
        around = forest.distances(along(diagonal, tree), nodes, along(graph.tails, main, nodes))
        return reduced, diagonal + at(around, graph.heads)

    def face_geometry(self) -> NewtonFaces:
        return NewtonFaces(self._shift, self._feasible_change, _take_step)

    def _shift(self, x: Array, g: Array, diagonal: Array, atom: Array) -> tuple[Array, Array]:
        """Move flow from each detour to the cheapest tree, by Newton's step on that cycle alone.

        This is the flow shift of Dial's Algorithm B (2006), at all nodes at once. It returns the
        change in x, and the gap to the tree.
        """
        forest = Forest.of(self.graph, atom)
        reduced, curvature = self.detours(x, g, diagonal, atom, forest)
        cheapest, dearest = reduce_together(least=[jnp.where(x > 0, g, jnp.inf)], most=[g])
        is_free = cheapest <= _FREE * trees.epsilon(g) * dearest
        circling = control.when(is_free, lambda: self._there_and_back(x, atom), 0 * x)
        shifts = jnp.where(reduced > 0, jnp.minimum(reduced / curvature, x - circling), 0)
        change = self._rerouted(x - circling, shifts, atom, forest) - circling
        return change, trees.dot(x, reduced)

    def _there_and_back(self, x: Array, tree: Array) -> Array:
        """The flow that takes a link of the tree, and comes straight back.

        Where that costs nothing no shift removes it, and it would hide which links feed a node.
        """
        graph = self.graph
        is_back = (at(graph.parents(tree), graph.tails) == graph.heads) & (x > 0)
        back = graph.replace(heads=graph.tails).last_into(is_back)
        both = jnp.minimum(along(x, tree), along(x, back))
        is_chosen = at(back, graph.tails) == lax.iota(jnp.int32, len(x))
        return self.on_tree(tree, both, jnp.where(is_chosen, at(both, graph.tails), 0))

    def _feasible_change(self, x: Array, wanted: Array, atom: Array) -> Array:
        """A change in x that stays in the set. Off the tree it is ``wanted``, if it can be."""
        shifts = jnp.where(self.graph.holds(atom) | (x <= 0), 0, jnp.minimum(-wanted, x))
        return self._rerouted(x, shifts, atom, Forest.of(self.graph, atom))

    def _rerouted(self, x: Array, shifts: Array, tree: Array, forest: Forest) -> Array:
        """The change that takes ``shifts`` onto the tree, and more to keep flows above 0."""
        graph, own = self.graph, along(x, tree)
        others, eps = jnp.where(graph.holds(tree), 0, x), 4 * trees.epsilon(x)

        def make_room(shifts: Array, _: Array, rounds: Array) -> tuple:
            change = forest.subtree_sums(-self.sent(shifts))
            left = graph.total(others - shifts, graph.heads)
            noise = eps * (jnp.abs(own) + jnp.max(shifts))
            short = (own + change < -noise) & (left > 0)
            share = jnp.where(rounds < _GENTLE_ROUNDS, jnp.minimum(-(own + change) / left, 1), 1)
            share = at(jnp.where(short, share, 0), graph.heads)
            shifts = jnp.where(share < 1, shifts + share * (others - shifts), others)
            change = jnp.where((change < 0) & (own + change <= noise), -own, change)
            return shifts, change, rounds + 1, any_of(short)

        start = (shifts, jnp.zeros_like(own), jnp.int32(0))
        shifts, change, _ = control.repeat(make_room, *start, shared=True)
        return self.on_tree(tree, change, -shifts)


def _take_step(x: Array, direction: Array, size: Array) -> Array:
    return jnp.maximum(x + size * direction, 0)


class Flows(Blocks, AtomicSet):
    """The flows that carry ``demand`` through a network: (zones, links), a row for each origin.

    A point is non-negative and conserves flow. An atom is a tree of routes from each origin, and
    the oracle finds the shortest paths. So a gradient may have no cycle of negative cost, or the
    gap is infinite. One that is nowhere negative has none.

    Args:
        tails, heads: (links,) the nodes that each link leaves and enters. They count from 0, with
            the zones first, and cannot be traced.
        demand: (zones, zones), from each row's zone to each column's. Trips within a zone take no
            link.
        first_thru_node: no route passes through a node below this one.
        lengths: (links,) by which the default start takes the shortest routes. The default is 1.
            An infinite one closes its link.

    >>> import jaxfw as fw
    >>> flows = fw.sets.Flows([0, 0, 2], [1, 2, 1], [[0, 5], [0, 0]])
    >>> flows.lmo([[3, 1, 1], [3, 1, 1]]).tolist()
    [[0.0, 5.0, 5.0], [0.0, 0.0, 0.0]]
    """

    graph: Graph
    is_thru: Array  # (links,) whether routes may go on from its tail.
    demand: Array
    first_trees: Array
    is_closed: Array | None = None  # (links,)

    # It does not batch well, as each origin has its own tree to gather along, and its own rounds.
    traits = Traits(resumes_oracle=True, batches_well=False, scatters=True)

    def __init__(
        self,
        tails: Numbers,
        heads: Numbers,
        demand: Numbers,
        first_thru_node: int = 0,
        *,
        lengths: Numbers | None = None,
    ) -> None:
        shape = (
            np.shape(demand)
            if hasattr(demand, "shape")
            else inputs.as_numbers(demand, "demand").shape
        )
        inputs.require(
            len(shape) == 2 and shape[0] == shape[1] > 0,
            f"demand must be (zones, zones), not shape {shape}.",
        )
        network = networks.Network.checked(tails, heads, shape[0], first_thru_node)
        entries = network.zones * (len(network.tails) + network.nodes + network.zones)
        needed = (
            _FEWEST_COPIES * entries * inputs.float_dtype(getattr(demand, "dtype", None)).itemsize
        )
        inputs.require(
            needed <= memory.limit(),
            f"The flows of {network.zones:,} zones on {len(network.tails):,} links need "
            f"{needed / 1e9:,.1f} GB, of {memory.limit() / 1e9:,.1f} GB in all. Merge zones.",
        )
        trips = inputs.as_floats(
            demand.toarray() if hasattr(demand, "toarray") else demand, "demand"
        )
        lengths = network.checked_lengths(lengths)
        first_trees = network.shortest_trees(lengths)
        if (is_closed := np.isinf(lengths)).any():
            self._fill(is_closed=inputs.to_device(is_closed))
        if known := inputs.concrete(trips):
            network.check_demand(known[0], first_trees)
        graph = Graph(network.nodes + 1, *inputs.to_device((network.tails, network.heads)))
        is_thru, first_trees = inputs.to_device((network.is_thru, first_trees))
        self._fill(count=network.zones, graph=graph, demand=trips)
        self._fill(is_thru=is_thru, first_trees=first_trees)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, len(self.graph.tails)

    def is_valid(self) -> Array:
        is_reached = self.first_trees[:, : self.count] < self.shape[1]
        is_carried = is_reached | jnp.eye(self.count, dtype=bool) | (self.demand == 0)
        return jnp.all((self.demand >= 0) & is_carried)

    def block(self, index: Array) -> OriginFlows:
        graph, origin = self.graph, jnp.minimum(index, self.count - 1).astype(jnp.int32)
        demand, tree = trees.row((self.demand, self.first_trees), origin)
        needs = jnp.where(lax.iota(jnp.int32, self.count) == origin, 0, demand)
        needs = jnp.pad(needs, (0, graph.nodes - self.count))
        return OriginFlows(graph, self.open_links(origin), origin, needs, tree, self.count)

    def open_links(self, origin: Array) -> Array:
        """(links,) which of them an origin's routes may take."""
        is_open = (self.is_thru | (self.graph.tails == origin)) & (self.graph.heads != origin)
        return is_open if self.is_closed is None else is_open & ~self.is_closed

    def take_all(self, x: Array) -> Array:
        return x

    def joined(self, blocks: Array) -> Array:
        return blocks

    def first_atom(self, dtype: DType) -> Array:
        return self.first_trees

    def best_atom(self, g: Array) -> Array:
        return self.map_all(OriginFlows.best_atom, g)

    def oracle(self, g: Array, near: Array | None = None) -> tuple[Array, Scalar]:
        atoms, errors = self.map_all(OriginFlows.oracle, g, near)
        return atoms, jnp.sum(errors)

    def expand(self, atom: Array) -> Array:
        return self.map_all(OriginFlows.expand, atom)

    def contains(self, x: Numbers) -> Array:
        x = as_point(x)
        return jnp.all(trees.cast(self, x.dtype).map_all(OriginFlows.contains, x))

    def adapted(self, x: Array) -> Array:
        return self.map_all(OriginFlows.adapted, x)

    def face_geometry(self) -> NewtonFaces:
        def direction(*rows: Array) -> tuple[Array, Array]:
            changes, gaps = self.map_all(OriginFlows._shift, *rows)
            return changes, jnp.sum(gaps)

        feasible_change = functools.partial(self.map_all, OriginFlows._feasible_change)
        routines = (flow_turns.gap, flow_turns.take_turns)
        turns = Turns(*(functools.partial(own, self) for own in routines))
        return NewtonFaces(direction, feasible_change, _take_step, turns)

    def zone_costs(self, costs: Array) -> Array:
        """(zones, zones): the cost of the cheapest route, which is infinite where there is none."""

        def of_origin(block: OriginFlows) -> Array:
            tree = block.best_atom(lax.stop_gradient(costs))
            forest, own = Forest.of(self.graph, tree), along(costs, tree)
            sums = jax.linear_transpose(forest.carried, own)(own)[0]
            is_reached = jnp.isfinite(
                path_costs(self.graph, 0 * lax.stop_gradient(costs), block.origin, tree)
            )
            return jnp.where(is_reached, sums, jnp.inf)[: self.count]

        origins = lax.iota(jnp.int32, self.count)
        return map_rows(lambda i: of_origin(self.block(i)), origins, _WORK * trees.nbytes(costs))
