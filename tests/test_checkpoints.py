"""States outlive their process, and their release."""

import pathlib
import subprocess
import sys
import tarfile

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxfw as fw
from tests import references as ref
from tests import stored_cases as cases

HERE = pathlib.Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::jaxfw.ConvergenceWarning")


@pytest.mark.slow
def test_a_state_from_another_process_goes_on_bit_for_bit(tmp_path):
    names = ["pairwise", "block"]
    command = [sys.executable, "-m", "tests.stored_cases", tmp_path, *names]
    subprocess.run(command, cwd=HERE.parent, check=True, capture_output=True)
    for name in names:
        state = fw.checkpoints.restore(tmp_path / name, cases.SOLVERS[name]())
        ref.assert_same(cases.run(name, 4, state), cases.run(name, cases.STEPS + 4))


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    """Made by ``python -m tests.stored_cases FOLDER``. Never replace it: add the next format."""
    folder = tmp_path_factory.mktemp("stored")
    for name in ("states-1", "states-1-optional", "states-1-fused", "states-1-second"):
        with tarfile.open(HERE / "stored" / f"{name}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.SOLVERS)
def test_stored_states_open_whole_and_go_on(format_1, name):
    solver = cases.SOLVERS[name]()
    state = fw.checkpoints.restore(format_1 / name, solver)
    assert state.steps == cases.STEPS and state.feasible_start
    later = fw.solve(solver, state=state, tol=1e-2 if name == "momentum" else 1e-3)
    problem = getattr(solver, "problem", solver)
    assert later.converged and later.value <= problem.value(state.x) + 1e-12


def test_plain_orbax_takes_a_state_too(tmp_path):
    solver = fw.pairwise(cases.on(fw.sets.L2Ball(6, 1)), capacity=5)
    state = solver.step(solver.init())
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", state)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "run", solver.init()), state)
    with pytest.raises(ValueError, match="not written by fw.checkpoints.save"):
        fw.checkpoints.restore(tmp_path / "run", solver)


def test_mistakes_are_named(format_1, tmp_path):
    solver = cases.SOLVERS["pairwise"]()
    with pytest.raises(ValueError, match="solver differs"):
        fw.checkpoints.restore(format_1 / "svrf", solver)
    with pytest.raises(ValueError, match="is no folder"):
        fw.checkpoints.restore(tmp_path / "absent", solver)
    with pytest.raises(ValueError, match="not written by"):
        fw.checkpoints.restore(tmp_path, solver)
    with pytest.raises(ValueError, match="exists. Name a new folder"):
        fw.checkpoints.save(tmp_path, solver.init())
    with pytest.raises(ValueError, match="state must be"):
        fw.checkpoints.save(tmp_path / "new", np.zeros(2))


@pytest.mark.parametrize("name", ["runs [1]/a", "50% {x}", "~/run"])
def test_a_path_means_what_it_does_to_a_shell(name, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    solver = cases.SOLVERS["pairwise"]()
    fw.checkpoints.save(name, state := solver.step(solver.init()))
    assert (tmp_path / name.replace("~", "home")).is_dir()
    ref.assert_same(fw.checkpoints.restore(name, solver), state)


def test_a_url_is_refused_and_makes_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="is a URL"):
        fw.checkpoints.save("store://bucket/run", cases.SOLVERS["pairwise"]().init())
    assert not list(tmp_path.iterdir())


def test_a_batch_of_states_comes_back_whole(tmp_path):
    def solver(target):
        return fw.pairwise(ref.nearest(target))

    targets = np.array([ref.P_TARGET, -ref.P_TARGET])
    states = jax.vmap(lambda target: fw.solve(solver(target)).state)(targets)
    fw.checkpoints.save(tmp_path / "run", states)
    ref.assert_same(fw.checkpoints.restore(tmp_path / "run", solver(targets[0])), states)
