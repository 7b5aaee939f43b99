"""Run the driver on concrete input, returning to Python every so often.

There a capacity can grow, a bar can move, a callback or the clock can end the run, and Ctrl-C is
heard. What a run seldom needs is compiled there, when it does.
"""

import contextlib
import dataclasses
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfw._core import compiling, devices, extras, trees
from jaxfw._driver import loop
from jaxfw._driver.loop import Pause, Run
from jaxfw._driver.stopping import RUNNING, UNDECIDED, Limits
from jaxfw.result import Result, Status
from jaxfw.solvers.base import Budget, Solver, require_room_to_run
from jaxfw.solvers.schedules import NEVER, Schedule
from jaxfw.solvers.state import State

_CHUNK_SECONDS = 0.5  # A pause copies the state.
_FIRST_BYTES = 2 << 30  # Until it is timed, a chunk reads the data this much.
_GROWTH = 8  # Of a chunk at most, as later steps can be slower than those that were timed.
_SMALL_BYTES = 64 << 20  # A step that reads less is over before a second thread would help.


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises during ``fw.solve``. In an interactive prompt it is ``sys.last_value``.

    Attributes:
        state: the last state. Pass it as ``state=`` to go on.
    """

    def __init__(self, state: State, certify: Callable[[], Result]) -> None:
        super().__init__("The run so far is in this exception's state and result.")
        self.state, self._certify = state, certify

    @functools.cached_property
    def result(self) -> Result:
        """The last state, certified when first asked for."""
        return self._certify()


@dataclasses.dataclass
class HostLoop:
    """One call of ``solve``."""

    schedule: Schedule
    key: Array | None
    limits: Limits
    progress: bool
    callback: Callable[[Result], object] | None
    deadline: float  # By time.perf_counter.
    _times: list[tuple[int, float]] = dataclasses.field(default_factory=list)  # Steps and seconds.
    _fitting: Solver | None = None  # The last whose loop was found to fit in memory.

    @property
    def solver(self) -> Solver:
        """The one whose turn it is."""
        return self.schedule.solver

    def finish(self, run: Run) -> Result:
        """Take the run to its end."""
        length, steps = self._first_length(run), 0
        checks = NEVER if self.callback is None else 1
        if (early := self._if_opening_ends(run)) is not None:
            return early
        try:
            with self._bar() as bar:
                while True:
                    until = min(steps + min(length, self.schedule.steps_left(run.state)), NEVER)
                    may_grow = self.solver.storage.next_capacity(run.state) is not None
                    last_check = None if self.callback is None else int(run.check.steps)
                    with _interrupts_held() if _is_donated(run) else contextlib.nullcontext():
                        run, seconds = self._timed(run, Pause(until, checks, may_grow))
                    status, steps = (np.asarray(u).item() for u in (run.check.status, run.steps))
                    stop = self._report(run, bar, last_check)
                    if (changed := self._changed(run, status, may_grow)) is not None:
                        run = changed
                    elif status != RUNNING:
                        return self._result(run)

                    late = time.perf_counter() >= self.deadline
                    if not run.steps.is_fully_addressable:
                        seconds, stop, late = devices.agreed(seconds, stop, late)
                    if stop or late:
                        return self._cut_short(run, Status.STOPPED if stop else Status.TIME_LIMIT)
                    if changed is not None:
                        length = self._first_length(run)
                    elif steps == until or seconds > _CHUNK_SECONDS:
                        length = int(length * min(_GROWTH, _CHUNK_SECONDS / seconds))
                        length = max(1, min(length, steps // 4) if run.check.recorder else length)
        except KeyboardInterrupt:
            raise Interrupted(
                run.state.for_user(), lambda: self._cut_short(_kept(run), Status.STOPPED)
            ) from None

    def _if_opening_ends(self, run: Run) -> Result | None:
        """A start from an opening has often converged, and then the loop need not be compiled."""
        if not self.schedule.opening or self.callback or self.progress or run.check.recorder:
            return None
        decide = compiling.Jitted(loop.decide, (), tuning_for(self.solver, run.state))
        run = run.replace(check=decide(self.solver, run, self.limits))
        return self._result(run) if np.asarray(run.check.status) == int(Status.CONVERGED) else None

    def _first_length(self, run: Run) -> int:
        if run.check.recorder:
            return 1
        budget = self.solver.budget
        fitting = _FIRST_BYTES // max(_step_bytes(self.solver, budget, run.state), 1)
        return max(1, min(fitting, budget.first_chunk(run.state)))

    def _report(self, run: Run, bar: Any, last_check: int | None) -> bool:
        """Tell the bar and the callback. Returns whether that wants to stop."""
        if bar is not None:
            self._draw(bar, run)
        if self.callback is None or int(run.check.steps) == last_check:
            return False
        return bool(self.callback(self._result(_kept(run))))

    def _changed(self, run: Run, status: int, may_grow: bool) -> Run | None:
        """The run with a larger capacity or another method, if it needs either."""
        stalled = status == Status.STALLED
        if status != RUNNING and not stalled:
            return None
        is_full = may_grow and not stalled and bool(run.check.is_full)
        if (turn := self.schedule.after_pause(run.state, is_full, stalled)) is None:
            return None
        self.schedule, state = turn
        return loop.handed_over(run, state)

    def _advance(self, run: Run, limits: Limits, pause: Pause) -> Run:
        solver = self.solver
        tuning = tuning_for(solver, run.state)
        advance = compiling.Jitted(loop.advance, (), tuning, (1,) if _is_donated(run) else ())
        steps, checks = np.int32(pause.steps), np.int32(pause.checks)
        # A history's times must not count a later compilation.
        quick = limits if run.check.recorder else limits.replace(rule=limits.rule.hasty())
        given = (solver, run, self.key, quick, Pause(steps, checks, pause.may_grow))
        if self._fitting is not solver:
            require_room_to_run(solver, advance, *given)
            self._fitting = solver
        run = advance(*given)
        if np.asarray(run.check.status) != UNDECIDED:
            return run
        decide = compiling.Jitted(loop.decide, (), tuning)
        require_room_to_run(solver, decide, solver, run, limits)
        return run.replace(check=decide(solver, run, limits))

    def _timed(self, run: Run, pause: Pause) -> tuple[Run, float]:
        """A chunk, and the seconds that it took. For a history, compiling does not count."""
        if recording := run.check.recorder is not None:
            self._times = self._times or [(int(run.state.steps), 0.0)]
            run = jax.block_until_ready(self._advance(run, self.limits, pause._replace(checks=0)))
        began = time.perf_counter()
        run = self._advance(run, self.limits, pause)
        run.check.steps.block_until_ready()
        seconds = time.perf_counter() - began
        if recording:
            self._times.append((int(run.state.steps), self._times[-1][1] + seconds))
        return run, seconds

    def _cut_short(self, run: Run, status: Status) -> Result:
        """The result of the state as it is, which may turn out to have converged."""
        if int(run.check.steps) < int(run.steps):
            limits = self.limits.replace(max_steps=np.array(run.steps))
            run = self._advance(run, limits, Pause(NEVER, 1, False))
        if int(run.check.status) in (RUNNING, Status.STEP_LIMIT, Status.CAPACITY_TOO_SMALL):
            run = run.replace(check=run.check.replace(status=jax.device_put(np.int32(status))))
        return self._result(run)

    def _result(self, run: Run) -> Result:
        recorder = run.check.recorder
        history = recorder.trimmed(self._times) if recorder else None
        return loop.result_of(self.solver, run, history)

    def _bar(self) -> Any:
        if not self.progress:
            return contextlib.nullcontext()
        tqdm = extras.need("tqdm.auto", "progress", "progress=True").tqdm
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        return tqdm(total=1.0, desc="solving", bar_format=layout)

    def _draw(self, bar: Any, run: Run) -> None:
        """The bar fills as the gap's logarithm goes from the start's to the tolerance."""
        check = run.check
        value, gap, goal, start = map(
            float, (check.value, check.gap, check.tolerance, run.state.scale)
        )
        share = int(run.steps) / max(int(self.limits.max_steps), 1)
        if 0 < goal < gap < start:
            share = max(share, float(np.log(start / gap) / np.log(start / goal)))
        bar.set_postfix_str(
            f"gap={gap:.2e}, value={value:.8g}, steps={int(run.state.steps)}", False
        )
        bar.n = 1.0 if gap <= goal else max(bar.n, share)
        bar.update(0)


def _is_donated(run: Run) -> bool:
    """Whether a chunk writes over the run that it is given."""
    return run.check.x is None


def _kept(run: Run) -> Run:
    """The run, or a copy if a user and a later chunk cannot share it."""
    return jax.device_put(run, may_alias=False) if _is_donated(run) else run


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C waits for the end. Until then neither the old state nor the new one is at hand."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *given: held.append(given))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        usual(*held[0])


def tuning_for(solver: Solver, state: State | None = None) -> devices.Tuning:
    """How to compile a solver's start, or its loop from a state."""
    budget = solver.budget
    is_small = _step_bytes(solver, budget, state) < _SMALL_BYTES
    return devices.Tuning(is_small, budget.is_brief, budget.scatters, budget.is_sequential)


def _step_bytes(solver: Solver, budget: Budget, state: State | None) -> int:
    """About how much memory a step reads."""
    return trees.nbytes((solver, state)) // budget.steps_per_read
