"""The named methods, each a preset of the solvers' parts, and the automatic choice."""

import jax

from jaxfw import trees
from jaxfw.blocks import sections
from jaxfw.methods.assembly import require_problem
from jaxfw.methods.block import block_pairwise
from jaxfw.methods.deterministic import blended_pairwise, corrective
from jaxfw.methods.projected import accelerated_gradient
from jaxfw.objectives import Objective
from jaxfw.problem import Problem
from jaxfw.sets import Box, CappedSimplex, L2Ball
from jaxfw.sets.stacks import Blocks
from jaxfw.solvers.base import Solver
from jaxfw.trees import Tree

_FEW_ENTRIES = 64


def automatic(problem: Problem) -> Solver:
    """The method that ``solve`` uses when it is given none."""
    require_problem(problem)
    point = problem.domain.template(problem.dtype)
    if sections.is_coupled(problem):
        return block_pairwise(problem, order="gap")
    if isinstance(problem.domain, Blocks) and trees.size(point) > _FEW_ENTRIES:
        # Atoms of the whole product would have to cover the combinations of the blocks' atoms.
        projects = problem.domain.offers("project") or problem.domain.has_prox
        return accelerated_gradient(problem) if projects else block_pairwise(problem)
    # On these sets an answer can take about an atom for each entry, and a projection is cheap.
    if (
        isinstance(problem.domain, Box | CappedSimplex | L2Ball)
        and trees.size(point) > _FEW_ENTRIES
    ):
        return accelerated_gradient(problem)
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
