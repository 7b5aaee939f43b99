"""What the automatic choice does when a support outgrows corrective rounds."""

import dataclasses
import functools

from jaxfw.methods.projected import accelerated_gradient
from jaxfw.sets.enumerated import EnumeratedSet
from jaxfw.solvers.accelerated import AcceleratedState
from jaxfw.solvers.base import Solver, State
from jaxfw.solvers.corrective import Corrective
from jaxfw.starts import Start

PATIENCE = 400  # Steps in all, after which the problem counts as ill-conditioned.


@dataclasses.dataclass(frozen=True)
class Relay:
    """Hand over to accelerated steps, and back if they are slow.

    A round costs the square or cube of the support, and only ill conditioning repays that. The
    state alone says whose turn it is, so a resumed run goes the same way.
    """

    rounds: Solver

    @functools.cached_property
    def steps(self) -> Solver:
        return accelerated_gradient(self.rounds.problem)

    @classmethod
    def around(cls, solver: Solver) -> "Relay | None":
        """For an automatic choice that can take turns."""
        domain = solver.problem.domain
        projects = isinstance(domain, EnumeratedSet) and domain.offers("project")
        return cls(solver) if projects and isinstance(solver, Corrective) else None

    def owner(self, state: State | None) -> Solver:
        return self.steps if isinstance(state, AcceleratedState) else self.rounds

    def steps_left(self, state: State) -> int | None:
        """How long accelerated steps may still go on, if it is their turn."""
        return max(PATIENCE - int(state.steps), 0) if isinstance(state, AcceleratedState) else None

    def successor(self, state: State, crowded: bool) -> State | None:
        """The other method's state at the same point, if it is time for that."""
        solver = self.rounds
        if self.steps_left(state) == 0:
            capacity = solver.capacity_for(4 * self._cheap)
        elif crowded and (state.capacity or 0) >= self._cheap and state.steps < PATIENCE:
            solver, capacity = self.steps, None
        else:
            return None
        new = solver.begin(None, Start(state.x, None), capacity)
        return new.replace(steps=state.steps, passes=state.passes)

    @property
    def _cheap(self) -> int:
        """The capacity up to which rounds cost little. A sparse matrix's Hessian is cheaper."""
        return self.rounds.first_capacity * (
            4 if self.rounds.problem.objective.reads_columns else 1
        )
