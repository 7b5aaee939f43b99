"""First and later calls in fresh processes, beside another checkout of jaxfw."""

import argparse
import json
import os
import pathlib
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfw as fw
from benchmarks import measure
from benchmarks.cases import workloads

_LATER_SECONDS = 0.5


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


def time_one(name: str, scale: float) -> list[float]:
    jax.config.update("jax_enable_x64", name in workloads.CASES)
    run, later = (
        workloads.CASES[name](scale=scale).ours if name in workloads.CASES else cases()[name],
        [],
    )
    jax.devices()
    first = measure.timed(run)[0]
    while sum(later) < _LATER_SECONDS:
        later.append(measure.timed(run)[0])
    return [first, statistics.median(later)]


def _in_checkout(folder: pathlib.Path, name: str, scale: float) -> list[float]:
    """These benchmarks, on that folder's jaxfw."""
    here = pathlib.Path(__file__).resolve().parents[1]
    paths = [str(folder), str(here)]
    code = (
        f"import sys; sys.path[:0] = {paths}; import jaxfw; sys.path[:2] = {paths[::-1]}\n"
        f"from benchmarks.first_calls import time_one; print(time_one({name!r}, {scale}))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=os.environ))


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
        turns = [
            [_in_checkout(own, name, given.scale) for own in folders] for _ in range(given.rounds)
        ]
        times = np.array(turns)
        ours, ratios = np.median(times[:, 0], axis=0), np.median(times[:, 0] / times[:, 1], axis=0)
        cells = [(measure.duration(u), f"{v:.2g}") for u, v in zip(ours, ratios, strict=True)]
        measure.print_row(name, *cells[0], *cells[1])


if __name__ == "__main__":
    main()
