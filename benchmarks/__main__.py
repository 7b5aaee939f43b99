"""Run every workload beside its peers, check each answer, and write the table and the plot."""

import argparse
import pathlib
import re
import statistics
from typing import Any

import jax

from benchmarks import data, measure
from benchmarks.cases import workloads

PAGE = pathlib.Path("docs", "benchmarks.md")
PEERS = (
    "scikit-learn",
    "skglm",
    "celer",
    "copt",
    "daqp",
    "clarabel",
    "osqp",
    "jaxopt",
    "qpax",
    "numba",
)
COLUMNS = ("case", "first call", "later", "best peer", "ratio", "peak memory", "other peers")


def cells(row: dict[str, Any]) -> list[str]:
    peers = {name: measure.duration(seconds) for name, seconds in row["peers"].items()}
    best, ratio = f"{row['best']}, {peers.pop(row['best'])}", f"{row['ratio']:.2g}"
    others = [f"{name} {time}" for name, time in peers.items()]
    return [
        row["label"],
        f"{row['first']:.1f} s",
        measure.duration(row["later"]),
        best,
        f"**{ratio}**" if row["ratio"] > 1 else ratio,
        f"{row['peak'] / 1e9:.2f} GB",
        "; ".join(others + [f"{name} fell short" for name in row["failed"]]),
    ]


def draw(rows: list[dict[str, Any]]) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 1 + 0.27 * len(rows)), layout="constrained")
    ratios, labels = [row["ratio"] for row in rows], [row["label"].replace("*", "") for row in rows]
    colours = ["tab:blue" if ratio <= 1 else "tab:orange" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.2g}" for ratio in ratios], padding=3)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set(
        xscale="log", xlim=(min(ratios) / 2, max(*ratios, 1) * 2), ylim=(len(rows) - 0.3, -0.7)
    )
    axes.set_xlabel("jaxfw's time over the best peer's, after the first call")
    return figure


def report(rows: list[dict[str, Any]], setting: str, writes: bool) -> None:
    texts = [row["ratio"] for row in rows if row["name"].startswith("text")]
    summary = (
        f"The geometric mean on text is {statistics.geometric_mean(texts):.2f}." if texts else ""
    )
    print(f"\n{summary}")

    missing = sorted({name for row in rows for name in row["generated"]})
    for name in missing:
        print(f"{name} is not in JAXFW_DATA. The real set is from {data.SOURCES[name]}.")
    if writes and not missing:
        _write(rows, setting, summary)


def _write(rows: list[dict[str, Any]], setting: str, summary: str) -> None:
    """Each minor version of jax has a section of the page, and a plot."""
    version = "{}.{}".format(*jax.__version_info__)
    measure.save(draw(rows), f"ratios-{version}")
    plot = f"![jaxfw's time over the best peer's, for each case](figures/ratios-{version}.png)"
    table = map(measure.table_row, [COLUMNS, ["---"] * len(COLUMNS), *map(cells, rows)])
    section = "\n\n".join([f"### jax {version}", f"{setting}.", plot, "\n".join(table), summary])
    before, old, after = re.split("<!-- (?:results|end) -->", PAGE.read_text())
    others = [own.strip() for own in re.split("(?=### )", old) if f"### jax {version}\n" not in own]
    text = "\n\n".join(sorted(filter(None, [*others, section])))
    PAGE.write_text(f"{before}<!-- results -->\n{text}\n<!-- end -->{after}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the cases whose names start like this")
    parser.add_argument("--quick", action="store_true", help="a case of each, some cut down")
    arguments = measure.parse(parser)
    scales = workloads.QUICK if arguments.quick else dict.fromkeys(workloads.CASES, 1)
    names = [name for name in scales if name.startswith(tuple(arguments.only) or "")]
    if not names:
        parser.error(f"no case starts like that. They are: {', '.join(scales)}")

    setting = measure.print_setting("numpy", *PEERS)
    measure.print_header(*COLUMNS)
    rows = []
    for name in names:
        rows.append(measure.in_new_process(workloads.run, name, scales[name]))
        measure.print_row(*cells(rows[-1]))
    report(rows, setting, writes=not (arguments.quick or arguments.only))


if __name__ == "__main__":
    main()
