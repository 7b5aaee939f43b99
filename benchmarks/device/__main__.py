"""Check every method on this device, and time it beside this machine's CPU and plain JAX."""

import argparse
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from benchmarks import measure
from benchmarks.device import baselines
from benchmarks.device.checks import CHECKS
from benchmarks.device.workloads import WORKLOADS, Workload

_SECONDS = 465  # With the imports, that is within eight minutes.
_COMPILING_AT_ONCE = 6
_LATER_SECONDS, _MOST_CALLS = 1, 20
_NOT_RUN = "not run"
_COLUMNS = ("first call", "later", "on the CPU", *baselines.METHODS, "data read", "by A @ x")


def _first_and_later(run: Callable[[], Any]) -> tuple[float, float, Any]:
    first, answer = measure.timed(run)
    later = [measure.timed(run)[0]]
    while sum(later) < _LATER_SECONDS and len(later) < _MOST_CALLS:
        later.append(measure.timed(run)[0])
    return first, float(np.median(later)), answer


class Report:
    """It is filled in as the work goes on, so that it can be printed at any time."""

    def __init__(self, workloads: list[str], scale: float) -> None:
        self.scale, self.failures = scale, list[str]()
        self.passed = list[str]()
        self.cells = {name: dict.fromkeys(_COLUMNS, _NOT_RUN) for name in workloads}
        self._ours: dict[str, tuple[float, Any]] = {}  # A later call's seconds, and its result.

    def fill(self) -> None:
        """What matters most comes first, in case the time runs out."""
        with ThreadPoolExecutor(min(_COMPILING_AT_ONCE, os.cpu_count() or 1)) as pool:
            list(pool.map(lambda name: self._guarded(self._check, name), CHECKS))
        self.time_workloads()

    def time_workloads(self) -> None:
        for stage in (self._on_device, self._on_cpu, self._baselines):
            for name in self.cells:
                if stage == self._on_device or name in self._ours:
                    self._guarded(stage, name)

    def _guarded(self, stage: Callable[[str], None], name: str) -> None:
        try:
            stage(name)
        except Exception as error:  # Whatever a new device refuses, the rest still runs.
            self.failures.append(f"{name}: {type(error).__name__}: {str(error)[:500]}")

    def _check(self, name: str) -> None:
        if CHECKS[name]():
            self.passed.append(name)
        else:
            self.failures.append(f"{name}: the answer is wrong")

    def _on_device(self, name: str) -> None:
        workload, cells = WORKLOADS[name](self.scale), self.cells[name]
        first, later, result = _first_and_later(workload.solve)
        self._ours[name] = later, jax.device_get(result.replace(state=None))
        cells.update({"first call": measure.duration(first), "later": measure.duration(later)})
        cells.update(_bandwidths(workload, later, result))
        cells.update({} if workload.baseline else dict.fromkeys(baselines.METHODS, ""))
        if not np.all(result.converged):
            self.failures.append(f"{name}: it did not converge")

    def _on_cpu(self, name: str) -> None:
        if jax.default_backend() == "cpu":
            self.cells[name]["on the CPU"] = ""
            return
        with jax.default_device(jax.devices("cpu")[0]):
            _, later, other = _first_and_later(WORKLOADS[name](self.scale).solve)
        seconds, own = self._ours[name]
        self.cells[name]["on the CPU"] = _multiple(later / seconds)
        value, gap = jax.device_get((other.value, other.gap))
        if np.any(np.abs(own.value - value) > own.gap + gap + 1e-5 * np.abs(value)):
            self.failures.append(f"{name}: the value is not the CPU's")

    def _baselines(self, name: str) -> None:
        if (baseline := WORKLOADS[name](self.scale).baseline) is None:
            return
        for label, method in baselines.METHODS.items():
            with jax.default_matmul_precision("highest"):  # Or their gaps would be false.
                _, later, is_met = _first_and_later(baseline(method))
            ratio = _multiple(later / self._ours[name][0])
            self.cells[name][label] = ratio if np.all(is_met) else f"fell short, {ratio}"

    def print(self) -> None:
        print(f"{len(self.passed)} of {len(CHECKS)} checks passed.", *self.failures, sep="\n")
        print("\nTimes beside ours are multiples of a later call.", end=" ")
        print(f"The workloads are at {self.scale:g} of their size.\n")
        measure.print_header("workload", *_COLUMNS)
        for name, cells in self.cells.items():
            measure.print_row(name, *(cells[column] for column in _COLUMNS))


def _multiple(ratio: float) -> str:
    return f"× {ratio:,.0f}" if ratio >= 10 else f"× {ratio:.2g}"


def _bandwidths(workload: Workload, seconds: float, result: Any) -> dict[str, str]:
    """Counting one read of the matrix for each gradient, and beside it what one product reaches."""
    if workload.dense is None:
        return {"data read": "", "by A @ x": ""}
    A = jax.device_put(workload.dense)
    product, x = jax.jit(lambda A, x: A @ x), A[0]
    rates = float(result.state.passes) / seconds, 1 / _first_and_later(lambda: product(A, x))[1]
    ours, plain = (f"{rate * A.nbytes / 1e9:,.1f} GB/s" for rate in rates)
    return {"data read": ours, "by A @ x": plain}


def main() -> None:
    began = time.perf_counter()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("only", nargs="*", help="the workloads whose names start like this")
    parser.add_argument("--scale", type=float, default=1, help="of the workloads' sizes")
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="after which it ends")
    given = measure.parse(parser, x64=False)
    if not (names := [name for name in WORKLOADS if name.startswith(tuple(given.only or [""]))]):
        parser.error(f"no workload starts like that. They are: {'; '.join(WORKLOADS)}")
    measure.print_setting()
    report = Report(names, given.scale)
    (worker := threading.Thread(target=report.fill, daemon=True)).start()
    worker.join(given.seconds - (time.perf_counter() - began))
    report.print()
    if worker.is_alive():
        print("\nThe time ran out. For the rest, name some workloads or raise --seconds.")
    sys.stdout.flush()
    # A compiled program cannot be interrupted, and an ordinary exit would wait for it.
    os._exit(len(report.passed) < len(CHECKS) or bool(report.failures))


if __name__ == "__main__":
    main()
