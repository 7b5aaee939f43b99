"""Count each workload's loop trips under an accelerator's schedules, and compile it for one."""

import argparse
import os
import pathlib
from collections.abc import Iterator

import jax
import numpy as np

import jaxfw as fw
from benchmarks import data, measure
from benchmarks.accelerators import compilers, trips
from benchmarks.accelerators.workloads import WORKLOADS


def _counted(name: str) -> tuple[list[str], bool]:
    """The row's cells, and whether it converged within its trips."""
    if (most := WORKLOADS[name].most_trips) is None:
        return ["", ""], True
    function, arguments = WORKLOADS[name].program()
    result, counts = trips.count(function, *arguments)
    converged = bool(np.all(result["status"] == fw.Status.CONVERGED))
    steps = f"{np.max(result['steps'])}{'' if converged else ', **not converged**'}"
    return [steps, f"{counts.total():,}"], converged and counts.total() <= most


def _compiled(name: str, platform: str, other: pathlib.Path | None, rounds: int) -> Iterator[str]:
    """The fastest of some rounds, in which the two checkouts take turns."""
    program, folders = f"WORKLOADS[{name!r}].program()", [None, other] if other else [None]
    turns = [[compilers.compiled(platform, program, u) for u in folders] for _ in range(rounds)]
    own, *others = map(min, zip(*turns, strict=True))
    ratios = (f"× {own.seconds / u.seconds:.2f}" for u in others)
    yield ", ".join([measure.duration(own.seconds), *ratios])
    yield f"{own.working_bytes / 1e6:,.0f} MB, × {own.working_bytes / own.argument_bytes:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
    parser.add_argument("only", nargs="*", help="the workloads whose names start like this")
    parser.add_argument("--other", type=pathlib.Path, help="a folder that holds another jaxfw/")
    parser.add_argument("--rounds", type=int, default=3, help="of compiling")
    given = parser.parse_args()
    os.environ.update(compilers.WITHOUT_DEVICE)
    jax.config.update("jax_platforms", "cpu")
    if not (names := [name for name in WORKLOADS if name.startswith(tuple(given.only or [""]))]):
        parser.error(f"no workload starts like that. They are: {'; '.join(WORKLOADS)}")
    if (other := given.other and given.other.resolve()) and not (other / "jaxfw").is_dir():
        parser.error(f"{other} holds no jaxfw/. Make one with git worktree add.")

    measure.print_setting()
    platforms, columns = list(filter(compilers.interpreter, compilers.DEVICES)), []
    for platform, device in compilers.DEVICES.items():
        if platform in platforms:
            columns += [f"{device}: compiling", "working memory, over the data"]
        else:
            print(f"Nothing is compiled for the {device}: set JAXFW_{platform.upper()}_PYTHON.\n")
    measure.print_header("workload", "steps", "trips", *columns)
    is_met = True
    for name in names:
        try:
            cells, is_within = _counted(name)
        except data.MissingDataError as error:
            measure.print_row(name, error)
            continue
        is_met &= is_within
        for platform in platforms:
            cells += _compiled(name, platform, other, given.rounds)
        measure.print_row(name, *cells)
    raise SystemExit(not is_met)


if __name__ == "__main__":
    main()
