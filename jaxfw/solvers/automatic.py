"""The automatic choice of a method. It goes by what a set offers, and by its hints."""

from collections.abc import Callable

import jax
from jax import Array

from jaxfw._core import Tree, compiling, instances, trees
from jaxfw._core.subclasses import has_outgrown, is_users
from jaxfw._parts.in_face import FaceSteps
from jaxfw.objectives.abilities import reads_columns
from jaxfw.problem import Problem
from jaxfw.sets.abilities import Faces, ModelSolver, NewtonFaces
from jaxfw.sets.products import factors_of
from jaxfw.sets.spectral import factor_steps_of
from jaxfw.solvers.accelerated import accelerated_gradient
from jaxfw.solvers.base import Solver, require_problem
from jaxfw.solvers.block import Block, block_pairwise
from jaxfw.solvers.block.models import model_of
from jaxfw.solvers.block.partition import Partition
from jaxfw.solvers.continuation import Continuation, Predictions
from jaxfw.solvers.corrective import Corrective, corrective
from jaxfw.solvers.frank_wolfe import blended_pairwise
from jaxfw.solvers.in_face import in_face
from jaxfw.solvers.low_rank import low_rank
from jaxfw.solvers.paths import WarmStarts
from jaxfw.solvers.pivoting import Newton, pivoting, proximal_newton
from jaxfw.solvers.schedules import NEVER, RETURN_STEP, Schedule, Switching, Widening
from jaxfw.solvers.storage import stores_weights

_FEW_ENTRIES = 64  # Operator splitting factors the whole Hessian.
_MOST_PIVOTED = 2048  # Variables, beyond which one step of pivots takes many seconds.
_MOST_WIDE = 720  # Variables, beyond which the pivots are too large to be one kernel.
_FEWEST_ACCELERATED = 1024  # Steps, which take about as long as compiling another method.

_SLOW_ROUNDS, _SLOW_PIVOTING = 128, 24  # Several times the steps of a run that keeps its digits.
# Costs, in numbers read. They are fitted to the grid of ``benchmarks.choice``.
_AT_ONCE = 12  # The Hessian's columns that matrix products give for the price of one gradient.
_NEWTON_STEPS = 3  # More Hessians that an objective needs if it is not quadratic.
_PIVOT_SHARE = 1 / 4  # Of entries² × variables, which is the cost of freeing every entry.
_SPARSE_PIVOTS = 24  # Each forms a column of a wide matrix's Hessian, which costs a gradient.
_SPARSE_FACE = 64  # The entries that are freed where vertices are axes, as corrective assumes too.
_SPLITTING = 4  # How many times as much operator splitting costs.
_OTHER_OVERHEAD = 3e6  # The many small kernels of any other method.
_ROUND_GRADIENTS = 6  # What corrective rounds take on a sparse answer near the vertices.
_DENSE_ROUND_GRADIENTS, _DENSE_ROUND_OVERHEAD = 64, 4e7  # On dense atoms, of which many take part.
_ACCELERATED_GRADIENTS = 48  # What accelerated steps take on a well-conditioned problem.
_SAMPLED = 8192  # The rows of a tall matrix that a corrective round's Hessian reads.
_STEP_OVERHEAD = 1e5  # The kernels of a projected gradient step.
# An opening may cost this share of the Newton steps. With fewer steps it would seldom converge.
_OPENING_SHARE, _FEWEST_OPENING = 0.7, 32


def choose_method(problem: Problem) -> Solver:
    """The method that ``solve`` starts with when it is given none. Its ``repr`` names it.

    The manual's page on methods has the table of this choice. ``solve(problem)`` may later switch
    to a second method, which ``solve(choose_method(problem))`` never does.

    On an accelerator, EV charging and traffic move all blocks in each step. This goes by the data's
    device, or for traced data by the default one. Under jit, ``solve(problem)`` goes by the
    platform that the program is lowered for.

    >>> import jaxfw as fw
    >>> fw.choose_method(fw.Problem(lambda x: x @ x, fw.sets.Simplex(4)))
    pivoting(problem)
    >>> fw.choose_method(fw.Problem(lambda x: x @ x, fw.sets.L2Ball(1000, radius=1)))
    accelerated_gradient(problem, precondition=True)
    """
    return first_schedule(problem).for_direct_call().solver


