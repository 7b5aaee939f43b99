"""First and later calls in fresh processes, beside another checkout of jaxfw."""

import argparse
import contextlib
import pathlib
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxfw as fw
from benchmarks import measure
from benchmarks.cases import workloads

_LATER_SECONDS = 3


def cases() -> dict[str, Callable[[], Any]]:
    """They are in float32, and have no options."""
    rng = np.random.default_rng(0)
    F, X, costs = (np.float32(rng.normal(size=own)) for own in [(60, 30), (442, 10), (256, 30)])
    Q, y = F.T @ F / 60, X[:, 0] - X[:, 1] + np.float32(rng.normal(size=442))

    def quadratic(c: Any) -> Any:
        return fw.solve(fw.Problem(fw.objectives.quadratic(Q, c), fw.sets.Simplex(30))).x

    def lasso(radius: Any) -> Any:
        return fw.solve(fw.Problem(fw.objectives.least_squares(X, y), fw.sets.L1Ball(10, radius))).x

    def loss(x: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(F @ x)

    return {
        "a quadratic of 30": lambda: quadratic(costs[0]),
        "a lasso, 442 × 10": lambda: lasso(1.5),
        "a function of 30": lambda: fw.solve(fw.Problem(loss, fw.sets.Simplex(30))).x,
        "256 quadratics, jit and vmap": lambda run=jax.jit(jax.vmap(quadratic)): run(costs),  # noqa: B008
    }


def serve(name: str, scale: float) -> None:
    """Say when the data is ready, and then time one call for each line of input."""
    jax.config.update("jax_enable_x64", name in workloads.CASES)
    run = workloads.CASES[name](scale=scale).ours if name in workloads.CASES else cases()[name]
    print(jax.device_count(), flush=True)
    for _ in sys.stdin:
        print(measure.timed(run)[0], flush=True)


@contextlib.contextmanager
def _in_checkout(folder: pathlib.Path, name: str, scale: float) -> Iterator[Callable[[], float]]:
    """A function that times one call of these benchmarks on that folder's jaxfw."""
    code = measure.with_jaxfw_from(
        folder, f"from benchmarks.first_calls import serve; serve({name!r}, {scale})"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as process:

        def timed() -> float:
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        process.stdout.readline()
        yield timed


def in_turns(folders: Sequence[pathlib.Path], name: str, scale: float) -> np.ndarray:
    """(calls, folders) seconds. Single calls alternate, as the load on a host soon changes."""
    with contextlib.ExitStack() as stack:
        timers = [stack.enter_context(_in_checkout(own, name, scale)) for own in folders]
        times: list[list[float]] = []
        while len(times) < 2 or np.sum(times[1:]) < _LATER_SECONDS:
            times.append([timed() for timed in timers])
    return np.array(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=pathlib.Path, help="a folder that holds another jaxfw/")
    parser.add_argument(
        "only", nargs="*", help="instead, the workloads whose names start like this"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="of the workloads' data")
    given = measure.parse(parser)
    other = given.other.resolve()
    names = [name for name in workloads.CASES if name.startswith(tuple(given.only))]
    if given.only and not names:
        parser.error(f"no case starts like that. They are: {', '.join(workloads.CASES)}")
    if not (other / "jaxfw").is_dir():
        parser.error(f"{other} holds no jaxfw/. Make one with git worktree add.")
    measure.print_setting()
    measure.print_header("problem", "first call", "over the other's", "later", "over the other's")
    folders = (pathlib.Path(fw.__file__).parents[1], other)
    for name in names or [*cases(), "text: reviews, radius 100", "nearest"]:
        rounds = [in_turns(folders, name, given.scale) for _ in range(given.rounds)]
        cells = [
            (measure.duration(np.median(own[:, 0])), f"{np.median(own[:, 0] / own[:, 1]):.2f}")
            for own in (np.array([u[0] for u in rounds]), np.vstack([u[1:] for u in rounds]))
        ]
        measure.print_row(name, *cells[0], *cells[1])


if __name__ == "__main__":
    main()
