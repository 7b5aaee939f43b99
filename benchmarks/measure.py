"""How the benchmarks time, weigh and print."""

import importlib.metadata
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

_SETTLE_SECONDS = 0.15  # BLAS threads spin after a call, and would slow whoever runs next.


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - began, answer


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> dict[str, list[float]]:
    """Time the runners in turn, ``rounds`` times over, after a call each that is not counted."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, run in runners.items():
            time.sleep(_SETTLE_SECONDS)
            times[name].append(timed(run)[0])
    return {name: seconds[1:] for name, seconds in times.items()}


def fastest(times: dict[str, list[float]], names: Iterable[str]) -> str:
    return min(names, key=lambda name: statistics.median(times[name]))


def ratio(times: dict[str, list[float]], ours: str, peer: str) -> float:
    return statistics.median(a / b for a, b in zip(times[ours], times[peer], strict=True))


def milliseconds(seconds: list[float]) -> str:
    return f"{1e3 * statistics.median(seconds):,.0f} ms"


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # There, getrusage also counts the parent's peak.
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def print_setting(*packages: str) -> None:
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    machine = f"{os.cpu_count()} {platform.machine()} cores, device {jax.devices()[0].device_kind}"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")


def print_header(*columns: str) -> None:
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