def first_schedule(problem: Problem) -> Schedule:
    """The automatic choice on any platform, with no later switch."""
    solver = _on_a_cpu(problem)
    if isinstance(solver, Block) and solver.model.wide_step_size() is not None:
        return Widening(solver, Block.widened)
    return Schedule(solver)


def _on_a_cpu(problem: Problem) -> Solver:
    require_problem(problem, takes_free=True)
    domain, traits = problem.domain, problem.domain.traits
    if traits.has_free:
        return in_face(problem, face_steps=all(map(FaceSteps.knows_faces, factors_of(domain)[0])))
    faces, proximal = domain.face_geometry(), domain.proximal_operator()
    if (model := model_of(problem)).is_coupled:
        keeps_atoms, accelerates = not isinstance(faces, Faces), model.gains_from_acceleration
        return block_pairwise(problem, order="gap", active_set=keeps_atoms, accelerate=accelerates)
    if isinstance(faces, NewtonFaces):
        order = "sequential" if model.blocks_in_turn else "shuffled"
        return block_pairwise(problem, order=order, active_set=False, accelerate=True)
    if proximal and proximal.has_penalty and traits.has_costly_oracle:
        return accelerated_gradient(problem, precondition=bool(proximal.scaled_step))
    scales, few = domain.offers("scaled_step"), _entries(problem) <= _FEW_ENTRIES
    if (factors := factor_steps_of(domain)) and not (few and factors.is_small):
        return accelerated_gradient(problem) if factors.is_small else low_rank(problem)
    if smooth := _has_second_derivative(problem):
        if _suits_pivots(problem):
            return pivoting(problem)
        if few and scales and not stores_weights(problem):
            return proximal_newton(problem)
    many_atoms = traits.dense_solutions or Partition(domain).count > 1
    if scales and (many_atoms or not smooth):
        return _preconditioned(problem)
    if many_atoms and not few:
        projects = domain.offers("project") and not has_outgrown(domain, "project")
        return accelerated_gradient(problem) if projects else block_pairwise(problem)
    return corrective(problem) if smooth else blended_pairwise(problem)


def schedule_for(given: Problem | Solver) -> Schedule:
    """The method that was named, or else the automatic choice and any switch that it may make."""
    if isinstance(given, Solver):
        return Schedule(given)
    schedule = _with_switches(first_schedule(given), given)
    if _gains_from_shared_hessian(given, schedule.solver):
        return schedule.replace(stand_in=pivoting)
    return schedule.replace(opening=_opening_steps(given, schedule.solver))


def _opening_steps(problem: Problem, solver: Solver) -> int:
    """As many gradient steps as cost somewhat less than its Newton steps, if that could do."""
    proximal, domain, work = problem.domain.proximal_operator(), problem.domain, problem.work
    is_dense = problem.objective.traits.is_builtin and not reads_columns(problem.objective)
    if not (is_dense and stores_weights(problem) and proximal and proximal.step):
        return 0
    if isinstance(solver, Corrective):
        sampled = 0 if domain.traits.has_axis_vertices else min(work, _SAMPLED * _entries(problem))
        cost = _DENSE_ROUND_OVERHEAD + _DENSE_ROUND_GRADIENTS * sampled
    else:
        cost = _pivoting_cost(problem) if isinstance(solver, Newton) else 0
    steps = int(_OPENING_SHARE * cost / (work + _STEP_OVERHEAD))
    return steps if steps >= _FEWEST_OPENING and not is_users(type(domain)) else 0


def _gains_from_shared_hessian(problem: Problem, solver: Solver) -> bool:
    """Whether a vmap is at work whose instances have one Hessian, and that makes pivots cheaper."""
    objective, own = problem.objective, _model_solver(problem)
    is_constant = objective.is_quadratic and objective.traits.is_builtin
    if isinstance(solver, Newton) or not (is_constant and own and trees.is_traced(objective)):
        return False
    if (entries := _entries(problem)) > _MOST_WIDE or problem.work < entries**2:
        return False
    point = problem.domain.template(problem.dtype)
    count = instances.sharing(lambda u, x: u.whole_hessian(x, u.image(x)), objective, point)
    return count * _ROUND_GRADIENTS * _AT_ONCE >= entries


