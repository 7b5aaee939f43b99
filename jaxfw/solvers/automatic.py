"""The automatic choice of a method. It goes by what a set offers, and by its hints."""

import contextlib
import functools
from collections.abc import Iterator

import jax

from jaxfw._core import compiling, trees
from jaxfw._core.trees import Tree
from jaxfw._parts.in_face import FaceSteps
from jaxfw.objectives.quadratics import Quadratic
from jaxfw.problem import Problem
from jaxfw.sets.products import factors_of
from jaxfw.sets.spectral import RankOne
from jaxfw.solvers.accelerated import accelerated_gradient
from jaxfw.solvers.base import Solver, require_problem
from jaxfw.solvers.block import block_pairwise
from jaxfw.solvers.block.models import model_of
from jaxfw.solvers.block.partition import Partition
from jaxfw.solvers.block.solver import Block
from jaxfw.solvers.corrective import Corrective, corrective
from jaxfw.solvers.frank_wolfe import blended_pairwise, pairwise
from jaxfw.solvers.in_face import in_face
from jaxfw.solvers.low_rank import low_rank
from jaxfw.solvers.pivoting import Pivoting, pivoting
from jaxfw.solvers.proximal_newton import proximal_newton
from jaxfw.solvers.schedules import NEVER, Escalating, Schedule, Switching
from jaxfw.solvers.storage import stores_weights

_FEW_ENTRIES = 64  # Operator splitting factors the whole Hessian.
_MOST_PIVOTED = 2048  # Variables, beyond which one step of pivots takes many seconds.
_FEWEST_ACCELERATED = 1024  # Steps, which take about as long as compiling another method.

# Costs, in numbers read. They are fitted to the grid of ``benchmarks.choice``.
_AT_ONCE = 12  # The Hessian's columns that matrix products give for the price of one gradient.
_NEWTON_STEPS = 3  # More Hessians that an objective needs if it is not quadratic.
_PIVOT_SHARE = 1 / 4  # Of entries² × variables, which is the cost of freeing every entry.
_SPLITTING = 4  # How many times as much operator splitting costs.
_OTHER_OVERHEAD = 3e6  # The many small kernels of any other method.
_ROUND_GRADIENTS = 6  # What corrective rounds take on a sparse answer near the vertices.
_DENSE_ROUND_GRADIENTS, _DENSE_ROUND_OVERHEAD = 64, 4e7  # On dense atoms, of which many take part.
_ACCELERATED_GRADIENTS = 48  # What accelerated steps take on a well-conditioned problem.


def schedule_for(given: Problem | Solver) -> Schedule:
    """The method that was named, or else the automatic choice and any switch that it may make."""
    if isinstance(given, Solver):
        return Schedule(given)
    solver, domain = choose(given), given.domain
    if solver.budget.takes_projected_steps and _may_escalate(given):
        gradients = _NEWTON_STEPS * _pivoting_cost(given) / max(given.work, 1)
        return Escalating(solver, int(min(max(gradients, _FEWEST_ACCELERATED), NEVER)))
    # Both move weight between whole vertices, where x can lose its digits.
    mixes_vertices = isinstance(solver, Corrective) or (
        isinstance(solver, Pivoting) and stores_weights(given) and not domain.has_axis_vertices
    )
    return (Switching if mixes_vertices and domain.offers("scaled_step") else Schedule)(solver)


def owners(given: Problem | Solver) -> Iterator[Solver]:
    """The methods whose state a run on ``given`` can have left, the likeliest first."""
    yield from schedule_for(given).solvers()
    if isinstance(given, Block):
        yield from given.on_coarse_blocks()
    if isinstance(given, Solver):
        return
    in_faces = functools.partial(pairwise, active_set=False)
    plain_blocks = functools.partial(block_pairwise, order="shuffled", active_set=False)
    # Earlier releases chose these more often.
    earlier = (
        accelerated_gradient,
        corrective,
        blended_pairwise,
        block_pairwise,
        pivoting,
        in_faces,
        plain_blocks,
    )
    for method in earlier:
        with contextlib.suppress(ValueError):
            yield method(given)


def choose(problem: Problem) -> Solver:
    """The method that ``solve`` starts with when it is given none."""
    require_problem(problem, takes_free=True)
    domain = problem.domain
    if domain.has_free:
        return in_face(problem, face_steps=all(map(FaceSteps.knows_faces, factors_of(domain)[0])))
    if (model := model_of(problem)).is_coupled:
        keeps_atoms, accelerates = not domain.offers("face_lmo"), model.gains_from_acceleration
        return block_pairwise(problem, order="gap", active_set=keeps_atoms, accelerate=accelerates)
    if domain.offers("face_step"):
        return block_pairwise(problem, order="shuffled", active_set=False, accelerate=True)
    if domain.has_prox and domain.has_costly_oracle:
        return accelerated_gradient(problem, precondition=True)

    scales = domain.offers("scaled_step")
    few = trees.size(domain.template(problem.dtype)) <= _FEW_ENTRIES
    if isinstance(domain, RankOne) and domain.is_plain and not (few and domain.is_small):
        return accelerated_gradient(problem) if domain.is_small else low_rank(problem)
    if smooth := _has_second_derivative(problem):
        if _suits_pivots(problem):
            return pivoting(problem)
        if few and scales and not stores_weights(problem):
            return proximal_newton(problem)
    many_atoms = domain.dense_solutions or Partition(domain).count > 1
    if scales and (many_atoms or not smooth):
        return accelerated_gradient(problem, precondition=True)
    if many_atoms and not few:
        projects = domain.offers("project")
        return accelerated_gradient(problem) if projects else block_pairwise(problem)
    return corrective(problem) if smooth else blended_pairwise(problem)


def _suits_pivots(problem: Problem) -> bool:
    """Whether the set has the form that pivots need, and they should cost less than the rest."""
    objective, domain, gradient = problem.objective, problem.domain, problem.work
    if domain.box_size is None:
        return domain.offers("model_minimum")
    if domain.has_axis_vertices:
        others = _ROUND_GRADIENTS * gradient + _OTHER_OVERHEAD
    elif stores_weights(problem):
        others = _DENSE_ROUND_GRADIENTS * gradient + _DENSE_ROUND_OVERHEAD
    else:
        others = _ACCELERATED_GRADIENTS * gradient + _OTHER_OVERHEAD
    return (1 if objective.is_quadratic else _NEWTON_STEPS) * _pivoting_cost(problem) <= others


def _pivoting_cost(problem: Problem) -> float:
    entries = trees.size(problem.domain.template(problem.dtype))
    hessian = 0 if isinstance(problem.objective, Quadratic) else problem.work * entries / _AT_ONCE
    return hessian + _PIVOT_SHARE * entries**2 * (problem.domain.box_size or _SPLITTING * entries)


def _may_escalate(problem: Problem) -> bool:
    domain = problem.domain
    size = domain.box_size or _SPLITTING * trees.size(domain.template(problem.dtype))
    return (
        domain.offers("scaled_step") and size <= _MOST_PIVOTED and _has_second_derivative(problem)
    )


def _has_second_derivative(problem: Problem) -> bool:
    if problem.objective.dimension is None:
        try:
            _second_derivative.eval_shape(problem, problem.domain.template(problem.dtype))
        except (TypeError, ValueError, NotImplementedError):
            return False
    return True


@compiling.jit
def _second_derivative(problem: Problem, x: Tree) -> Tree:
    return jax.vjp(trees.cast(problem.objective, trees.dtype_of(x)).gradient_at, x)[1](x)
