"""Which method a stored state is from. Earlier releases chose and built methods differently."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from jaxfw.problem import Problem
from jaxfw.solvers import automatic
from jaxfw.solvers.accelerated import accelerated_gradient
from jaxfw.solvers.base import Solver
from jaxfw.solvers.block import Block, block_pairwise
from jaxfw.solvers.corrective import corrective
from jaxfw.solvers.frank_wolfe import blended_pairwise, pairwise
from jaxfw.solvers.pivoting import pivoting
from jaxfw.solvers.schedules import Schedule

_ONCE_AUTOMATIC: tuple[Any, ...] = (
    accelerated_gradient,
    corrective,
    blended_pairwise,
    block_pairwise,
    pivoting,
    functools.partial(pairwise, active_set=False),
    functools.partial(block_pairwise, order="shuffled", active_set=False),
    functools.partial(block_pairwise, order="shuffled", active_set=False, accelerate=True),
)


def owners(given: Problem | Solver) -> Iterator[Schedule]:
    """The schedules that can have left a state of a run on ``given``, the likeliest first."""
    yield from automatic.schedule_for(given).turns()
    if isinstance(given, Block):
        yield from map(Schedule, _on_whole_components(given))
    if isinstance(given, Problem):
        for method in _ONCE_AUTOMATIC:
            with contextlib.suppress(ValueError):
                yield Schedule(method(given))


def _on_whole_components(solver: Block) -> Iterator[Block]:
    """In the first release, the blocks of a fused lasso were whole components of its graph."""
    domain: Any = solver.problem.domain
    if solver.partition.shares_x:
        problem = solver.problem.replace(domain=domain.replace(by_feature=()))
        coarse = solver.replace(problem=problem)
        if solver.blocks_per_step == solver.model.default_blocks_per_step(solver.gradient):
            yield coarse.replace(blocks_per_step=coarse.model.default_blocks_per_step(None))
        if solver.blocks_per_step <= domain.count:
            yield coarse
