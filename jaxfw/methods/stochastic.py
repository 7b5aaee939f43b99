"""Frank-Wolfe methods for finite sums too large for a full gradient at every step."""

from typing import Any

from jaxfw import batch_sizes, directions, step_sizes
from jaxfw.gradients import Sampled, VarianceReduced
from jaxfw.methods.assembly import assemble
from jaxfw.problem import Problem
from jaxfw.solvers.base import Solver


def semi_stochastic(
    problem: Problem,
    *,
    rate: Any = 0.5,
    step_size: Any = None,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """Away steps on ``⌈n / (1 + n·rateᵏ)⌉`` rows drawn without replacement, and in the end on all.

    This is Algorithm 1 of Goldfarb, Iyengar and Zhou's semi-stochastic paper.

    Args:
        problem: a finite sum or a linear model.
        rate: in (0, 1). The nearer to 1, the more slowly the batch grows.
        step_size: the default searches along the batch. The paper's is ``ShortStep()``.
        capacity, caratheodory: as in ``away_step``.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(fw.objectives.least_squares([[1], [2]], [1, 2]), fw.sets.L1Ball(1, 3))
    >>> fw.solve(fw.semi_stochastic(problem)).x.round(3).tolist()
    [1.0]
    """
    gradient = Sampled(batch_sizes.Saturating(rate), replace=False)
    return assemble(problem, gradient, directions.Away(), step_size, capacity, caratheodory)


def stochastic_away_step(
    problem: Problem,
    *,
    batch_size: Any = None,
    step_size: Any = None,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """ASFW: away steps on a growing batch of independent rows.

    This is Algorithm 2 of Goldfarb, Iyengar and Zhou's "Linear Convergence of Stochastic Frank
    Wolfe Variants".

    Args:
        problem: a finite sum or a linear model.
        batch_size: see ``fw.batch_sizes``. The default is the experiments' 100 + 1.04ᵏ, and
            ``Geometric.from_theorem(rho)`` is the theorem's.
        step_size: the default searches along the batch. ``ShortStep()`` uses the batch's own
            Lipschitz constant.
        capacity, caratheodory: as in ``away_step``.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(fw.objectives.least_squares([[1], [2]], [1, 2]), fw.sets.L1Ball(1, 3))
    >>> fw.solve(fw.stochastic_away_step(problem)).x.round(3).tolist()
    [1.0]
    """
    gradient = Sampled(batch_size)
    return assemble(problem, gradient, directions.Away(), step_size, capacity, caratheodory)


def stochastic_pairwise(
    problem: Problem,
    *,
    batch_size: Any = None,
    step_size: Any = None,
    capacity: int | None = None,
    caratheodory: bool = False,
) -> Solver:
    """PSFW: ``stochastic_away_step`` with pairwise steps, Algorithm 3 of the same paper.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(fw.objectives.least_squares([[1], [2]], [1, 2]), fw.sets.L1Ball(1, 3))
    >>> fw.solve(fw.stochastic_pairwise(problem)).x.round(3).tolist()
    [1.0]
    """
    gradient = Sampled(batch_size)
    return assemble(problem, gradient, directions.Pairwise(), step_size, capacity, caratheodory)


def svrf(
    problem: Problem,
    *,
    batch_size: Any = None,
    epoch_length: Any = None,
    step_size: Any = None,
    restart: bool = False,
) -> Solver:
    """SVRF: plain Frank-Wolfe steps on a variance-reduced gradient. Its error falls like 1/t.

    The defaults are those of Table 2 in "Linear Convergence of Stochastic Frank Wolfe Variants",
    but for ``restart``.

    Args:
        problem: a finite sum or a linear model.
        batch_size: see ``fw.batch_sizes``. The default is 96(k + 1) in step k.
        epoch_length: steps between full gradients, by default 2^(t + 3) − 2 in epoch t, or one
            pass of a fixed batch.
        step_size: the default is 2 / (k + 1).
        restart: count k from 1 again in every epoch, as the paper does. Each epoch then begins
            with a jump to a vertex, so only the iterates near its end are good.

    >>> import jaxfw as fw
    >>> problem = fw.Problem(fw.objectives.least_squares([[1], [2]], [1, 2]), fw.sets.L1Ball(1, 3))
    >>> bool(fw.solve(fw.svrf(problem), tol=1e-2).converged)
    True
    """
    batch_size = batch_sizes.Linear() if batch_size is None else batch_size
    gradient = VarianceReduced(batch_size, epoch_length, "uniform", restart)
    step_size = step_sizes.OpenLoop() if step_size is None else step_size
    return assemble(problem, gradient, directions.Toward(), step_size)
