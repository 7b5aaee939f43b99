"""The method for constrained and free variables together."""

from typing import Any

from jaxfw import gradients, inputs
from jaxfw.face_steps import FaceSteps
from jaxfw.methods.assembly import require_problem
from jaxfw.objectives.base import Sum
from jaxfw.problem import Problem
from jaxfw.sets.products import factors_of
from jaxfw.solvers.base import Solver
from jaxfw.solvers.in_face import InFace


def in_face(
    problem: Problem,
    *,
    lipschitz: Any = None,
    batch_size: Any = None,
    face_steps: bool = True,
    face_direction: str = "away",
    free_norm: str = "l2",
    step_per_block: bool = True,
    output: str = "last",
) -> Solver:
    """FW-SD: a Frank-Wolfe step, steepest descent on free variables, and then a step in the face.

    This is Algorithm 1 of Grigas, Lobos and Vermeersch. It stores no atoms, and the objective need
    not be convex. With free variables ``result.gap`` is infinite, and the run stops on
    ``result.stationarity``, the paper's modified gap.

    Args:
        problem: its domain may have ``None`` or ``fw.sets.Free`` at the free leaves.
        lipschitz: L. A block steps by its gap over C̄ = 2L·diam², and a free variable by its
            gradient over 2L. By default L is learnt by backtracking.
        batch_size: rows of a finite sum, drawn afresh for each of the two gradients: an integer,
            or see ``fw.batch_sizes``. The default is ``Geometric()``, which ends at all rows.
        face_steps: take step 4, which keeps x on its face, and so keeps its zeros.
        face_direction: ``"away"`` from the face's worst vertex, or ``"toward"`` its best.
        free_norm: ``"l2"`` for gradient steps, or ``"l1"`` for the steepest coordinate alone.
        step_per_block: Subroutines 2 and 3, or else one step size for all blocks.
        output: the ``"last"`` iterate, or as in the paper one drawn at ``"random"`` from them all.

    >>> import jax.numpy as jnp, jaxfw as fw
    >>> loss = lambda p: jnp.sum((p["w"] - jnp.array([2.0, 0.5])) ** 2) + (p["b"] - 3) ** 2
    >>> problem = fw.Problem(loss, {"w": fw.sets.L1Ball(2, 1), "b": None})
    >>> x = fw.solve(fw.in_face(problem), x0={"w": [0, 0], "b": 0}).x
    >>> x["w"].round(3).tolist(), round(float(x["b"]), 3)
    ([1.0, 0.0], 3.0)
    """
    require_problem(problem, takes_free=True)
    rule = FaceSteps(face_steps, face_direction, free_norm, step_per_block)
    for factor in factors_of(problem.domain)[0]:
        rule.check(factor, f"problem's set {factor.kind}", "face_steps")
    inputs.require(
        output in ("last", "random"), f"output must be 'last' or 'random', not {output!r}."
    )
    if lipschitz is not None:
        lipschitz = inputs.as_scalar(lipschitz, "lipschitz", at_least=0, strict=True)
    gradient: Any = None
    if batch_size is not None or isinstance(problem.objective, Sum):
        problem, gradient = gradients.prepare(problem, gradients.Sampled(batch_size))
    return InFace(problem, None, rule, lipschitz, gradient, output == "random").checked()
