"""Random stand-ins, with the arrays and roughly the sizes of the real data sets."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

Arrays = dict[str, Any]


def _text(rng: np.random.Generator, n: int, p: int, words: int) -> Arrays:
    """Word frequencies follow Zipf's law, and some hundreds of common words decide the label."""
    columns = (p ** rng.random(n * words)).astype(int) - 1
    rows = np.repeat(np.arange(n), words)
    X = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (n, p))
    scores = X[:, 10:400] @ rng.normal(size=390) + rng.normal(size=n)
    parts = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
    return parts | {"labels": scores > np.median(scores)}


def _regression(rng: np.random.Generator, n: int, p: int, tasks: int | None = None) -> Arrays:
    X = rng.normal(size=(n, p))
    if tasks is None:
        return {"X": X, "y": X @ rng.normal(size=p) + rng.normal(size=n)}
    shared = X @ (rng.normal(size=(p, 12)) * (rng.random((p, 12)) < 0.05))
    return {"X": X, "Y": shared[:, rng.integers(0, 12, tasks)] + rng.normal(size=(n, tasks))}


def city(side: int = 16, zones: int = 40, seed: int = 0) -> Arrays:
    """A grid of two-way streets, with zones at random crossings."""
    rng = np.random.default_rng(seed)
    grid = rng.permutation(side**2).reshape(side, side)
    a, b = np.r_[grid[1:].flat, grid[:, 1:].flat], np.r_[grid[:-1].flat, grid[:, :-1].flat]
    links, demand = 2 * len(a), rng.exponential(400 * side / zones**2, (zones, zones))
    numbers = {"free_flow_time": rng.uniform(1, 3, links), "capacity": rng.uniform(50, 150, links)}
    numbers |= {"b": np.full(links, 0.15), "power": np.full(links, 4.0)}
    ends = {"tails": np.r_[a, b], "heads": np.r_[b, a], "first_thru_node": 0}
    return ends | numbers | {"fixed_cost": np.zeros(links), "demand": demand}


def _counts(rng: np.random.Generator) -> Arrays:
    arrays = _text(rng, n=2301, p=126_321, words=250)
    return arrays | {"labels": 3 * arrays["labels"]}


def _in_units(rng: np.random.Generator, n: int, p: int) -> Arrays:
    arrays = _regression(rng, n, p)
    return arrays | {"X": (arrays["X"] + rng.normal(0, 5, p)) * 10 ** rng.uniform(-1, 4, p)}


def _mixtures(rng: np.random.Generator) -> Arrays:
    arrays = {}
    for name, (n, p) in {"tacks": (9, 299), "binomial": (1000, 24), "mashr": (15_580, 35)}.items():
        distances = rng.normal(0, 2, (n, 1)) - np.linspace(-6, 6, p)
        arrays |= {name: np.exp(-(distances**2) / 2), f"{name}_weights": np.ones(n)}
    return arrays


def _portfolios(rng: np.random.Generator) -> Arrays:
    arrays = {}
    for number, n in {2: 85, 5: 225}.items():
        loadings = 0.01 * rng.normal(0.5, 1, (n, 4))
        arrays[f"cov{number}"] = loadings @ loadings.T + np.diag(rng.uniform(4e-4, 2e-3, n))
        arrays[f"mean{number}"] = 0.003 * rng.normal(size=n)
    return arrays


def _visits(rng: np.random.Generator, n: int = 12_000) -> Arrays:
    arrival = 3600 * np.clip(rng.normal(9, 3, n), 0, 22)
    departure = arrival + 3600 * rng.uniform(1, 10, n)
    energy = rng.gamma(2, 4.5, n)
    return {
        "arrival": arrival,
        "departure": departure,
        "utc_offset": 0 * arrival,
        "delivered_kwh": energy,
    }


