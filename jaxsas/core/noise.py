"""A random key for each evaluation, fixed by the run's seed and the evaluation's number."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AFTER_THE_RUN = np.uint32(2**31)  # no run counts this far, so these numbers give fresh noise
NO_STEP = np.uint32(2**32 - 1)  # an algorithm's keys are (seed, step), so none of them is ours


@functools.partial(jax.jit, static_argnums=(2, 3))
def keys(seed: Any, first: Any, count: int, common: bool = False) -> Any:
    """Raw keys [count, 2] for the evaluations `first`, `first + 1`, ... of one run.

    With `common` they are all the key of `first`, which a run sets to its generation's number.
    """
    key = jax.random.wrap_key_data(jnp.stack([seed, NO_STEP]), impl="threefry2x32")
    later = (jnp.zeros if common else jnp.arange)(count, dtype=np.uint32)
    numbers = first.astype(np.uint32) + later
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


def host_keys(seed: Any, first: Any, count: int, common: bool = False) -> Any:
    """The same keys in NumPy, for ordinary Python, which may want a card for itself."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    with jax.default_device("cpu" if "cpu" in platforms else None):
        return np.array(keys(np.uint32(seed), np.uint32(first), count, common))
