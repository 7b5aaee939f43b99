"""Frank-Wolfe solvers for JAX: feasible, sparse answers with a certificate."""

from jaxfw import objectives, sets, step_sizes
from jaxfw.history import History
from jaxfw.methods import away_step, blended_pairwise, corrective, frank_wolfe, pairwise
from jaxfw.problem import Problem
from jaxfw.result import ConvergenceWarning, Result, Status
from jaxfw.solve import solve

__all__ = [
    "ConvergenceWarning",
    "History",
    "Problem",
    "Result",
    "Status",
    "away_step",
    "blended_pairwise",
    "corrective",
    "frank_wolfe",
    "objectives",
    "pairwise",
    "sets",
    "solve",
    "step_sizes",
]
