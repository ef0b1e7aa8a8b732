import gc
import os
import signal

import jax
import pytest

from jaxsas.run.programs import compiler

jax.config.update("jax_numpy_rank_promotion", "raise")
# A shell's background jobs ignore Ctrl-C, and the tests' subprocesses would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tracing makes millions of small objects, and frequent collections would walk the whole heap.
gc.set_threshold(50_000)

# These folders and files test behaviour on short runs, which compile in half the time without
# LLVM's optimiser. The others test the machine code that users get.
UNOPTIMISED = {"cli", "problems", "results", "run", "study", "test_contract.py", "test_docs.py"}
UNOPTIMISED |= {"test_composition.py", "test_input_precision.py", "test_own_algorithms.py"}
UNOPTIMISED |= {"test_budgets.py", "test_proposers.py"}


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    listed = not UNOPTIMISED.isdisjoint(item.path.parts[-2:])
    quickly = listed and not item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", quickly)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quickly)  # for subprocesses


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """JAX keeps all that the tests jit by themselves, and would run out of memory mappings."""
    compiler.make_room()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """Workers and subprocesses share compiled code, and never touch the user's cache."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "cache"
    os.environ["JAXSAS_CACHE"] = os.environ.get("JAXSAS_TEST_CACHE", str(folder))
