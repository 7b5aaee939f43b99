import gc
import os

import jax
import pytest

from benchmarks.accelerators import rounding
from benchmarks.data import MissingDataError

# The tests spend their time compiling, which these more than halve. Subprocesses inherit them.
_QUICK = [
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_multi_thread_eigen=false",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator",
]
if jax.__version_info__ < (0, 11):
    _QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
gc.set_threshold(50_000, 20, 100)  # Tracing makes many objects, and few of them are garbage.

collect_ignore = ["_driver/sharded.py", "_core/operations.py"]  # Scripts, for their own processes.

jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(items):
    """A method's tests of the contract run together, while the library still keeps its programs."""
    places = [i for i, item in enumerate(items) if item.path.name == "test_contract.py"]
    together = sorted((items[i] for i in places), key=_method_and_setting)
    for place, item in zip(places, together, strict=True):
        items[place] = item


def _method_and_setting(item):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    if "setting" not in given:
        return ()
    return given["method"].__name__, given["setting"].name, given["on_each_platform"]


@pytest.fixture
def wide():
    """An accelerator's schedules, with the coarser of the two roundings of products."""
    with rounding.like("bfloat16"):
        yield


@pytest.fixture(params=["narrow", pytest.param("wide", marks=pytest.mark.slow)])
def on_each_platform(request):
    if request.param == "wide":
        request.getfixturevalue("wide")
    return request.param


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Most tests compile for longer than they run, so optimised code would slow them."""
    is_optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def release_kernels():
    """Kernels take memory maps, of which there are few."""
    yield
    jax.clear_caches()
