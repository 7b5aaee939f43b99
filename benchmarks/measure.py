"""How the benchmarks time, weigh and print."""

import argparse
import functools
import importlib.metadata
import math
import multiprocessing
import os
import pathlib
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

_SETTLE_SECONDS = 0.15  # BLAS threads spin after a call, and would slow whoever runs next.


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - began, answer


def race(
    runners: dict[str, Callable[[], Any]],
    rounds: int,
    settle: float = _SETTLE_SECONDS,
    warm: bool = True,
) -> dict[str, list[float]]:
    """Time the runners in turn, ``rounds`` times over. ``warm`` adds a round, not counted."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + warm):
        for name, run in runners.items():
            time.sleep(settle)
            times[name].append(timed(run)[0])
    return {name: seconds[warm:] for name, seconds in times.items()}


@jax.jit
def take_steps(solver: Any, state: Any, key: jax.Array, count: Any) -> Any:
    """``count`` steps in one compiled loop, with no checks."""

    def step(_: jax.Array, state: Any) -> Any:
        return solver.step(state, jax.random.fold_in(key, state.steps))

    return jax.lax.fori_loop(0, count, step, state)


def progress(solver: Any, seconds: float, seed: int = 0) -> Iterator[tuple[float, Any]]:
    """The time spent stepping and the state, at ever wider intervals. Compiling is left out."""
    key, state = jax.random.key(seed), solver.init()
    jax.block_until_ready(take_steps(solver, state, key, 0))
    spent, count = 0.0, 1
    while spent < seconds:
        took, state = timed(functools.partial(take_steps, solver, state, key, count))
        spent += took
        count = max(1, min(2 * count, int(count * spent / took / 8)))
        yield spent, state


def save(figure: Any, name: str) -> None:
    path = pathlib.Path("docs", "figures", f"{name}.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Saved {path}")


def fastest(times: dict[str, list[float]], names: Iterable[str]) -> str:
    return min(names, key=lambda name: statistics.median(times[name]))


def ratio(times: dict[str, list[float]], ours: str, peer: str) -> float:
    return statistics.median(a / b for a, b in zip(times[ours], times[peer], strict=True))


def milliseconds(seconds: list[float]) -> str:
    return f"{1e3 * statistics.median(seconds):,.0f} ms"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1e3 * seconds:.{int(seconds < 0.01)}f} ms"


def parse(parser: argparse.ArgumentParser, x64: bool = True) -> argparse.Namespace:
    """Add ``--device`` to a command's options, and set JAX up here and in child processes."""
    parser.add_argument("--device", help="cpu, cuda or tpu. The default is JAX's")
    arguments = parser.parse_args()
    # The first is the default. A callback, such as that of HiGHS, needs a CPU device too.
    platforms = arguments.device and ",".join(dict.fromkeys([arguments.device, "cpu"]))
    settings = {
        "jax_platforms": platforms,
        "jax_enable_x64": x64,
        "jax_enable_compilation_cache": False,  # It would hide a first call's time and memory.
    }
    for name, value in settings.items():
        if value is not None:
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)
    try:
        jax.devices(arguments.device)
    except (RuntimeError, AssertionError):
        parser.error(f"JAX finds no {arguments.device} device. Install its plugin, or use cpu.")
    return arguments


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` where nothing has been compiled or allocated yet."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # An accelerator is shared with it.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def with_jaxfw_from(folder: pathlib.Path, code: str) -> str:
    """A program that runs ``code`` with these benchmarks, and with that folder's jaxfw."""
    paths = [str(folder), str(pathlib.Path(__file__).resolve().parents[1])]
    return f"import sys; sys.path[:0] = {paths}; import jaxfw; sys.path[:2] = {paths[::-1]}\n{code}"


def peak_bytes() -> float:
    """The most memory that this process has held. Windows does not say."""
    if sys.platform == "linux":  # There, getrusage also counts the parent's peak.
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def print_setting(*packages: str) -> str:
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    machine = f"{os.cpu_count()} {platform.machine()} cores, device {jax.devices()[0].device_kind}"
    print(setting := f"{machine}, Python {platform.python_version()}, {versions}", end="\n\n")
    return setting


def print_header(*columns: str) -> None:
    print_row(*columns)
    print_row(*["---"] * len(columns))


def table_row(cells: Iterable[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def print_row(*cells: Any) -> None:
    print(table_row(cells), flush=True)
