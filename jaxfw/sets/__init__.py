"""Compact convex sets, each with a cheap linear minimisation oracle."""

from jaxfw.sets.balls import KSparse, L2Ball, LpBall
from jaxfw.sets.base import Set
from jaxfw.sets.birkhoff import Birkhoff
from jaxfw.sets.boxes import Box, CappedSimplex
from jaxfw.sets.enumerated import Ordered, Simplex
from jaxfw.sets.flows import Flows
from jaxfw.sets.free import Free
from jaxfw.sets.groups import GroupL1Ball, L1InfBall
from jaxfw.sets.hulls import ConvexHull
from jaxfw.sets.l1 import L1Ball, L1Penalty
from jaxfw.sets.polytopes import Polytope
from jaxfw.sets.spectral import NuclearBall, Spectraplex
from jaxfw.sets.stacks import repeat, stack

__all__ = [
    "Birkhoff",
    "Box",
    "CappedSimplex",
    "ConvexHull",
    "Flows",
    "Free",
    "GroupL1Ball",
    "KSparse",
    "L1Ball",
    "L1InfBall",
    "L1Penalty",
    "L2Ball",
    "LpBall",
    "NuclearBall",
    "Ordered",
    "Polytope",
    "Set",
    "Simplex",
    "Spectraplex",
    "repeat",
    "stack",
]
