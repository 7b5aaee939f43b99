"""Which solver runs when. The driver asks a schedule, whether the method was named or not."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from jax import Array

from jaxfw._core import trees
from jaxfw._core.trees import Node, static
from jaxfw.solvers.accelerated import AcceleratedState, accelerated_gradient
from jaxfw.solvers.base import Budget, Solver, begin
from jaxfw.solvers.pivoting import Pivoting
from jaxfw.solvers.proximal_newton import ProximalNewton
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import RoundStorage, RoundWeights

NEVER = 2**31 - 1  # As a number of steps.

_ACCELERATED_STEPS = 400  # In all, after which the problem counts as ill-conditioned.
_MOST_ATOMS = 4096  # A round on more takes many seconds.
_FULL_ROUNDS = 12  # Under jit. Until then, a support may only have overshot.
# Several times the steps that each method takes where it keeps its digits.
_SLOW_ROUNDS = 128
_SLOW_PIVOTING = 24

Turn = tuple[Solver, State]


class Fallback(NamedTuple):
    """A second solver for a traced run, and when the first gives way to it."""

    solver: Solver
    is_due: Callable[[Array, Array], Array]  # From whether storage is full, and the steps so far.


class Schedule(Node):
    """One solver from start to end, whose capacity grows when it is full."""

    first: Solver

    @property
    def max_steps(self) -> int:
        return self.first.budget.max_steps

    def solvers(self) -> Iterator[Solver]:
        """All that may have a turn."""
        yield self.first

    def resumed_by(self, solver: Solver) -> "Schedule":
        """The schedule of a traced run that begins with ``solver``."""
        return Schedule(solver)

    def steps_left(self, state: State) -> int:
        """How long until the solver may change for want of progress."""
        return NEVER

    def after_pause(
        self, solver: Solver, state: State, *, is_full: bool, has_stalled: bool, rescues: bool
    ) -> Turn | None:
        """The solver and state to go on with on concrete input, or None to change nothing.

        Args:
            is_full: whether storage is full, and can grow.
            has_stalled: whether the run would otherwise end short.
            rescues: whether slow progress is a reason to switch. A ``tol`` may be out of reach.
        """
        if not is_full:
            return None
        storage = solver.storage
        return solver, storage.grow(state, storage.next_capacity(state) or 0)

    def fallback(self, capacity: int | None, rescues: bool) -> Fallback | None:
        """The same for a traced run, in which no capacity can grow."""
        return None


class Switching(Schedule):
    """Newton steps, then accelerated steps, and back to corrective rounds if those are slow.

    A round costs the square or cube of the support, and only ill conditioning repays that. Newton
    steps also lose their digits among vertices of very different sizes, where scaled steps do not.
    The state alone says whose turn it is, so a resumed run goes the same way.
    """

    def accelerated(self) -> Solver:
        return accelerated_gradient(self.first.problem, precondition=True)

    @property
    def max_steps(self) -> int:
        return max(super().max_steps, Budget.max_steps)  # Most would be accelerated steps.

    def solvers(self) -> Iterator[Solver]:
        yield self.first
        yield self.accelerated()

    def resumed_by(self, solver: Solver) -> Schedule:
        return Switching(solver) if type(solver) is type(self.first) else Schedule(solver)

    def steps_left(self, state: State) -> int:
        switch_at = _ACCELERATED_STEPS if isinstance(state, AcceleratedState) else self._slow
        return (switch_at - int(state.steps) - 1) % _ACCELERATED_STEPS + 1

    def after_pause(
        self, solver: Solver, state: State, *, is_full: bool, has_stalled: bool, rescues: bool
    ) -> Turn | None:
        if isinstance(state, AcceleratedState):
            return self._back_to_rounds(state)
        is_slow = rescues and int(state.steps) % _ACCELERATED_STEPS == self._slow
        if has_stalled or is_slow or (is_full and self._is_too_large(state)):
            accelerated = self.accelerated()
            return accelerated, handed_to(accelerated, state, None)
        return super().after_pause(
            solver, state, is_full=is_full, has_stalled=has_stalled, rescues=rescues
        )

    def fallback(self, capacity: int | None, rescues: bool) -> Fallback | None:
        storage = self.first.storage
        may_fill = (
            isinstance(storage, RoundStorage) and (capacity or 0) < storage.largest_useful_capacity
        )

        # As outside jit, only a sparse matrix's Hessian is cheap enough to wait with.
        is_dense = isinstance(storage, RoundWeights) and not storage.problem.objective.reads_columns

        def is_due(is_full: Array, steps: Array) -> Array:
            has_filled = may_fill & is_full & (steps >= (1 if is_dense else _FULL_ROUNDS))
            return has_filled | (rescues & (steps >= self._slow))

        return Fallback(self.accelerated(), is_due) if may_fill or rescues else None

    @property
    def _slow(self) -> int:
        return _SLOW_ROUNDS if isinstance(self.first.storage, RoundStorage) else _SLOW_PIVOTING

    def _is_too_large(self, state: State) -> bool:
        """Whether rounds at the next capacity would cost more than they save."""
        storage = self.first.storage
        if not isinstance(storage, RoundWeights):
            return False
        # A sparse matrix's Hessian is cheaper, so it may grow once.
        cheap = storage.first_capacity * (4 if self.first.problem.objective.reads_columns else 1)
        is_ill_conditioned = int(state.steps) >= _ACCELERATED_STEPS
        return (state.capacity or 0) >= (_MOST_ATOMS if is_ill_conditioned else cheap)

    def _back_to_rounds(self, state: AcceleratedState) -> Turn | None:
        storage = self.first.storage
        if int(state.steps) != _ACCELERATED_STEPS or not isinstance(storage, RoundWeights):
            return None
        if (atoms := storage.support_size(state.x)) >= _MOST_ATOMS:
            return None
        # In few sizes, as each compiles anew.
        wanted = storage.first_capacity * (4 if atoms < 3 * storage.first_capacity else 16)
        return self.first, handed_to(self.first, state, storage.capacity_for(wanted))


class Escalating(Schedule):
    """Accelerated steps, and under the default rule Newton steps if those are slow.

    Along a flat direction a gradient step is lost in the rounding of x, long before the answer.

    Attributes:
        slow: the step at which the first method has cost as much as a few of the second's.
    """

    slow: int = static()

    def newton(self) -> Solver:
        problem = self.first.problem
        return (Pivoting if problem.domain.box_size else ProximalNewton)(problem, None)

    def solvers(self) -> Iterator[Solver]:
        yield self.first
        yield self.newton()

    def resumed_by(self, solver: Solver) -> Schedule:
        return self.replace(first=solver) if type(solver) is type(self.first) else Schedule(solver)

    def steps_left(self, state: State) -> int:
        return left if (left := self.slow - int(state.steps)) > 0 else NEVER

    def after_pause(
        self, solver: Solver, state: State, *, is_full: bool, has_stalled: bool, rescues: bool
    ) -> Turn | None:
        is_first = type(solver) is type(self.first)
        if not (rescues and is_first and (has_stalled or int(state.steps) >= self.slow)):
            return None
        newton = self.newton()
        return newton, handed_to(newton, state, newton.storage.capacity_for(0))

    def fallback(self, capacity: int | None, rescues: bool) -> Fallback | None:
        return Fallback(self.newton(), lambda _, steps: steps >= self.slow) if rescues else None


def handed_to(solver: Solver, state: State, capacity: int | None) -> State:
    """A state of ``solver`` at the same point and step count."""
    new = begin(trees.cast(solver, state.scale.dtype), state.x, None, capacity)
    kept = {name: getattr(state, name) for name in ("steps", "passes", "scale", "feasible_start")}
    return new.replace(**kept)
