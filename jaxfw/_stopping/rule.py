"""What the driver asks of a stopping rule, and the rule of ``tol`` and ``rtol``."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._core import Node, Tree
from jaxfw.problem import Linearisation, Problem
from jaxfw.solvers.base import Budget
from jaxfw.solvers.schedules import Schedule
from jaxfw.solvers.state import State


class Evidence(NamedTuple):
    """A certificate at x, and how the run came to it. Steps count from the start of this call."""

    problem: Problem
    budget: Budget
    state: State
    x: Tree
    local: Linearisation
    value: Array
    gap: Array
    steps: Array
    idle_steps: Array  # Since the gap or the value last improved.
    own_steps: Array  # Since the present method took over.
    has_stalled: Array
    is_spent: Array  # Whether it has no steps left.
    is_running: Array  # False under vmap for an instance that has ended, or is not finite.
    last_steps: Array  # Like the next two, of the certificate before. Negative if there was none.
    last_x: Tree
    memory: Array


class Verdict(NamedTuple):
    converged: Array
    gap: Array  # The best bound at hand.
    tolerance: Array
    memory: Array  # A number that the rule keeps until the next certificate. It starts infinite.
    is_open: Array | None = None  # Whether a hasty rule leaves this certificate to the whole one.


class StoppingRule(Node):
    """When a run has converged."""

    def threshold(self, value: Array, scale: Array) -> Array:
        """The gap at which a run may have converged. ``scale`` is the gap at the default start."""
        raise NotImplementedError

    def judge(self, evidence: Evidence) -> Verdict:
        raise NotImplementedError

    def hasty(self) -> "StoppingRule":
        """The same without the tests that a run seldom needs, which then need not be compiled."""
        return self

    def trigger(self, value: Array, state: State, budget: Budget) -> Array:
        """The estimate of the gap at which this step is worth a certificate."""
        return self.threshold(value, state.scale)

    def value_terms(self, x: Tree, local: Linearisation, scale: Array) -> Array:
        """The size of the value's terms, within whose rounding error a fall is no progress."""
        return scale

    def schedule(self, offered: Schedule) -> Schedule:
        """The part of a schedule that a run under this rule follows."""
        return offered.replace(opening=0)  # Unless a gap ends the run, its Newton steps are needed.

    def shows_face(self, budget: Budget) -> bool | None:
        """Whether such a method ends near enough to tell the optimal face. None if it may."""
        return None


class Tolerance(StoppingRule):
    """``gap <= max(tol, rtol·|value|)``."""

    tol: Array
    rtol: Array

    def threshold(self, value: Array, scale: Array) -> Array:
        return jnp.maximum(self.tol, self.rtol * jnp.abs(value))

    def judge(self, evidence: Evidence) -> Verdict:
        tolerance = self.threshold(evidence.value, evidence.state.scale)
        return Verdict(evidence.gap <= tolerance, evidence.gap, tolerance, evidence.memory)

    def schedule(self, offered: Schedule) -> Schedule:
        """A tolerance may be out of every method's reach, so a stall is no reason to switch."""
        return offered.only_for_room()
