"""The optimal face of ``Flows``: the used links outside a tree lead, and the tree makes up."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfw._core import trees
from jaxfw._core.scheduling import map_rows
from jaxfw._derivatives import faces
from jaxfw._derivatives.faces import FaceMap, KKTPoint
from jaxfw._numerics.shortest_paths import Forest
from jaxfw.sets.flows import Flows, OriginFlows


def _basis(block: OriginFlows, x: Array, g: Array, rate: Array) -> tuple:
    """A tree of used links, the other used links, and the curvature of their cycles."""
    tree, labels, _ = block.shortest(g, block.first_tree)
    reduced, curvature = block.detours(x, g, 1 / rate, tree, Forest.of(block.graph, tree))
    used = x * curvature > reduced  # Not so where a Newton step would empty the link.
    detour = 2 * jnp.max(jnp.where(labels < jnp.inf, jnp.abs(labels), 0))
    tree = block.oracle(g + jnp.where(used, 0, jnp.where(detour > 0, detour, 1)), tree)[0]
    forest, free = Forest.of(block.graph, tree), used & ~block.graph.holds(tree)
    reduced, curvature = block.detours(jnp.where(free, x, 0), g, 1 / rate, tree, forest)
    # A trace of flow can be left behind a node that this tree reaches by a dearer way.
    free &= x * curvature > jnp.abs(reduced)
    return tree, forest, free, jnp.where(free, curvature - 1 / rate, 0)


@jax.jit
def _bases(domain: Flows, kkt: KKTPoint) -> tuple:
    return domain.map_all(_basis, kkt.x, kkt.gradient, kkt.rate)


@faces.face_map.register
def _of_flows(domain: Flows, kkt: KKTPoint) -> FaceMap:
    return Partial(_rerouted, kkt.x, domain.demand, *_bases(domain, kkt)[:3])


@faces.boundary_curvature.register
def _of_cycles(domain: Flows, kkt: KKTPoint) -> Array:
    return _bases(domain, kkt)[3]


@faces.has_many_answers.register
def _only_totals_are_unique(domain: Flows) -> bool:
    return True


def _rerouted(
    x: Array, demand: Array, bases: Array, forests: Forest, free: Array, domain: Flows, z: Array
) -> Array:
    extra = domain.replace(demand=domain.demand - demand)

    def change(index: Array, tree: Array, forest: Forest, moves: Array) -> Array:
        block = extra.block(index)
        return block.on_tree(tree, forest.carried(block.needs + block.sent(moves)), moves)

    origins = lax.iota(jnp.int32, domain.count)
    rows = (origins, bases, forests, jnp.where(free, z, 0))
    return x + map_rows(lambda own: change(*own), rows, trees.nbytes(rows) // domain.count)
