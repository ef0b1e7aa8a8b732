import os
import signal
import tempfile

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
# A shell's background jobs ignore Ctrl-C, and the tests' subprocesses would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_cache():
    """Subprocesses share compiled code with one another, and never touch the user's cache."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXSAS_CACHE"] = folder
        yield folder
