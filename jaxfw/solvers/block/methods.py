"""The named block methods."""

from jaxfw import step_sizes
from jaxfw._core import inputs, memory
from jaxfw._parts import directions
from jaxfw.gradients import Sampled
from jaxfw.problem import Problem
from jaxfw.sets.abilities import NewtonFaces
from jaxfw.solvers.base import Solver, checked, require_problem
from jaxfw.solvers.block import orders
from jaxfw.solvers.block.in_turn import InTurn
from jaxfw.solvers.block.models import model_of
from jaxfw.solvers.block.partition import Partition
from jaxfw.solvers.block.solver import Block
from jaxfw.solvers.descent import pairwise_direction
from jaxfw.step_sizes import StepSizeLike


def randomized_block(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: StepSizeLike = None,
    step_per_block: bool = False,
    order: str = "uniform",
    average: bool = False,
) -> Solver:
    """RB-FW: ``xᵢ ← (1 − γ) xᵢ + γ sᵢ`` in B of the N blocks. It stores no atoms.

    This is Algorithm 2 of Zhang, Wang, Romero and Giannakis (2017),
    https://arxiv.org/abs/1612.08461. With B = 1 it is BCFW, and with B = N it is ``frank_wolfe``.
    The objective need not be convex.

    Args:
        problem: its domain is from ``fw.sets.repeat`` or ``stack``, or a pytree of sets. Any other
            set is one block.
        blocks_per_step: B. The default is up to 64 where the objective can read blocks by
            themselves, and N where each step needs the whole gradient anyway.
        step_size: as in ``frank_wolfe``. ``OpenLoop`` is the paper's (31) and ``Recursive`` its
            (38), both with α = B / N, and ``LineSearch`` is (42).
        step_per_block: give each block its own γ, as ``block_away_step`` does. With a line search
            that takes far fewer steps.
        order: ``"uniform"`` draws the blocks afresh at every step, as the papers do.
            ``"shuffled"`` visits each once a pass, ``"sequential"`` does so in their own order,
            and ``"gap"`` in proportion to its last gap, once the gaps no longer halve in a pass.
        average: answer with the iterates' average, in which the k-th has weight k. The gap is
            then that of the average, and ``state.x`` is still the iterate.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: (x**2).sum(), fw.sets.repeat(fw.sets.Simplex(2), 3))
    >>> fw.solve(fw.randomized_block(problem, blocks_per_step=1)).x.round(3).tolist()
    [[0.5, 0.5], [0.5, 0.5], [0.5, 0.5]]
    """
    return _assemble(directions.Toward(), **locals())


