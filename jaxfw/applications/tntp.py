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

# The columns in the format's own order, each with the names that published headers give it.
_COLUMNS = {
    "tail": "tail|tailnode|init|initnode|from|fromnode|anode",
    "head": "head|headnode|term|termnode|to|tonode|bnode",
    "capacity": "capacity|cap",
    "length": "length|distance",
    "free-flow time": "freeflowtime|fftt|fft|fftime|ftime|time|freeflow",
    "b": "b|alpha",
    "power": "power|beta",
    "speed": "speed|speedlimit",
    "toll": "toll|tolls",
}
_NEEDED = 7  # Columns. A file may end its rows before the speed.
_OPTIONAL = ("length", "speed", "toll")
_UNITS = re.compile(r"\([^()]*\)|\[[^][]*\]")
_JOINED = re.compile(r" +(?=(?:node|flow|limit)\b)|(?<=flow) +(?=time\b)|(?<=link) +(?=type\b)")
_TAG = re.compile(r"<([^<>]*)>(.*)")
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_LARGEST_NUMBER = 2**53  # Of a node. A float holds every whole number up to it.
_TOTAL_ERROR = 1e-3  # The trips are printed to fewer digits than their total.


@dataclasses.dataclass
class _File:
    """A file's metadata and other rows, each with its line number."""

    path: pathlib.Path
    tags: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    rows: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    comments: list[tuple[int, str]] = dataclasses.field(default_factory=list)  # Before the rows.

    def __post_init__(self) -> None:
        for line, text in enumerate(_decoded(self.path.read_bytes()).split("\n"), 1):
            # A spreadsheet quotes cells, and pads rows with empty ones.
            text, _, comment = text.replace('"', " ").partition("~")
            text = text.strip().strip(", \t")
            if comment and not self.rows and "ORIGINAL" not in text.upper():
                self.comments.append((line, comment))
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
    *,
    return_numbers: bool = False,
) -> Any:
    """The arguments of ``traffic_assignment``, as a dict of NumPy arrays.

    Links keep their order, and nodes count from 0. Columns go by the header, if there is one.

    Args:
        net, trips: the paths of the files of links and of trips.
        toll_weight, distance_weight: the time that a unit of toll or of length counts as, which
            make up ``fixed_cost``. One left out is the file's ``<TOLL FACTOR>`` or
            ``<DISTANCE FACTOR>``, or else 0.
        return_numbers: also return a dict of the files' own node numbers: ``tails`` and ``heads``
            for each link, and ``zones`` for each row of ``demand``. They are the indices plus 1,
            unless the zones have other numbers than 1, 2, 3, ….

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
    links, places = roads.count("NUMBER OF LINKS"), _places(roads)
    table = np.array([_link(roads, *row, places) for row in roads.rows]).reshape(-1, len(_COLUMNS))
    if len(table) != links:
        roads.disagree("NUMBER OF LINKS", f"the file has {len(table)}")
    ends = table[:, :2].astype(np.int64)
    if nodes > 2 * max(last := int(ends.max()), zones):  # A few may have no link.
        roads.disagree("NUMBER OF NODES", f"the last node of a link is {last}")
    if nodes < len(named := np.unique(ends)):
        roads.disagree("NUMBER OF NODES", f"the links join {len(named)}")
    if zones > nodes:
        roads.disagree("NUMBER OF ZONES", f"there are {nodes} nodes")
    first = roads.stated("FIRST THRU NODE", 1)
    if first > max(nodes, last) + 1 or first != int(first):
        roads.disagree("FIRST THRU NODE", f"the nodes are 1 to {max(nodes, last)}")

    on_map = _zones_on_a_map(journeys, named)
    # Such a file of links may call every node a zone.
    if journeys.count("NUMBER OF ZONES") != zones and (on_map is None or zones != nodes):
        journeys.disagree("NUMBER OF ZONES", f"{roads.path} has {zones}")
    indices, first_thru_node = ends - 1, max(int(first) - 1, 0)
    if on_map is not None:  # The zones must come first.
        order = np.r_[on_map, np.setdiff1d(named, on_map)]
        indices = np.argsort(order)[np.searchsorted(named, ends)]
        first_thru_node = int(np.count_nonzero(order < first))
        if np.any(order[:first_thru_node] >= first):
            roads.disagree("FIRST THRU NODE", "a node below it is no zone, and a zone is above it")

    def cost(given: float | None, name: str, tag: str, column: str) -> np.ndarray:
        weight = roads.stated(tag, journeys.stated(tag, 0.0))
        if given is not None:
            weight = float(inputs.as_scalar(np.asarray(given), name, np.float64, at_least=0))
            if weight and column not in places:
                line, names = _header(roads)
                roads.fail(
                    line,
                    f"the header has {', '.join(names)}, and no {column} for {name}. "
                    f"Name a column {column}, or leave {name} out.",
                )
        return weight * table[:, list(_COLUMNS).index(column)]

    capacity, _, time, b, power = np.ascontiguousarray(table.T[2:_NEEDED])
    network = {
        "tails": indices[:, 0].copy(),
        "heads": indices[:, 1].copy(),
        "free_flow_time": time,
        "capacity": capacity,
        "demand": _demand(journeys, ends, on_map),
        "b": b,
        "power": power,
        "fixed_cost": cost(toll_weight, "toll_weight", "TOLL FACTOR", "toll")
        + cost(distance_weight, "distance_weight", "DISTANCE FACTOR", "length"),
        "first_thru_node": first_thru_node,
    }
    if not inputs.as_flag(return_numbers, "return_numbers"):
        return network
    own = np.arange(1, zones + 1) if on_map is None else on_map
    return network, {"tails": ends[:, 0].copy(), "heads": ends[:, 1].copy(), "zones": own}


def _opened(path: object, name: str) -> _File:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, not {type(path).__name__}.")
    return _File(pathlib.Path(path).expanduser())


def _column(name: str) -> str | None:
    letters = re.sub("[^a-z]", "", name)
    return next((own for own, names in _COLUMNS.items() if re.fullmatch(names, letters)), None)


def _header(file: _File) -> tuple[int, list[str]]:
    """The last comment before the links that names their columns. Without one, the format's."""
    for line, text in reversed(file.comments):
        text = _UNITS.sub("", text.lower()).strip("~;., \t")
        cells = text.split("\t") if "\t" in text else _JOINED.sub("_", text).split()
        names = [cell.strip() for cell in cells if cell.strip("; ")]
        known = set(map(_column, names)) - {None}
        # A sentence may mention some columns too, but is mostly other words.
        if len(known) >= 5 and len(known) > len(names) / 3:
            return line, names
    return 0, list(_COLUMNS)


