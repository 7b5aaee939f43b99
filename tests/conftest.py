import collections
import gc
import os
import zlib

import jax
import pytest

from benchmarks.data import MissingDataError

# The tests spend their time compiling, which these more than halve. Subprocesses inherit them.
_QUICK = ["--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
gc.set_threshold(50_000, 20, 100)  # Tracing makes many objects, and few of them are garbage.

collect_ignore = ["_driver/sharded.py"]  # A script, which sets up its own devices.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--thin", action="store_true", help="run 2 in 3 of a slow test's many cases")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thin"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") and item.path.name != "test_docs.py":
            cases[item.nodeid.partition("[")[0]].append(item)
    shuffled = [sorted(own, key=lambda u: zlib.crc32(u.name.encode())) for own in cases.values()]
    left_out = {item for own in shuffled if len(own) > 3 for item in own[2::3]}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Only real data repays optimised code. Kernels take memory maps, of which there are few."""
    jax.config.update("jax_disable_most_optimizations", request.path.name != "test_workloads.py")
    yield
    jax.clear_caches()
