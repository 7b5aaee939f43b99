"""Sharded over devices and processes, a solve gives the answer that one device does."""

import functools
import json
import os
import pathlib
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from tests._driver import sharded_cases as cases

pytestmark = pytest.mark.slow


def launch(*argument_lists):
    command = [sys.executable, "-W", "error", "-m", "tests._driver.sharded"]
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": pathlib.Path(__file__).parents[2], "env": direct, "timeout": 300}

    def run(arguments):
        done = subprocess.run([*command, *arguments], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))

    with ThreadPoolExecutor() as pool:
        return list(pool.map(run, argument_lists))


@pytest.fixture(scope="module")
def four_devices():
    return launch([])[0]


@functools.cache
def on_one_device(name):
    build, options = cases.SOLVERS[name]
    return np.asarray(fw.solve(build(np.asarray), **options).x)


def assert_agrees(found, name):
    x, expected = np.array(found["x"]), on_one_device(name)
    if "blocks" in name:  # Only the total load is unique.
        assert_allclose(x.sum(axis=0), expected.sum(axis=0), atol=1)
        assert_allclose(x.sum(axis=1), 4 * cases.ENERGY, atol=1e-9)
    else:
        assert_allclose(x, expected, atol=1e-7)


def assert_fits(found):
    for i in (0, 70, 255):
        assert_allclose(found["x"][i], cases.fit(cases.RADII[i]), atol=1e-9)


@pytest.mark.parametrize("name", [*cases.SOLVERS, "wide blocks"])
def test_data_in_pieces_gives_the_same_answer_and_is_never_gathered(four_devices, name):
    found = four_devices[name]
    assert found["status"] == fw.Status.CONVERGED
    assert_agrees(found, name.removeprefix("wide "))
    data = cases.RATES if "blocks" in name else cases.A
    assert 0 < found["message"] < data.size / 10
    assert found["pieces"] == (4 if "blocks" in name else 1)


@pytest.mark.parametrize("name", ["explicit", "traced"])
def test_the_callers_mesh_may_be_explicit(four_devices, name):
    assert_agrees(four_devices[name], "rows")


def test_instances_need_no_traffic(four_devices):
    assert_fits(four_devices["instances"])
    assert_fits(four_devices["vmap"])
    assert four_devices["instances"]["message"] == 0


def test_two_processes_agree_with_one_and_stop_together():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    first, second = launch([port, "0"], [port, "1"])
    assert first == second
    for name in cases.ACROSS_PROCESSES:
        assert_agrees(first[name], name)
    assert_fits(first["instances"])
    assert first["late"]["status"] == fw.Status.TIME_LIMIT
