"""A user's network on the host: its checks, and the routes that a solve starts from."""

import dataclasses
from typing import Self

import numpy as np

from jaxfw._core import Numbers, inputs, trees

_AT_ONCE = 1 << 20  # Distances that SciPy returns from a call. It holds 12 bytes for each.


@dataclasses.dataclass(frozen=True)
class Network:
    """Nodes are numbered without gaps, and the zones keep their numbers."""

    zones: int
    nodes: int
    tails: np.ndarray
    heads: np.ndarray
    is_thru: np.ndarray

    @classmethod
    def checked(cls, tails: Numbers, heads: Numbers, zones: int, first_thru_node: int) -> Self:
        starts, ends = _as_nodes(tails, "tails"), _as_nodes(heads, "heads")
        inputs.require(
            len(starts) == len(ends),
            f"tails has {len(starts)} entries and heads {len(ends)}. Give each one for every link.",
        )
        if getattr(first_thru_node, "shape", None) == () and not trees.is_traced(first_thru_node):
            first_thru_node = np.asarray(first_thru_node).item()
        first = inputs.as_count(first_thru_node, "first_thru_node", at_least=0)
        names = np.unique(np.r_[np.arange(zones), starts, ends])
        renamed = (np.searchsorted(names, u).astype(np.int32) for u in (starts, ends))
        return cls(zones, len(names), next(renamed), next(renamed), starts >= first)

    def checked_lengths(self, lengths: Numbers | None) -> np.ndarray:
        links = len(self.tails)
        inputs.require(not trees.is_traced(lengths), "lengths cannot be traced. Leave it out.")
        given = np.ones(links) if lengths is None else inputs.as_numbers(lengths, "lengths")
        own = np.asarray(inputs.shaped_as_vector(given, "lengths", links, "link"), np.float64)
        inputs.require(np.all(own >= 0), "lengths must be at least 0.")
        return own

    def shortest_trees(self, lengths: np.ndarray) -> np.ndarray:
        """(zones, nodes + 1): the link into each node, or the number of links for none."""
        from scipy import sparse

        links, size, is_open = len(self.tails), self.nodes + self.zones, lengths < np.inf
        # Routes begin at a copy of their zone, so that the zone itself can be a dead end.
        thru, first = (np.flatnonzero(is_open & u) for u in (self.is_thru, self.tails < self.zones))
        chosen = np.r_[thru, first]
        pairs = size * np.r_[self.tails[thru], self.nodes + self.tails[first]].astype(np.int64)
        pairs += self.heads[chosen]
        order = np.lexsort((lengths[chosen], pairs))
        pairs, shortest = np.unique(pairs[order], return_index=True)  # Of parallel links.
        chosen, ends = chosen[order[shortest]], np.divmod(pairs, size)
        if not len(chosen):
            return np.full((self.zones, self.nodes + 1), links, np.int32)
        ends = ends[0].astype(np.int32), ends[1].astype(np.int32)
        graph = sparse.csr_array((lengths[chosen] + np.finfo(float).tiny, ends), (size, size))
        tails, heads = ends[0], ends[1].astype(np.intp)
        found = np.full((self.zones, self.nodes + 1), links, np.int32)
        for zones in np.array_split(np.arange(self.zones), -(-self.zones * size // _AT_ONCE)):
            options = {"indices": self.nodes + zones, "return_predecessors": True}
            for zone, parents in zip(
                zones, sparse.csgraph.dijkstra(graph, **options)[1], strict=True
            ):
                held = np.flatnonzero(parents.take(heads) == tails)
                found[zone, heads.take(held)] = chosen.take(held)
        np.fill_diagonal(found, links)
        return found

    def check_demand(self, demand: np.ndarray, routes: np.ndarray) -> None:
        def refuse(wrong: np.ndarray, fault: str) -> None:
            if count := np.count_nonzero(wrong):
                origin, destination = np.unravel_index(np.argmax(wrong), wrong.shape)
                more = f" The same goes for {count - 1:,} more pairs." if count > 1 else ""
                raise ValueError(
                    f"demand from zone {origin} to zone {destination} (counting from 0) is "
                    f"{demand[origin, destination]:g}{fault}{more}"
                )

        refuse(demand < 0, ". Raise it to 0.")
        cut_off = (routes[:, : self.zones] == len(self.tails)) & ~np.eye(self.zones, dtype=bool)
        refuse(
            cut_off & (demand > 0),
            ", but no route leads there. Set it to 0, add links, or lower first_thru_node.",
        )


def _as_nodes(nodes: Numbers, name: str) -> np.ndarray:
    inputs.require(
        not trees.is_traced(nodes), f"{name} fixes shapes, so it cannot be traced. Close over it."
    )
    array = np.asarray(inputs.as_numbers(nodes, name))
    inputs.require(
        array.ndim == 1 and array.size,
        f"{name} must list a node for each link, not shape {array.shape}.",
    )
    wrong = np.flatnonzero(~((array >= 0) & (array < 2.0**62) & (array == np.round(array))))
    if len(wrong):
        raise ValueError(
            f"{name} of link {wrong[0]} is {array[wrong[0]]}. Number nodes 0, 1, 2, …."
        )
    return array.astype(np.int64)
