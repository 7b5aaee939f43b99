"""Compact convex sets, each with a cheap linear minimisation oracle."""

from jaxfw.sets.balls import L1InfBall, L2Ball
from jaxfw.sets.base import Set
from jaxfw.sets.boxes import Box, CappedSimplex
from jaxfw.sets.enumerated import L1Ball, L1Penalty, Ordered, Simplex
from jaxfw.sets.free import Free
from jaxfw.sets.polytopes import ConvexHull, Polytope
from jaxfw.sets.stacks import repeat, stack

__all__ = [
    "Box",
    "CappedSimplex",
    "ConvexHull",
    "Free",
    "L1Ball",
    "L1InfBall",
    "L1Penalty",
    "L2Ball",
    "Ordered",
    "Polytope",
    "Set",
    "Simplex",
    "repeat",
    "stack",
]