def _places(file: _File) -> dict[str, int]:
    """Where each column is. A needed one that has no known name is in its usual place."""
    line, names = _header(file)
    found, places = list(map(_column, names)), {}
    for usual, column in enumerate(_COLUMNS):
        if found.count(column) > 1:
            file.fail(line, f"the header names the {column} twice. Rename one.")
        if column in found:
            places[column] = found.index(column)
        elif usual < _NEEDED and not any(found[usual : usual + 1]):
            places[column] = usual
        elif column not in _OPTIONAL:
            file.fail(line, f"the header has no {column}. Add that column, or correct its name.")
    return places


def _link(file: _File, line: int, text: str, places: dict[str, int]) -> list[float]:
    text = text.strip("; \t")
    if re.search(r"\S *\t(?: *\t)+ *[^\s;]", text) and len(text.split()) <= len(_COLUMNS):
        file.fail(line, "a cell is empty. Write 0 there.")
    cells = text.split()
    if ";" in text or any(places[own] >= len(cells) for own in places.keys() - _OPTIONAL):
        file.fail(
            line,
            f"a link needs its own row of {', '.join(sorted(places, key=places.__getitem__))} and "
            f"type, with tabs or spaces between. This is {text[:60]!r}. A comment starts with ~.",
        )

    def read(column: str) -> float:
        if places.get(column, len(cells)) >= len(cells):
            return 0
        cell = cells[places[column]]
        if column in ("tail", "head"):
            return file.index(line, cell, column, _LARGEST_NUMBER)
        is_closed = column == "free-flow time" and cell.lower() in ("inf", "infinity")
        return math.inf if is_closed else file.number(line, cell, column)

    numbers = list(map(read, _COLUMNS))
    if len(cells) != len(file.rows[0][1].strip("; \t").split()):
        file.fail(line, f"the row has {len(cells)} values, unlike line {file.rows[0][0]}.")
    return numbers


def _words(text: str) -> list[str]:
    """Published files put a colon after a destination, and the format's description a comma."""
    return text.replace(",", ":").replace(":", " : ").replace(";", " ").split()


def _zones_on_a_map(file: _File, nodes: np.ndarray) -> np.ndarray | None:
    """The zones' numbers, if they are as many as stated, and are nodes but not the first ones."""
    count = file.count("NUMBER OF ZONES")
    if nodes[-1] <= count:
        return None
    texts: set[str] = set()
    for _, text in file.rows:
        words = _words(text)
        texts.update([*words[1:2], *words[2::3]] if words[0].lower() == "origin" else words[::3])
    zones = np.unique([int(own) for own in texts if re.fullmatch(r"[0-9]{1,15}", own)])
    is_map = len(zones) == count and zones[-1] > count and np.isin(zones, nodes).all()
    return zones if is_map else None


def _entries(file: _File, last: int) -> Iterator[tuple[int, int, int, float]]:
    """The line, origin, destination and trips of each entry."""
    origin = None
    for line, text in file.rows:
        words = _words(text)
        if words[0].lower() == "origin":
            origin, words = file.index(line, "".join(words[1:2]), "the origin", last), words[2:]
        if len(words) % 3 or set(words[1::3]) - {":"} or origin is None:
            file.fail(line, f"expected 'Origin 1', and then '2 : 10.5;'. This is {text[:60]!r}.")
        for zone, trips in zip(words[::3], words[2::3], strict=True):
            destination = file.index(line, zone, "a destination", last)
            name = f"the demand from {origin} to {destination}"
            yield line, origin, destination, file.number(line, trips, name)


def _demand(file: _File, ends: np.ndarray, on_map: np.ndarray | None) -> np.ndarray:
    zones = file.count("NUMBER OF ZONES")
    found: dict[tuple[int, int], float] = {}
    for line, origin, destination, trips in _entries(file, zones if on_map is None else on_map[-1]):
        if (origin, destination) in found:
            file.fail(line, f"the demand from {origin} to {destination} is given twice. Keep one.")
        found[origin, destination] = trips
    pairs = np.array(list(found), np.int64).reshape(-1, 2)
    pairs = pairs - 1 if on_map is None else np.searchsorted(on_map, pairs)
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
