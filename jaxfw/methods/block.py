"""Frank-Wolfe methods that move a few blocks of a product at a time."""

from typing import Any

import jax
import numpy as np

from jaxfw import directions, gradients, inputs, memory, step_sizes
from jaxfw.blocks import orders, sections
from jaxfw.blocks.partition import Partition
from jaxfw.methods.assembly import pairwise_direction, require_problem
from jaxfw.problem import Problem
from jaxfw.solvers.base import Solver
from jaxfw.solvers.block import Block

_MOST_SWEPT = 64  # Beyond so many blocks, their Hessian costs more than it saves.


def randomized_block(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: Any = None,
    step_per_block: bool = False,
    order: str = "uniform",
    average: bool = False,
) -> Solver:
    """RB-FW: ``xᵢ ← (1 − γ) xᵢ + γ sᵢ`` in B of the N blocks. It stores no atoms.

    This is Algorithm 2 of Zhang, Wang, Romero and Giannakis. With B = 1 it is BCFW, and with
    B = N it is ``frank_wolfe``. The objective need not be convex.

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
            ``"shuffled"`` visits each once a pass, and ``"gap"`` in proportion to its last gap,
            once the gaps no longer halve in a pass.
        average: answer with the iterates' average, in which the k-th has weight k. The gap is
            then that of the average, and ``state.x`` is still the iterate.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: (x**2).sum(), fw.sets.repeat(fw.sets.Simplex(2), 3))
    >>> fw.solve(fw.randomized_block(problem, blocks_per_step=1)).x.round(3).tolist()
    [[0.5, 0.5], [0.5, 0.5], [0.5, 0.5]]
    """
    toward = directions.Toward()
    return _assemble(problem, toward, blocks_per_step, step_size, order, average, step_per_block)


def block_away_step(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: Any = None,
    gradient: Any = None,
    order: str = "uniform",
    average: bool = False,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """Away steps in B blocks, each with its own active set and its own step size.

    This is Algorithm 3 of Goldfarb, Iyengar and Zhou's semi-stochastic paper, and on a structural
    SVM its Algorithm 4.

    Args:
        problem, blocks_per_step, order, average: as in ``randomized_block``.
        step_size: ``LineSearch()`` gives each block its best step after those before it. It is
            the default for EV charging, SVMs and other quadratics with B <= 64, and else
            ``Backtracking()`` is. The paper's is ``ShortStep()``. With exact gradients, none of the
            three ever raises the objective.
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
    options = (blocks_per_step, step_size, order, average, True)
    return _assemble(problem, directions.Away(), *options, gradient, cache, capacity, caratheodory)


def block_pairwise(
    problem: Problem,
    *,
    blocks_per_step: int | None = None,
    step_size: Any = None,
    gradient: Any = None,
    order: str = "uniform",
    average: bool = False,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
    active_set: bool = True,
    accelerate: bool = False,
) -> Solver:
    """``block_away_step`` with pairwise steps, which usually needs fewer.

    With ``active_set=False`` it stores no atoms, and takes weight from the worst vertex of the
    face that a block is on. Simplices, capped simplices and boxes know their faces.

    ``accelerate=True`` takes longer steps, on an augmented Lagrangian. It is for an SVM with more
    examples than weights, where it saves most of a long run's passes. Value and gap then fall over
    cycles of eight passes, but may rise within one.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(lambda x: (x**2).sum(), fw.sets.repeat(fw.sets.Simplex(4), 3))
    >>> round(float(fw.solve(fw.block_pairwise(problem, blocks_per_step=2)).value), 4)
    0.75
    """
    options = (blocks_per_step, step_size, order, average, True)
    pairwise = pairwise_direction(problem, active_set)
    inputs.require(
        not accelerate or sections.is_coupled(problem),
        "accelerate needs an SVM on dense data, or EV charging. Leave it out.",
    )
    solver = _assemble(problem, pairwise, *options, gradient, cache, capacity, caratheodory)
    return solver.replace(accelerates=bool(accelerate))


def _assemble(
    problem: Problem,
    direction: directions.Direction,
    blocks_per_step: int | None,
    step_size: Any,
    order: str,
    average: bool,
    step_per_block: bool,
    gradient: Any = None,
    cache: bool = False,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    require_problem(problem)
    inputs.require(order in orders.ORDERS, f"order must be one of {orders.ORDERS}, not {order!r}.")
    if gradient is not None:
        inputs.require(
            isinstance(gradient, gradients.Sampled),
            f"gradient of a block method must be fw.gradients.Sampled(...), not {gradient!r}.",
        )
        if not sections.is_coupled(problem):
            problem, gradient = gradients.prepare(problem, gradient)

    count = Partition(problem.domain).count
    if blocks_per_step is None:
        blocks_per_step = (
            count if gradient and not sections.is_coupled(problem) else _usual(problem)
        )
    size = inputs.as_count(blocks_per_step, "blocks_per_step")
    inputs.require(
        size <= count,
        f"blocks_per_step is {size}, but the domain has {count} blocks. Lower it, or make blocks "
        "with fw.sets.repeat or fw.sets.stack.",
    )

    if step_size is None and gradient is not None and not gradient.suits_searches:
        step_size = None if sections.is_coupled(problem) else step_sizes.OpenLoop()
    coupled, swept = sections.is_coupled(problem), step_per_block and size > 1
    cheap_search = coupled or (problem.objective.is_quadratic and size <= _MOST_SWEPT)
    if step_size is None and swept and not cheap_search:
        step_size = step_sizes.Backtracking()
    rule = step_sizes.as_step_size(step_size, problem)
    searches = isinstance(rule, step_sizes.LineSearch | step_sizes.Secant)
    if order == "gap" or (swept and searches and not coupled):
        memory.require_room(3 * size**2 * problem.dtype.itemsize, "blocks_per_step", size)
    flags = map(bool, (step_per_block, average, cache, caratheodory))
    return Block(problem, capacity, direction, rule, gradient, size, order, *flags).checked()


def _usual(problem: Problem) -> int:
    """Enough blocks to spread a step's fixed cost over, if they can be read by themselves."""
    partition = Partition(problem.domain)
    if sections.is_coupled(problem):
        return min(partition.count, 16 if sections.aggregate_size(problem) > 512 else 64)
    few = np.zeros(min(partition.count, 8), np.int32)
    narrow = len(partition.groups) == 1 and jax.eval_shape(
        lambda objective, group: objective.on_blocks(group, few),
        problem.objective,
        *partition.groups,
    )
    return len(few) if narrow else partition.count
