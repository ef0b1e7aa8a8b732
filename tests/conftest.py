import os
import signal

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
# A shell's background jobs ignore Ctrl-C, and the tests' subprocesses would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """Workers and subprocesses share compiled code, and never touch the user's cache."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "cache"
    os.environ["JAXSAS_CACHE"] = os.environ.get("JAXSAS_TEST_CACHE", str(folder))