def _household_load(_: np.random.Generator) -> Arrays:
    day = 0.12 + 0.06 * np.sin(np.linspace(0, 2 * np.pi, 96) - 2.5)
    return {"h0": np.broadcast_to(day, (3, 7, 96))}


def _handwriting(rng: np.random.Generator, words: int = 6877) -> Arrays:
    lengths = rng.integers(3, 15, words)
    labels = np.cumsum(rng.integers(1, 6, lengths.sum())) % 26
    ink = 0.25 + 0.15 * rng.choice([-1, 1], (26, 128))
    pixels = (rng.random((len(labels), 128)) < ink[labels]).astype(np.uint8)
    return {
        "pixels": pixels,
        "labels": labels,
        "word_lengths": lengths,
        "folds": np.arange(words) % 11,
    }


def _video(rng: np.random.Generator) -> Arrays:
    factor = rng.normal(size=(2000, 660))
    return {"A": 1e-3 * factor.T @ factor / 2000, "b": 3e-3 * rng.random(660)}


def _panel(rng: np.random.Generator, units: int, periods: int) -> Arrays:
    trends = np.cumsum(rng.normal(size=(4, periods)), axis=1)
    return {"outcomes": rng.normal(size=(units, 4)) @ trends + rng.normal(size=(units, periods))}


def _scene(rng: np.random.Generator, bands: int = 198, count: int = 529) -> Arrays:
    spectra = np.abs(0.3 + np.cumsum(rng.normal(0, 0.015, (bands, count)), axis=0))
    shares = rng.dirichlet(np.full(count, 0.01), 10_000)
    return {"pixels": 5000 * rng.normal(shares @ spectra.T, 0.005), "spectra": spectra}


def _stocks(rng: np.random.Generator, weeks: int = 1199) -> Arrays:
    sectors = np.arange(20) % 7
    shocks = rng.normal(size=(weeks, 7))[:, sectors] + rng.normal(size=(weeks, 20))
    return {"returns": 0.002 + 0.02 * (shocks + rng.normal(size=(weeks, 1))), "sectors": sectors}


def _prices(rng: np.random.Generator, hours: int = 52_560) -> Arrays:
    return {"prices": rng.normal(35 + 10 * np.sin(2 * np.pi * np.arange(hours) / 24), 4)}


def _jokes(rng: np.random.Generator) -> Arrays:
    users, jokes = np.nonzero(rng.random((2916, 140)) < 0.9)
    tastes = rng.normal(size=(2916, 20)) @ rng.normal(size=(20, 140)) / 2
    return {"users": users, "jokes": jokes, "ratings": rng.normal(11 + tastes[users, jokes], 3.5)}


_MAKERS = {
    "jester": _jokes,
    "mushrooms": functools.partial(_text, n=8124, p=112, words=21),
    "jasper": _scene,
    "stocks": _stocks,
    "pjm_prices": _prices,
    "california_prop99": functools.partial(_panel, units=39, periods=31),
    "CPS": functools.partial(_panel, units=50, periods=40),
    "PENN": functools.partial(_panel, units=111, periods=48),
    "classic": functools.partial(_text, n=7094, p=41_681, words=35),
    "reviews": functools.partial(_text, n=4069, p=18_483, words=300),
    "news20": functools.partial(_text, n=15_935, p=62_061, words=110),
    "a9a": functools.partial(_text, n=32_561, p=400, words=14),
    "protein": functools.partial(_regression, n=45_730, p=9),
    "spls_mice": functools.partial(_regression, n=60, p=145, tasks=83),
    "hitech": _counts,
    "keggundirected": functools.partial(_in_units, n=63_608, p=27),
    "housing": functools.partial(_in_units, n=20_433, p=8),
    "mixtures": _mixtures,
    "orlib_port": _portfolios,
    "acn_sessions": _visits,
    "bdew_load": _household_load,
    "ocr": _handwriting,
    "video_coloc": _video,
}


def stand_in(name: str) -> Arrays:
    return _MAKERS[name](np.random.default_rng(0))
