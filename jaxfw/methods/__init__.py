"""The named methods, each a preset of the solvers' parts, and the automatic choice."""

import jax

from jaxfw import trees
from jaxfw.blocks import sections
from jaxfw.blocks.partition import Partition
from jaxfw.face_steps import FaceSteps
from jaxfw.methods.assembly import require_problem
from jaxfw.methods.block import block_pairwise
from jaxfw.methods.deterministic import blended_pairwise, corrective
from jaxfw.methods.mixed import in_face
from jaxfw.methods.projected import accelerated_gradient
from jaxfw.objectives import Objective
from jaxfw.problem import Problem
from jaxfw.sets import Box, CappedSimplex, L2Ball
from jaxfw.sets.products import factors_of
from jaxfw.solvers.base import Solver
from jaxfw.trees import Tree

_FEW_ENTRIES = 64


def automatic(problem: Problem) -> Solver:
    """The method that ``solve`` uses when it is given none."""
    require_problem(problem, takes_free=True)
    domain, point = problem.domain, problem.domain.template(problem.dtype)
    if domain.has_free:
        return in_face(problem, face_steps=all(map(FaceSteps.knows_faces, factors_of(domain)[0])))
    if sections.is_coupled(problem):
        return block_pairwise(problem, order="gap", active_set=not domain.offers("face_lmo"))
    if domain.has_prox:
        return accelerated_gradient(problem)
    # On these sets an answer can take about an atom for each entry, and a projection is cheap.
    many_atoms = isinstance(domain, Box | CappedSimplex | L2Ball) or Partition(domain).count > 1
    if many_atoms and trees.size(point) > _FEW_ENTRIES:
        return (
            accelerated_gradient(problem) if domain.offers("project") else block_pairwise(problem)
        )
    if problem.objective.dimension is None:
        try:
            _second_derivative.eval_shape(problem.objective, point)
        except (TypeError, ValueError, NotImplementedError):
            return blended_pairwise(problem)
    return corrective(problem)


@jax.jit
def _second_derivative(objective: Objective, x: Tree) -> Tree:
    objective = trees.cast(objective, trees.dtype_of(x))
    return jax.vjp(lambda point: objective.evaluate(point).gradient, x)[1](x)
