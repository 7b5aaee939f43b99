"""The protocol that every solver follows, and the functions that start any of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Node, Tree, compiling, control, inputs, memory, reductions, static, trees
from jaxfw._core.aliases import Count, DType
from jaxfw._parts import starts
from jaxfw._parts.starts import Start
from jaxfw.problem import Linearisation, Problem
from jaxfw.sets.base import known_to_contain
from jaxfw.solvers.state import State
from jaxfw.solvers.storage import StateT, Storage

Threshold = Callable[[Array], Array]  # From a value to the gap that would end the run.
SolverT = TypeVar("SolverT", bound="Solver")

OUTSIDE = "x0 is outside the set. Pass a feasible point, or none."
PATIENCE = 256  # First-order steps can zigzag for about so long, and then gain again.
MOST_PATIENCE = 1 << 27  # The stopping rule multiplies it by 8 within an int32.
_FEWEST_COPIES = 8  # Of x, that plain Frank-Wolfe holds, with its state before and after a step.
_COPIES_IN_PLACE = 3  # The state's own, which has x, an earlier x, and atoms.
_MOST_COPIES = 100  # A plain function's curvature takes about 50, for its probes.
_UNCOUNTED_COPIES = 2  # That XLA's kernel libraries may allocate for themselves.
_LONG_PASS = 1e7  # Numbers, whose reading is worth a branch to avoid.
FIRST_CHUNK = 12  # Enough for most runs of Newton steps to end without a return to Python.


def always(count: int) -> Callable[[State], int]:
    return lambda _: count


@dataclasses.dataclass(frozen=True)
class Budget(Generic[StateT]):
    """What the driver needs to know of the number and cost of a solver's steps."""

    max_steps: int = 100_000  # The default of ``solve``.
    patience: Callable[[StateT], Count] = always(PATIENCE)  # The fewest idle steps in a stall.
    first_chunk: Callable[[StateT], int] = always(FIRST_CHUNK)  # Steps that are surely quick.
    steps_per_read: int = 1  # How many it takes to read the data and the state once.
    is_stochastic: bool = False  # Whether they are random, and far cheaper than a certificate.
    takes_newton_steps: bool = False  # Whether one more about doubles the correct digits.
    takes_projected_steps: bool = False  # Whether it converges linearly, by projected steps.
    scatters: bool = False  # Whether writing to scattered places is much of a step.
    is_brief: bool = False  # Whether a whole run does little arithmetic, however it goes.
    is_sequential: bool = False  # Whether on a CPU a step is scalar loops, on short vectors.
    batches_well: bool = True  # Whether instances under vmap gain from stepping together.
    # Whether x is so large that no copy is kept. Its steps must then never leave it not finite.
    works_in_place: bool = False


