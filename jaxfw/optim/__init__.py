"""Train sparse networks with optax: the in-face method as a gradient transformation."""

from jaxfw.optim.constraints import l1_per_node
from jaxfw.optim.transformation import FrankWolfeState, frank_wolfe
from jaxfw.optim.weights import keep_top, nonzero_share, sparse_init

__all__ = [
    "FrankWolfeState",
    "frank_wolfe",
    "keep_top",
    "l1_per_node",
    "nonzero_share",
    "sparse_init",
]
