import dataclasses
import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw.closures import Watched
from tests import references as ref

WEIGHT = 1.0


def test_a_changed_target_is_not_answered_from_the_cache():
    target = ref.P_TARGET.copy()

    def loss(x):
        return ref.half_distance(x, target)

    def answer():
        return fw.solve(fw.pairwise(fw.Problem(loss, fw.sets.Simplex(3)))).x

    assert_allclose(answer(), ref.P_ANSWER)
    target[:] = target[::-1].copy()
    assert_allclose(answer(), ref.P_ANSWER[::-1])


def weighted(x):
    return sum(WEIGHT * u for u in x)


@dataclasses.dataclass
class Model:
    settings: dict

    def __call__(self, x):
        return self.settings["c"] @ x


MODEL = Model({"c": jnp.ones(2)})


@pytest.mark.parametrize(
    "access",
    [lambda: MODEL, lambda: MODEL.__call__, functools.cache(lambda: functools.partial(MODEL))],
)
def test_a_function_is_the_same_until_its_numbers_change(access, monkeypatch):
    before = Watched(access())
    assert Watched(access()) == before and hash(Watched(access())) == hash(before)
    monkeypatch.setitem(MODEL.settings, "c", np.zeros(2))
    assert Watched(access()) != before


def test_globals_are_watched_through_helpers(monkeypatch):
    def outer(x):
        return weighted(x)

    before = Watched(outer)
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert Watched(outer) != before


def test_a_problem_pickles():
    problem = pickle.loads(pickle.dumps(ref.nearest(ref.P_TARGET)))
    assert_allclose(problem.value(ref.P_ANSWER), 0.0475)