class Solver(Node, Generic[StateT]):
    """A method bound to a problem. Hand it to ``fw.solve``, or drive it with ``step``.

    >>> import jax, jaxfw as fw
    >>> problem = fw.Problem(lambda x: x @ x, fw.sets.Simplex(2))
    >>> solver = fw.pairwise(problem)
    >>> solver.step(solver.init(), jax.random.key(0)).x.tolist()
    [0.5, 0.5]
    """

    problem: Problem
    capacity: int | None = static()  # None leaves it to the solver, and lets it grow.

    # Users call these.

    def init(self, x0: Tree = None) -> StateT:
        """The state at ``x0``, or at the set's default start."""
        solver = shaped_like(self, x0)
        capacity = solver.storage.capacity_for(solver.storage.fixed_capacity)
        x0 = as_start(solver.problem, x0)
        state = begin(
            prepared(solver, trees.dtype_of(x0) or solver.problem.dtype), x0, None, capacity
        )
        inputs.require(x0 is None or trees.is_traced(state) or state.feasible_start, OUTSIDE)
        return state.for_user()

    @compiling.jit
    def step(self, state: StateT, key: Array | None = None) -> StateT:
        """The state one step later. Methods that do not sample ignore ``key``."""
        return matching(self, state).advance(state, key)

    # Every solver writes these.

    def first_state(self, common: State, local: Linearisation) -> StateT:
        """The state at the start, from the fields that all states have."""
        raise NotImplementedError

    def advance(self, state: StateT, key: Array | None) -> StateT:
        """The algorithm: one step."""
        raise NotImplementedError

    def should_certify(self, state: StateT, threshold: Threshold) -> Array:
        """Whether the driver is to compute the gap now."""
        raise NotImplementedError

    # Some override these.

    def solution(self, state: StateT) -> Tree:
        """The point that the run would return now."""
        return state.x

    def linearise(self, x: Tree, image: Tree = None) -> Linearisation:
        """The value and gap at ``x`` on all the data. An image that is known saves a product."""
        return self.problem.linearise(x, image)

    def size_up(self, x: Tree, image: Tree = None, is_warm: bool = False) -> Linearisation:
        """The same at a default or a warm start, where a looser gap will do."""
        return self.linearise(x, image)

    def certify(self, state: StateT, far: Threshold | None = None) -> Linearisation:
        """The same for the solution, with no cache's drift. A gap beyond ``far`` may be loose."""
        return self.linearise(self.solution(state))

    def stationarity(self, x: Tree, local: Linearisation) -> Array:
        return local.gap

    def resume(self, state: StateT) -> StateT:
        """A state from outside, with nothing left in it that could fool ``certify``."""
        return state

    @property
    def storage(self) -> Storage:
        """Where it keeps its atoms. By default it keeps none."""
        return Storage(self.problem, self.capacity)

    @property
    def budget(self) -> Budget[StateT]:
        return Budget(scatters=self.problem.domain.traits.scatters)


def as_call(method: str, **options: Any) -> str:
    """A solver's ``repr``: its method's name, and those of its main options that are not None."""
    given = (f", {name}={value!r}" for name, value in options.items() if value is not None)
    return f"{method}(problem{''.join(given)})"


def shaped_like(solver: SolverT, x: Tree) -> SolverT:
    """The solver with the shapes of its free variables taken from a point."""
    problem = solver.problem.shaped_like(x, "x0")
    return solver if problem is solver.problem else solver.replace(problem=problem)


def matching(solver: SolverT, state: State) -> SolverT:
    """The solver with all its numbers in the state's dtype."""
    dtype = trees.dtype_of(state.x)
    return trees.cast(prepared(shaped_like(solver, state.x), dtype), dtype)


def prepared(solver: SolverT, dtype: DType) -> SolverT:
    problem = solver.problem.prepared(dtype)
    return solver if problem is solver.problem else solver.replace(problem=problem)


def as_start(problem: Problem, x0: Tree) -> Tree:
    if x0 is None:
        return None
    inputs.require(
        problem.domain.offers("contains"),
        "x0 cannot be checked, as the set has no contains(x). Add that, or leave x0 out.",
    )
    return problem.as_point(x0, "x0")


def begin(
    solver: Solver[StateT], x0: Tree, old: Start | None, capacity: int | None, picks: bool = False
) -> StateT:
    """A first state. ``picks`` lets a better point stand in for the set's default start."""
    return _begin(solver, x0, old, trees.dtype_of(x0) or solver.problem.dtype, capacity, picks)


def blank_state(solver: Solver[StateT], dtype: DType, capacity: int | None) -> StateT:
    """The shapes of a state, with no memory behind them."""
    return _begin.eval_shape(solver, None, None, dtype, capacity, False).for_user()


