"""Which solver runs when. The driver asks a schedule, whether the method was named or not.

A state's kind and step count alone say whose turn it is, so a resumed run goes the same way.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array

from jaxfw._core import Flag, Node, Tree, static, trees
from jaxfw._core.scheduling import by_platform, runs_wide
from jaxfw.problem import Problem
from jaxfw.solvers.base import Budget, Solver, begin
from jaxfw.solvers.state import State

NEVER = 2**31 - 1  # As a number of steps.
RETURN_STEP = 400  # A problem that accelerated steps have not solved by then is ill-conditioned.


class Fallback(NamedTuple):
    """A second solver for a traced run, and when the first gives way to it."""

    solver: Solver
    is_due: Callable[[Array, Array, Flag], Array]  # From is_full, the steps and has_stalled.


class Schedule(Node):
    """One solver to the end, whose capacity grows when it is full."""

    solver: Solver
    opening: int = static(default=0, kw_only=True)  # The most cheap steps that may find its start.
    # One that is faster for the instances of a vmap, and then leaves a state of ``solver``.
    stand_in: Callable[[Problem], Solver] | None = static(default=None, kw_only=True)

    @property
    def max_steps(self) -> int:
        return self.solver.budget.max_steps

    def turns(self) -> Iterator["Schedule"]:
        """The schedule as it stands during each solver's turn."""
        yield self

    def widened(self) -> "Schedule":
        """The schedule on an accelerator, whose states have the same layout."""
        return self

    def on_each_platform(self, run: Callable[["Schedule"], Tree]) -> Tree:
        """``run`` of this schedule or the widened one, as the program's platform has it."""
        wide = self.widened()
        return run(self) if wide is self else by_platform(lambda: run(self), lambda: run(wide))

    def for_direct_call(self) -> "Schedule":
        """This schedule or the widened one, as the data's device has it."""
        wide = self.widened()
        return wide if wide is not self and runs_wide(self) else self

    def only_for_room(self) -> "Schedule":
        """The same, but neither a stall nor slow progress changes the solver."""
        return self

    def steps_left(self, state: State) -> int:
        """How long until the solver may change for want of progress."""
        return NEVER

    def after_pause(
        self, state: State, is_full: bool, has_stalled: bool
    ) -> tuple["Schedule", State] | None:
        """How a run on concrete input goes on, or None to change nothing.

        ``is_full`` says that storage is full and can grow.
        """
        storage = self.solver.storage
        return (self, storage.grow(state, storage.next_capacity(state) or 0)) if is_full else None

    def fallback(self, capacity: int | None) -> Fallback | None:
        """The same for a traced run, in which no capacity can grow."""
        return None


class Widening(Schedule):
    """A solver that moves more in each step on an accelerator."""

    widen: Callable[[Any], Solver] = static()

    def widened(self) -> Schedule:
        return Schedule(self.widen(self.solver))


class Switching(Schedule):
    """A solver that gives way to a second when it outgrows its storage, stalls or is slow."""

    second: Callable[[Problem], Solver] = static()  # Builds that one from the problem.
    # The step at which the first is slow. With None, neither that nor a stall counts.
    slow: int | None = static()
    period: int = static()  # It counts as slow again after every so many more steps.

    @property
    def max_steps(self) -> int:
        return max(super().max_steps, Budget.max_steps)  # Most would be first-order steps.

    def _switched(self) -> "Switched":
        return Switched(self.second(self.solver.problem), self)

    def turns(self) -> Iterator[Schedule]:
        yield self
        yield self._switched()

    def only_for_room(self) -> Schedule:
        return self.replace(slow=None)

    def steps_left(self, state: State) -> int:
        if self.slow is None:
            return NEVER
        left = self.slow - int(state.steps)
        return left if left > 0 else (left - 1) % self.period + 1

    def _gives_way(self, lacks_room: Flag, is_slow: Flag, has_stalled: Flag) -> Flag:
        return lacks_room | ((is_slow | has_stalled) & (self.slow is not None))

    def after_pause(
        self, state: State, is_full: bool, has_stalled: bool
    ) -> tuple[Schedule, State] | None:
        steps = int(state.steps)
        late = steps - (self.slow or NEVER)
        lacks_room = is_full and self.solver.storage.is_too_costly(state, steps >= RETURN_STEP)
        if not self._gives_way(lacks_room, late >= 0 and late % self.period == 0, has_stalled):
            return super().after_pause(state, is_full, has_stalled)
        switched = self._switched()
        return switched, handed_to(switched.solver, state)

    def fallback(self, capacity: int | None) -> Fallback | None:
        wait = self.solver.storage.steps_to_fill(capacity)

        def is_due(is_full: Array, steps: Array, has_stalled: Flag) -> Any:
            lacks_room = wait is not None and is_full & (steps >= wait)
            return self._gives_way(lacks_room, steps >= (self.slow or NEVER), has_stalled)

        return Fallback(self._switched().solver, is_due) if wait or self.slow else None


class Switched(Schedule):
    """The second solver's turn. At ``RETURN_STEP`` the first has another, if it can make room."""

    before: Schedule

    def only_for_room(self) -> Schedule:
        return self.replace(before=self.before.only_for_room())

    def steps_left(self, state: State) -> int:
        return left if (left := RETURN_STEP - int(state.steps)) > 0 else NEVER

    def after_pause(
        self, state: State, is_full: bool, has_stalled: bool
    ) -> tuple[Schedule, State] | None:
        first = self.before.solver
        capacity = int(state.steps) == RETURN_STEP and first.storage.capacity_to_hold(state.x)
        return (self.before, handed_to(first, state, capacity)) if capacity else None


def handed_to(solver: Solver, state: State, capacity: int | None = None) -> State:
    """A state of ``solver`` at the same point and step count."""
    capacity = solver.storage.capacity_for(0) if capacity is None else capacity
    new = begin(trees.cast(solver, state.scale.dtype), state.x, None, capacity)
    kept = {name: getattr(state, name) for name in ("steps", "passes", "scale", "feasible_start")}
    return new.replace(**kept)
