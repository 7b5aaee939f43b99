"""Read the TNTP files of Transportation Networks for Research."""

import dataclasses
import math
import os
import pathlib
import re
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from jaxfw._core import inputs, memory

_COLUMNS = ("tail", "head", "capacity", "length", "free-flow time", "b", "power", "speed", "toll")
_NEEDED = 7  # Columns. A file may end its rows before the speed.
_TAG = re.compile(r"<([^<>]*)>(.*)")
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_TOTAL_ERROR = 1e-3  # The trips are printed to fewer digits than their total.


@dataclasses.dataclass
class _File:
    """A file's metadata and other rows, each with its line number."""

    path: pathlib.Path
    tags: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    rows: list[tuple[int, str]] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for line, text in enumerate(_decoded(self.path.read_bytes()).split("\n"), 1):
            # A spreadsheet quotes cells, and pads rows with empty ones.
            text = text.partition("~")[0].replace('"', " ").strip().strip(", \t")
            if tag := _TAG.fullmatch(text):
                name, value = " ".join(tag[1].upper().split()), tag[2].strip(",; \t")
                if self.tags.setdefault(name, (line, value))[1] != value:
                    self.fail(line, f"<{name}> is given twice. Keep one.")
            elif text.strip("; \t"):
                self.rows.append((line, text))

    def fail(self, line: int, fault: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {line}: {fault}")

    def number(self, line: int, text: str, name: str) -> float:
        if not _NUMBER.fullmatch(text) or not 0 <= (value := float(text)) < math.inf:
            self.fail(line, f"{name} is {text[:40]!r}. Write a number of at least 0, such as 1.5.")
        return value

    def index(self, line: int, text: str, name: str, most: float) -> int:
        value = self.number(line, text, name)
        if not (1 <= value <= most and value.is_integer()):
            self.fail(
                line, f"{name} is {text[:40]}, but must be a whole number from 1 to {most:.0f}."
            )
        return int(value)

    def stated(self, name: str, otherwise: Any = None) -> Any:
        return self.number(*self.tags[name], f"<{name}>") if name in self.tags else otherwise

    def count(self, name: str) -> int:
        if name not in self.tags:
            self.fail(1, f"<{name}> is missing. Add it, or check that net comes before trips.")
        return self.index(*self.tags[name], f"<{name}>", 2**53)

    def disagree(self, name: str, found: str) -> NoReturn:
        line, value = self.tags[name]
        self.fail(line, f"<{name}> is {value}, but {found}. Correct it, or restore the lost rows.")


def _decoded(raw: bytes) -> str:
    is_wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_tntp(
    net: str | os.PathLike[str],
    trips: str | os.PathLike[str],
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> dict[str, Any]:
    """The arguments of ``traffic_assignment``, as NumPy arrays. Nodes then count from 0.

    Args:
        net, trips: the paths of the files of links and of trips.
        toll_weight, distance_weight: the time that a unit of toll or of length counts as, which
            make up ``fixed_cost``. One left out is the file's ``<TOLL FACTOR>`` or
            ``<DISTANCE FACTOR>``, or else 0.

    >>> import pathlib, tempfile, jaxfw as fw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     net, trips = pathlib.Path(folder, "net.tntp"), pathlib.Path(folder, "trips.tntp")
    ...     _ = net.write_text("<NUMBER OF ZONES> 2\\n<NUMBER OF NODES> 2\\n<NUMBER OF LINKS> 1\\n"
    ...                        "1 2 900 3 6 0.15 4 0 0 1 ;")
    ...     _ = trips.write_text("<NUMBER OF ZONES> 2\\nOrigin 1\\n2 : 500;")
    ...     fw.applications.read_tntp(net, trips)["demand"].tolist()
    [[0.0, 500.0], [0.0, 0.0]]
    """
    roads, journeys = _opened(net, "net"), _opened(trips, "trips")
    zones, nodes = roads.count("NUMBER OF ZONES"), roads.count("NUMBER OF NODES")
    links = roads.count("NUMBER OF LINKS")
    table = np.array([_link(roads, *row, nodes) for row in roads.rows]).reshape(-1, len(_COLUMNS))
    if len(table) != links:
        roads.disagree("NUMBER OF LINKS", f"the file has {len(table)}")
    if nodes > 2 * max(last := int(table[:, :2].max()), zones):  # A few may have no link.
        roads.disagree("NUMBER OF NODES", f"the last node of a link is {last}")
    if zones > nodes:
        roads.disagree("NUMBER OF ZONES", f"there are {nodes} nodes")
    if journeys.count("NUMBER OF ZONES") != zones:
        journeys.disagree("NUMBER OF ZONES", f"{roads.path} has {zones}")
    first = roads.stated("FIRST THRU NODE", 1)
    if first > nodes + 1 or first != int(first):
        roads.disagree("FIRST THRU NODE", f"the nodes are 1 to {nodes}")

    def weight(given: float | None, name: str, tag: str) -> float:
        if given is None:
            return roads.stated(tag, journeys.stated(tag, 0.0))
        return float(inputs.as_scalar(np.asarray(given), name, np.float64, at_least=0))

    tails, heads, capacity, length, time, b, power, _, toll = np.ascontiguousarray(table.T)
    return {
        "tails": tails.astype(np.int64) - 1,
        "heads": heads.astype(np.int64) - 1,
        "free_flow_time": time,
        "capacity": capacity,
        "demand": _demand(journeys, zones, table[:, :2]),
        "b": b,
        "power": power,
        "fixed_cost": weight(toll_weight, "toll_weight", "TOLL FACTOR") * toll
        + weight(distance_weight, "distance_weight", "DISTANCE FACTOR") * length,
        "first_thru_node": max(int(first) - 1, 0),
    }


def _opened(path: object, name: str) -> _File:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, not {type(path).__name__}.")
    return _File(pathlib.Path(path).expanduser())


def _link(file: _File, line: int, text: str, nodes: int) -> list[float]:
    text = text.strip("; \t")
    if re.search(r"\S *\t(?: *\t)+ *[^\s;]", text) and len(text.split()) <= len(_COLUMNS):
        file.fail(line, "a cell is empty. Write 0 there.")
    cells = text.split()
    if not len(cells) >= _NEEDED or ";" in text:
        file.fail(
            line,
            f"a link needs its own row of {', '.join(_COLUMNS)} and type, with tabs or spaces "
            f"between. This is {text[:60]!r}. A comment starts with ~.",
        )
    ends = [file.index(line, *named, nodes) for named in zip(cells[:2], _COLUMNS, strict=False)]
    numbers = [file.number(line, *named) for named in zip(cells[2:], _COLUMNS[2:], strict=False)]
    if len(cells) != len(file.rows[0][1].strip("; \t").split()):
        file.fail(line, f"the row has {len(cells)} values, unlike line {file.rows[0][0]}.")
    return [*ends, *numbers, 0, 0][: len(_COLUMNS)]


def _entries(file: _File, zones: int) -> Iterator[tuple[int, int, int, float]]:
    """The line, origin, destination and trips of each entry."""
    origin = None
    for line, text in file.rows:
        words = text.replace(":", " : ").replace(";", " ").split()
        if words[0].lower() == "origin":
            origin, words = file.index(line, "".join(words[1:2]), "the origin", zones), words[2:]
        if len(words) % 3 or set(words[1::3]) - {":"} or origin is None:
            file.fail(line, f"expected 'Origin 1', and then '2 : 10.5;'. This is {text[:60]!r}.")
        for zone, trips in zip(words[::3], words[2::3], strict=True):
            destination = file.index(line, zone, "a destination", zones)
            name = f"the demand from {origin} to {destination}"
            yield line, origin, destination, file.number(line, trips, name)


def _demand(file: _File, zones: int, ends: np.ndarray) -> np.ndarray:
    found: dict[tuple[int, int], float] = {}
    for line, origin, destination, trips in _entries(file, zones):
        if (pair := (origin - 1, destination - 1)) in found:
            file.fail(line, f"the demand from {origin} to {destination} is given twice. Keep one.")
        found[pair] = trips
    pairs = np.array(list(found), np.int64).reshape(-1, 2)
    # The count sizes a matrix, so the rows must bear it out.
    seen = len(np.unique(np.r_[pairs.ravel() + 1, ends[ends <= zones]]))
    if zones > 2 * seen:
        file.disagree("NUMBER OF ZONES", f"only {seen} zones have a link or an entry")
    if 8 * zones**2 > memory.limit():
        file.fail(file.tags["NUMBER OF ZONES"][0], f"the demand needs {8e-9 * zones**2:,.1f} GB.")
    demand = np.zeros((zones, zones))
    demand[pairs[:, 0], pairs[:, 1]] = list(found.values())
    total = demand.sum()
    if abs(file.stated("TOTAL OD FLOW", total) - total) > _TOTAL_ERROR * total:
        file.disagree("TOTAL OD FLOW", f"the entries sum to {total:.10g}")
    return demand