@functools.partial(compiling.jit, static_argnums=(3, 4, 5))
def _begin(
    solver: Solver, x0: Tree, old: Start | None, dtype: DType, capacity: int | None, picks: bool
) -> State:
    solver = trees.cast(prepared(solver, dtype), dtype)
    problem, domain, storage = solver.problem, solver.problem.domain, solver.storage
    start, default = storage.start_at(None, dtype, capacity), storage.default_point(dtype)
    is_newton = problem.objective.is_quadratic and solver.budget.takes_newton_steps
    small = domain.starting_points(dtype).smallest() if picks and is_newton else None
    if is_small := small is not None:
        # A step on a sampled Hessian leaves a share of the distance, and a vertex is far off.
        start, default = storage.start_at(small, dtype, capacity), small
    if picks and (points := starts.candidates(problem, default)) is not None:
        found = lax.map(solver.size_up, points)
        best = starts.best_candidate(points, found)
        other = storage.start_at(trees.row(points, best), dtype, capacity)
        start, usual = trees.where(best == 0, start, other), trees.row(found, best)
    else:
        usual = solver.size_up(default, _image_if_origin(problem, default, is_small))
    local = usual
    if x0 is not None:
        start = storage.start_at(x0, dtype, capacity)
        local = solver.linearise(start.x)
    if old is not None:
        start = storage.warm_start(old, start, capacity)
        local = solver.size_up(start.x, is_warm=True)
    common = State(
        x=start.x,
        active=start.active,
        steps=jnp.int32(0),
        passes=jnp.zeros((), dtype),
        scale=_scale(usual, local, start.x),
        feasible_start=jnp.bool_(True) if x0 is None else known_to_contain(domain, x0),
        capacity=capacity,
    )
    return solver.first_state(common, local)


def _image_if_origin(problem: Problem, x: Tree, may_be: bool) -> Tree:
    """A start at 0 saves a pass over the data. None leaves the image to be computed."""
    columns, is_known = problem.objective.columns(), problem.domain.traits.starts_at_origin
    is_worth_a_look = may_be and problem.work >= _LONG_PASS
    image = columns.origin_image() if columns and (is_known or is_worth_a_look) else None
    if image is None or is_known:
        return image
    return control.when(jnp.any(x != 0), lambda: problem.objective.image(x), image)


def _scale(usual: Linearisation, local: Linearisation, x: Tree) -> Array:
    """The gap at the default start, or failing that at x, or failing that the size of its terms."""
    terms = 0 if local.gradient is None else reductions.dot_and_size(local.gradient, x)[1]
    own = jnp.where(local.gap > 16 * trees.epsilon(local.gap) * terms, local.gap, terms)
    return jnp.where((usual.gap > 0) & jnp.isfinite(usual.gap), usual.gap, own)


def marked_if_outside(solver: Solver[StateT], state: StateT, start: Start) -> StateT:
    """The state, marked infeasible unless something that it holds is in the solver's set."""
    return state.replace(feasible_start=state.feasible_start & solver.storage.admits(start))


def require_room_to_run(solver: Solver, program: compiling.Jitted, *args: Any) -> None:
    """Ask XLA what a program needs, if x is so large that it may not fit."""
    domain = solver.problem.domain
    copy = trees.nbytes(domain.template(solver.problem.dtype))
    if _MOST_COPIES * copy > memory.room():
        needed = program.new_bytes(*args) + _UNCOUNTED_COPIES * copy
        memory.require_room(needed, "the set's shape", domain.shape)


def checked(solver: SolverT) -> SolverT:
    """The solver itself, if its state fits in memory."""
    domain, storage = solver.problem.domain, solver.storage
    copies = _COPIES_IN_PLACE if solver.budget.works_in_place else _FEWEST_COPIES
    needed = copies * trees.nbytes(domain.template(solver.problem.dtype))
    memory.require_room(needed, "the set's shape", domain.shape)
    if solver.capacity is not None:
        inputs.as_count(solver.capacity, "capacity", at_least=2)
        needed = storage.footprint(storage.capacity_for(0) or 0)
        memory.require_room(needed, "capacity", solver.capacity)
    return solver


def require_key(key: Array | None) -> Array:
    if key is None:
        raise ValueError("This method samples, so step needs a key: step(state, key).")
    return key


def require_problem(problem: Problem, takes_free: bool = False) -> None:
    inputs.require(
        isinstance(problem, Problem),
        f"problem must be a fw.Problem(objective, domain), not {type(problem).__name__}.",
    )
    inputs.require(
        takes_free or not problem.domain.traits.has_free,
        "problem has free variables, which this method cannot move. Use fw.in_face.",
    )
