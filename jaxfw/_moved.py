"""The first release's names for modules that have moved. Its pickles import them."""

import importlib
import sys

_MATRICES = ("", ".base", ".convert", ".dense", ".slabs", ".sparse")
_METHODS = ("", ".block", ".deterministic", ".mixed", ".projected", ".stochastic")

_HOMES = {
    # These held classes whose instances are in states, problems, solvers and results.
    "active_set": "jaxfw._parts.active_set",
    "blocks": "jaxfw.solvers.block",
    "blocks.acceleration": "jaxfw.solvers.block.acceleration",
    "blocks.averaging": "jaxfw.solvers.block.averaging",
    "closures": "jaxfw._core.closures",
    "directions": "jaxfw._parts.directions",
    "face_steps": "jaxfw._parts.in_face",
    "history": "jaxfw.result",
    "sampling": "jaxfw._parts.sampling",
    "solvers.sampled_corrective": "jaxfw.solvers.corrective",
    **{f"matrices{part}": f"jaxfw._numerics.matrices{part}" for part in _MATRICES},
    # These held public functions, which a pickle names by their module too.
    "paths": "jaxfw._driver.path",
    "plots": "jaxfw._driver.plot",
    "solve": "jaxfw._driver.solve",
    "supervision": "jaxfw._driver.host",
    **{f"methods{part}": "jaxfw" for part in _METHODS},
}
# Modules that are still there, and the names that have left them.
_LEFT = {
    ("sets.enumerated", "sets.l1"): ("L1Ball", "L1Penalty"),
    ("objectives.linear", "objectives.regressions"): (
        "least_squares",
        "linear_model",
        "logistic",
        "poisson",
    ),
}


def register() -> None:
    for old, new in _HOMES.items():
        sys.modules[f"jaxfw.{old}"] = importlib.import_module(new)
    for modules, names in _LEFT.items():
        source, home = (importlib.import_module(f"jaxfw.{module}") for module in modules)
        vars(source).update({name: getattr(home, name) for name in names})