def block_away_step(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: StepSizeLike = None,
    gradient: Sampled | None = None,
    order: str = "uniform",
    average: bool = False,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """Away steps in B blocks, each with its own active set and its own step size.

    This is Algorithm 3 of Goldfarb, Iyengar and Zhou's semi-stochastic paper (2016), and on a
    structural SVM its Algorithm 4: https://arxiv.org/abs/1602.01543.

    Args:
        problem, blocks_per_step, order, average: as in ``randomized_block``.
        step_size: ``LineSearch()`` gives each block its best step after those before it, or on an
            accelerator finds over 64 steps at once. It is the default for EV charging, SVMs and
            other quadratics with B <= 64, and else ``Backtracking()`` is. The paper's is
            ``ShortStep()``. With exact gradients, none of the three ever raises the objective.
        gradient: ``fw.gradients.Sampled``, which draws rows of a finite sum, or entries of an
            SVM's weights. The paper's is ``Sampled(fw.batch_sizes.Saturating(), replace=False)``.
        cache: skip the oracle while the blocks' stored atoms offer a quarter of the gap that it
            last found. It pays where the oracle is most of a step.
        capacity: atoms for each block. By default it starts at 8 and grows on concrete input
            once full blocks hold the run back. Under jit it is 32.
        caratheodory: as in ``away_step``, for each block.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: (x**2).sum(), fw.sets.repeat(fw.sets.Simplex(4), 3))
    >>> round(float(fw.solve(fw.block_away_step(problem, blocks_per_step=2)).value), 4)
    0.75
    """
    return _assemble(directions.Away(), **locals())


def block_pairwise(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: StepSizeLike = None,
    gradient: Sampled | None = None,
    order: str = "uniform",
    average: bool = False,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
    active_set: bool = True,
    accelerate: bool = False,
) -> Solver:
    """``block_away_step`` with pairwise steps, which usually needs fewer.

    The pairwise step is that of Lacoste-Julien and Jaggi (2015), https://arxiv.org/abs/1511.05932.

    With ``active_set=False`` it stores no atoms, and takes weight from the worst vertex of the
    face that a block is on. Simplices, capped simplices and boxes know their faces. On ``Flows``
    it moves weight along all of a block's cycles at once, scaled by their curvature.

    ``accelerate=True`` takes longer steps, on an augmented Lagrangian. It is for an SVM with more
    examples than weights, where it saves most of a long run's passes. Value and gap then fall over
    cycles of eight passes, but may rise within one. On ``Flows`` it adds momentum over passes.
    But for traffic on a CPU, with ``order="sequential"`` and no ``step_size``, a step's origins
    take turns, and their cycles are kept and swept again. That is Bar-Gera's TAPAS (2010).

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: (x**2).sum(), fw.sets.repeat(fw.sets.Simplex(4), 3))
    >>> round(float(fw.solve(fw.block_pairwise(problem, blocks_per_step=2)).value), 4)
    0.75
    """
    options = {name: value for name, value in locals().items() if name != "active_set"}
    require_problem(problem)
    if not active_set and isinstance(problem.domain.face_geometry(), NewtonFaces):
        return _assemble(directions.FaceNewton(), **options)
    return _assemble(pairwise_direction(problem, active_set), **options)


def _assemble(
    direction: directions.Direction,
    problem: Problem,
    blocks_per_step: int | None,
    step_size: StepSizeLike,
    order: str,
    average: bool,
    step_per_block: bool = True,
    gradient: Sampled | None = None,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
    accelerate: bool = False,
) -> Solver:
    require_problem(problem)
    model = model_of(problem)
    may_extrapolate = isinstance(direction, directions.FaceNewton) and not average
    inputs.require(
        not accelerate or model.is_coupled or may_extrapolate,
        "accelerate needs an SVM on dense data, EV charging, or Flows with active_set=False and no "
        "average. Leave it out.",
    )
    inputs.require(order in orders.ORDERS, f"order must be one of {orders.ORDERS}, not {order!r}.")
    if gradient is not None:
        inputs.require(
            isinstance(gradient, Sampled),
            f"gradient of a block method must be fw.gradients.Sampled(...), not {gradient!r}.",
        )
        problem, gradient = model.prepared(gradient)

    is_plain = step_size is None and gradient is None and not cache
    in_turn = model.blocks_in_turn if accelerate and order == "sequential" and is_plain else None
    if blocks_per_step is None:
        blocks_per_step = in_turn or model.default_blocks_per_step(gradient)
    size = inputs.as_count(blocks_per_step, "blocks_per_step")
    count = Partition(problem.domain).count
    inputs.require(
        size <= count,
        f"blocks_per_step is {size}, but the domain has {count} blocks. Lower it, or make blocks "
        "with fw.sets.repeat or fw.sets.stack.",
    )

    at_once = size if step_per_block else 1
    if step_size is None:
        step_size = model.default_step_size(gradient, at_once)
    rule = step_sizes.as_step_size(step_size, problem)
    searches = isinstance(rule, step_sizes.LineSearch | step_sizes.Secant)
    if order == "gap" or (at_once > 1 and searches and not model.is_coupled):
        memory.require_room(3 * size**2 * problem.dtype.itemsize, "blocks_per_step", size)
    solver = (InTurn if in_turn else Block)(
        problem,
        capacity,
        direction,
        rule,
        gradient,
        blocks_per_step=size,
        order=order,
        step_per_block=bool(step_per_block),
        averages=bool(average),
        caches=bool(cache),
        caratheodory=bool(caratheodory),
        accelerates=bool(accelerate) and model.is_coupled,
        extrapolates=bool(accelerate) and not model.is_coupled,
    )
    return checked(solver)