def _with_switches(first: Schedule, given: Problem) -> Schedule:
    solver, domain = first.solver, given.domain
    if not domain.offers("scaled_step"):
        return first
    # Along a flat direction a gradient step is lost in the rounding of x, long before the answer.
    may_need_newton = solver.budget.takes_projected_steps and _variables(given) <= _MOST_PIVOTED
    if may_need_newton and _has_second_derivative(given):
        gradients = _NEWTON_STEPS * _pivoting_cost(given) / max(given.work, 1)
        return Switching(solver, _newton, int(min(max(gradients, _FEWEST_ACCELERATED), NEVER)), 1)
    # Steps that move weight between vertices of very different sizes lose the digits of x.
    if isinstance(solver, Corrective):
        return Switching(solver, _preconditioned, _SLOW_ROUNDS, RETURN_STEP)
    if isinstance(solver, Newton) and stores_weights(given) and not domain.traits.has_axis_vertices:
        return Switching(solver, _preconditioned, _SLOW_PIVOTING, RETURN_STEP)
    return first


def along_path(
    given: Problem | Solver, solver: Solver, threshold: Callable[[Array, Array], Array]
) -> WarmStarts:
    """How a path goes on from a first point that ``solver`` would solve."""
    problem, traits = solver.problem, solver.problem.domain.traits
    is_l1_ball = stores_weights(problem) and traits.has_axis_vertices and traits.starts_at_origin
    if isinstance(given, Problem) and isinstance(solver, Corrective) and is_l1_ball:
        return Predictions(Continuation(problem, None, None, threshold))
    return WarmStarts(solver)


def _preconditioned(problem: Problem) -> Solver:
    return accelerated_gradient(problem, precondition=True)


def _newton(problem: Problem) -> Solver:
    return Newton(problem, None, splits=_model_solver(problem) is None)


def _entries(problem: Problem) -> int:
    return trees.size(problem.domain.template(problem.dtype))


def _model_solver(problem: Problem) -> ModelSolver | None:
    return None if has_outgrown(problem.domain, "model_solver") else problem.domain.model_solver()


def _variables(problem: Problem) -> int:
    """Those of the set's pivots, or as many as would cost the same as splitting."""
    own = _model_solver(problem)
    return (own and own.variables) or _SPLITTING * _entries(problem)


def _suits_pivots(problem: Problem) -> bool:
    """Whether the set has a model solver, and that should cost less than any other method."""
    objective, domain, gradient = problem.objective, problem.domain, problem.work
    if (own := _model_solver(problem)) is None or own.variables is None:
        return own is not None
    if domain.traits.has_axis_vertices:
        others = _ROUND_GRADIENTS * gradient + _OTHER_OVERHEAD
    elif stores_weights(problem):
        others = _DENSE_ROUND_GRADIENTS * gradient + _DENSE_ROUND_OVERHEAD
    else:
        others = _ACCELERATED_GRADIENTS * gradient + _OTHER_OVERHEAD
    return (1 if objective.is_quadratic else _NEWTON_STEPS) * _pivoting_cost(problem) <= others


def _pivoting_cost(problem: Problem) -> float:
    entries, own, columns = _entries(problem), _model_solver(problem), problem.objective.columns()
    if own and own.takes_root and columns and columns.hessian_root and entries <= _MOST_WIDE:
        return _SPARSE_PIVOTS * problem.work
    hessian = 0 if problem.objective.traits.stores_hessian else problem.work * entries / _AT_ONCE
    is_sparse = problem.domain.traits.has_axis_vertices and _variables(problem) <= _MOST_WIDE
    face = min(entries, _SPARSE_FACE) if is_sparse else entries
    return hessian + _PIVOT_SHARE * face**2 * _variables(problem)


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
