"""The rules that docs/architecture.md states."""

import ast
import pathlib
import re

import pytest

import jaxfw as fw
from jaxfw._stopping import StoppingRule
from jaxfw.sets import released_hooks
from jaxfw.sets.abilities import Traits
from jaxfw.solvers.base import Solver

ROOT = pathlib.Path(__file__).parents[1]
PACKAGE = ROOT / "jaxfw"
ROWS = re.findall(r"^\| (\d) \| (.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
LAYERS = {name: int(layer) for layer, names in ROWS for name in re.findall(r"`(\w+)", names)}
# Protocols of whole families, of which none can be built.
ABSTRACT = {"AtomicSet", "Blocks", "EnumeratedSet", "Coupled", "OfTotals", "Sum"}


def nodes(path):
    return ast.walk(ast.parse(path.read_text("utf-8")))


def imported(path):
    """The dotted names that a file takes from the package."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxfw"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def named(path):
    """Whatever a file imports or reads as an attribute."""
    attributes = {node.attr for node in nodes(path) if isinstance(node, ast.Attribute)}
    return attributes | {name.rpartition(".")[2] for name in imported(path)}


def kinds_of(base):
    own = [kind for kind in base.__subclasses__() if kind.__module__.startswith("jaxfw.")]
    return {kind.__name__ for kind in own}.union(*map(kinds_of, own))


def test_no_file_imports_from_a_higher_layer():
    for path in PACKAGE.rglob("*.py"):
        entry = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if entry not in ("__init__", "_moved"):
            for name in imported(path):
                assert LAYERS[name.split(".")[1]] <= LAYERS[entry], f"{path} imports {name}"


def test_no_solver_names_a_concrete_set_or_objective():
    concrete = (kinds_of(fw.sets.Set) | kinds_of(fw.objectives.Objective)) - ABSTRACT
    concrete -= {"OnBatch", "UpToAllRows"}  # Any sum, seen through a batch.
    assert {"Simplex", "Stack", "RankOne", "LinearModel", "Quadratic"} <= concrete
    for path in (PACKAGE / "solvers").rglob("*.py"):
        assert not concrete & named(path), path


def test_the_driver_names_no_solver_set_objective_or_rule():
    bases = (Solver, fw.sets.Set, fw.objectives.Objective, StoppingRule)
    concrete = set().union(*map(kinds_of, bases))
    assert {"Newton", "Continuation", "Simplex", "DefaultRule", "Tolerance"} <= concrete
    shared = ("automatic", "base", "opening", "paths", "schedules", "state", "storage")
    for path in (PACKAGE / "_driver").glob("*.py"):
        assert not concrete & named(path), path
        modules = {name.split(".")[2] for name in imported(path) if ".solvers." in name}
        assert modules <= set(shared), path


@pytest.mark.parametrize(
    ("protocol", "most"), [(Solver, 16), (fw.sets.Set, 30), (fw.objectives.Objective, 24)]
)
def test_the_protocols_stay_small(protocol, most):
    """Optional members count too, though only a type checker sees them."""
    path = PACKAGE.parent / (protocol.__module__.replace(".", "/") + ".py")
    (source,) = (
        u for u in nodes(path) if isinstance(u, ast.ClassDef) and u.name == protocol.__name__
    )
    blocks = [node.body for node in source.body if isinstance(node, ast.If)]
    declared = {node.name for block in blocks for node in block}
    members = {*dir(protocol), *protocol.__annotations__, *declared}
    assert len([name for name in members if not name.startswith("_")]) <= most


def test_only_the_adaptor_uses_the_released_hooks():
    hooks = set(released_hooks.HOOKS)
    for path in PACKAGE.rglob("*.py"):
        for node in nodes(path) if path.name != "released_hooks.py" else ():
            if isinstance(node, ast.Attribute) and node.attr in hooks:
                owner = ast.unparse(node.value).rpartition(".")[2]
                assert owner not in ("domain", "block", "factor", "members"), (path, node.attr)
            if isinstance(node, ast.ClassDef) and node.name in kinds_of(fw.sets.Set):
                assert not hooks & {getattr(own, "name", None) for own in node.body}, node.name


def test_no_hint_reaches_a_stopping_rule():
    hints = set(Traits._fields[Traits._fields.index("has_axis_vertices") :])
    for path in (PACKAGE / "_stopping").glob("*.py"):
        assert not hints & named(path), path


def test_the_reference_lists_every_set():
    listed = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs/api.rst").read_text("utf-8"))
    assert set(fw.sets.__all__) <= set(listed)


def test_one_module_asks_for_the_platform():
    for path in PACKAGE.rglob("*.py"):
        asks = {"default_backend", "platform_dependent"} & named(path)
        assert bool(asks) == (path.name == "scheduling.py"), path
