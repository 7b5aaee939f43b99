"""The table of cases in the manual, and its plot. The page is the only record of a figure."""

import pathlib
import re
import statistics
from collections.abc import Iterable
from typing import Any

from benchmarks import measure

PAGE = pathlib.Path("docs", "benchmarks.md")
COLUMNS = ("case", "first call", "later", "best peer", "ratio", "peak memory", "other peers")
_SECOND = "second jax: first call, ratio"

Table = dict[str, list[str]]  # The cells of each case.


def cells(row: dict[str, Any]) -> list[str]:
    peers = {name: measure.duration(seconds) for name, seconds in row["peers"].items()}
    best, ratio = f"{row['best']}, {peers.pop(row['best'])}", f"{row['ratio']:.2g}"
    others = [f"{name} {time}" for name, time in peers.items()]
    return [
        row["label"],
        f"{row['first']:.1f} s",
        measure.duration(row["later"]),
        best,
        f"**{ratio}**" if float(ratio) > 1 else ratio,
        f"{row['peak'] / 1e9:.2f} GB",
        "; ".join(others + [f"{name} fell short" for name in row["failed"]]),
    ]


def _ratios(table: Table) -> dict[str, float]:
    return {name: float(own[4].strip("*")) for name, own in table.items() if own[4]}


def summary(table: Table) -> str:
    texts = [ratio for name, ratio in _ratios(table).items() if name.startswith("text")]
    return f"The geometric mean on text is {statistics.geometric_mean(texts):.2f}." if texts else ""


def draw(table: Table) -> Any:
    import matplotlib.pyplot as plt

    labels, ratios = zip(*_ratios(table).items(), strict=True)
    figure, axes = plt.subplots(figsize=(9, 1 + 0.24 * len(labels)), layout="constrained")
    colours = ["tab:blue" if ratio <= 1 else "tab:orange" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.2g}" for ratio in ratios], padding=3)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(ratios) / 2, max(*ratios, 1) * 2))
    axes.set_ylim(len(labels) - 0.3, -0.7)
    axes.set_xlabel("jaxfw's time over the best peer's, after the first call")
    return figure


def update(row: dict[str, Any], names: Iterable[str], setting: str, is_second: bool) -> Table:
    """Write one case into the page, or only its last cell. ``names`` orders the rows."""
    before, old, after = re.split("<!-- (?:results|end) -->", PAGE.read_text())
    lines = [line.split("|")[1:-1] for line in old.splitlines() if line.startswith("|")]
    table = {own[0].strip(): [*map(str.strip, own), ""][: len(COLUMNS) + 1] for own in lines[2:]}
    new, kept = cells(row), table.get(row["name"], [row["name"], *[""] * len(COLUMNS)])
    table[row["name"]] = (
        [*kept[:-1], f"{new[1]}, {new[4]} of {row['best']}"] if is_second else [*new, kept[-1]]
    )
    table = {name: table[name] for name in names if name in table}
    settings = dict(re.findall(r"^- (First|Second) jax: (.*)$", old, re.M))
    settings["Second" if is_second else "First"] = f"{setting}."
    rows = [[*COLUMNS, _SECOND], ["---"] * (len(COLUMNS) + 1), *table.values()]
    parts = [
        "![jaxfw's time over the best peer's, for each case](figures/ratios.png)",
        "\n".join(map(measure.table_row, rows)),
        summary(table),
        "\n".join(f"- {which} jax: {own}" for which, own in sorted(settings.items())),
    ]
    text = "\n\n".join(parts)
    PAGE.write_text(f"{before}<!-- results -->\n{text}\n<!-- end -->{after}")
    return table
