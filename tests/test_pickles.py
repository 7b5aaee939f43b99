"""What the first release pickled opens whole, and goes on."""

import gzip
import pathlib
import pickle
import subprocess
import sys

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref
from tests import stored_cases as cases
from tests import stored_pickles as samples

# Made by ``python -m tests.stored_pickles FILE``. Never replace it: add the next format.
FILE = pathlib.Path(__file__).parent / "stored" / "pickles-1.pickle.gz"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress(FILE.read_bytes()))


def test_problems_give_the_values_of_their_results(stored):
    assert len(stored["problems"]) == 29
    for name, (problem, result) in stored["problems"].items():
        assert result.converged and "Converged" in repr(result), name
        assert result.history.gap[-1] == result.gap and result.steps == result.state.steps
        assert_allclose(problem.value(result.x), result.value, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", ["L1Penalty", "sparse", "user loss", "smooth", "structural"])
def test_problems_are_solved_again(stored, name):
    problem, result = stored["problems"][name]
    assert_allclose(fw.solve(problem, tol=1e-4).value, result.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.PICKLED)
def test_solvers_go_on_from_their_states(stored, name):
    solver, state = stored["solvers"][name]
    later = ref.quietly(solver, state=state, tol=0, max_steps=1)
    assert later.steps == state.steps + 1 or later.converged
    assert later.state.feasible_start and np.isfinite(later.gap)


def test_svm_models_predict_as_they_did(stored):
    assert len(stored["models"]) == 4
    for model, inputs, predictions in stored["models"].values():
        chex.assert_trees_all_equal(model.predict(inputs), predictions)
        assert 0 <= model.primal - model.dual <= 1e-4


def test_a_path_keeps_its_answers(stored):
    fits = stored["path"]
    assert fits.converged.all()
    assert_allclose(np.abs(fits.x).sum(axis=1), [0.5, 1])


def test_the_optimiser_goes_on(stored):
    before, after = stored["optimiser"]
    chex.assert_trees_all_close(samples.update(*before), after)


def test_moved_names_open_before_jaxfw_is_imported():
    script = """
import pickle
sparse = pickle.loads(b"cjaxfw.matrices.sparse\\nSparse\\n.")
method = pickle.loads(b"cjaxfw.methods.deterministic\\npairwise\\n.")
solve = pickle.loads(b"cjaxfw.solve\\nsolve\\n.")
import jaxfw as fw
assert sparse.reads_columns and method is fw.pairwise and solve is fw.solve
"""
    subprocess.run([sys.executable, "-c", script], cwd=FILE.parents[2], check=True)
