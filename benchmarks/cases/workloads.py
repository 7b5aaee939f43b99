"""Every case, by name. A maker takes a scale for the size of its data."""

import warnings
from functools import partial
from typing import Any

from benchmarks import data
from benchmarks.cases import (
    assignment,
    case,
    completion,
    control,
    estimators,
    fleet,
    fused,
    layers,
    many,
    nearest,
    ocr,
    paths,
    placebos,
    raw,
    regression,
    sectors,
    text,
    traffic,
    unmixing,
)

TEXTS = ("classic", "reviews", "news20")
CASES = {
    **{f"text: {name}, radius {r}": partial(text.case, name, r) for name, r in data.TEXT_OPTIMA},
    **{f"path: {name}": partial(paths.case, name, False) for name in TEXTS},
    **{f"folds: {name}": partial(paths.case, name, True) for name in TEXTS},
    "folds: keggundirected": paths.lasso_case,
    **{f"cross-validation: {name}": partial(estimators.case, name) for name in estimators.NAMES},
    "tall": partial(regression.case, "tall"),
    "tall: protein": partial(regression.case, "protein"),
    "ordered": partial(regression.case, "ordered"),
    "ordered: a JAX array": partial(regression.case, "ordered", on_device=True),
    "ordered: correlated, a JAX array": partial(regression.case, "correlated", on_device=True),
    "frontier: 85 assets": partial(many.frontier, 2),
    "frontier: 225 assets": partial(many.frontier, 5),
    "batch": many.batch,
    **{f"placebos: {name}": partial(placebos.case, name) for name in placebos.PANELS},
    **{f"unmixing: {count} spectra": partial(unmixing.case, count) for count in unmixing.PIXELS},
    "control: a battery": partial(control.battery, 1),
    "control: 32 batteries": partial(control.battery, 32),
    "control: 32 batteries, cold": partial(control.battery, 32, warm=False),
    "control: a portfolio": control.portfolio,
    "control: a portfolio, cold": partial(control.portfolio, warm=False),
    "layers: a portfolio's gradient": layers.case,
    **{f"assignment: {n} × {n}": partial(assignment.case, n) for n in assignment.COUNTS},
    "nearest": nearest.case,
    "sectors: 31 assets": partial(sectors.case, 1, False),
    "sectors: 85 assets": partial(sectors.case, 2, False),
    "sectors: 31 assets, turnover": partial(sectors.case, 1, True),
    **{f"fleet: {count:,}": partial(fleet.case, count) for count in data.FLEET_OPTIMA},
    "ocr": ocr.case,
    **{f"fused: λ {l1}, γ {g}": partial(fused.case, l1, g) for l1, g in data.FUSED_OPTIMA},
    **{
        f"fused: λ {l1}, γ {g}, away steps": partial(fused.case, l1, g, away_steps=True)
        for l1, g in data.FUSED_OPTIMA
    },
    **{
        f"traffic: {name}": partial(traffic.case, name)
        for name in data.TRAFFIC_OPTIMA | data.REGIONS
    },
    **{
        f"traffic: {name}, jammed": partial(traffic.case, name, jams=True)
        for name in data.TRAFFIC_OPTIMA
    },
    **{f"completion: {name}": partial(completion.case, name) for name in completion.SIZES},
    "completion: jester, a path": completion.jester,
    "video": fused.video_case,
    **{
        f"raw: {name}, {dtype}": partial(raw.case, name, dtype)
        for name in raw.WORKLOADS
        for dtype in raw.ACCURACY
    },
}
# The quick mode's cases, and the scale of each.
QUICK = {
    "text: reviews, radius 100": 1,
    "path: classic": 1,
    "tall": 0.5,
    "ordered": 0.05,
    "frontier: 85 assets": 1,
    "batch": 0.25,
    "placebos: CPS": 0.25,
    "nearest": 1,
    "sectors: 31 assets": 1,
    "fleet: 1,000": 1,
    "ocr": 1,  # Fewer words take longer, on both sides.
    "fused: λ 2, γ 1": 0.25,
    "video": 1,
    "raw: hitech, float32": 1,
}


def run(name: str, scale: float) -> dict[str, Any]:
    warnings.filterwarnings("ignore", module="sklearn|skglm|celer|copt|jaxopt")
    with data.stand_ins() as generated:
        found = case.compare(CASES[name](scale=scale))
    marks = ["**generated**"] * bool(generated) + [f"at {scale:g} of its size"] * (scale != 1)
    return found | {"name": name, "label": ", ".join([name, *marks]), "generated": generated}
