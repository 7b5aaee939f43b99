import jax
import pytest

from benchmarks.data import MissingDataError

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Compiled kernels take memory maps, of which a process has only so many."""
    yield
    jax.clear_caches()
