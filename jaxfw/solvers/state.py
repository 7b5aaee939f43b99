"""What the states of all solvers share. Checkpoints hold their fields by name."""

from typing import Generic, TypeVar

from jax import Array

from jaxfw._core.trees import Node, Tree, static
from jaxfw._parts.active_set import ConvexCombination

ActiveT = TypeVar("ActiveT")


class State(Node, Generic[ActiveT]):
    """What every solver's state has.

    Attributes:
        x: the iterate.
        active: its atoms and weights, for a method that keeps them.
        steps: calls of ``step`` so far.
        passes: work so far, in full gradients.
        scale: the gap at the default start, by which rounding errors are judged.
        feasible_start: False if the run began outside the set.
        capacity: the number of atoms that there is room for, or None.
    """

    x: Tree
    active: ActiveT
    steps: Array
    passes: Array
    scale: Array
    feasible_start: Array
    capacity: int | None = static()

    def with_atoms(self) -> "State":
        """What a warm start can use."""
        return self.bare().replace(active=self.active)

    def bare(self) -> "State[None]":
        """What is the same for every method, which is enough for a warm start."""
        return State(self.x, None, self.steps, self.passes, self.scale, self.feasible_start, None)


class RoundState(State[ConvexCombination]):
    """The state of a method that takes corrective rounds.

    Attributes:
        atom_count: the active atoms, and a margin while their number grows fast.
        sample_parts: how many parts of a tall matrix the Hessian reads.
    """

    atom_count: Array
    sample_parts: Array
