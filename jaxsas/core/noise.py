"""Stochastic problems: a random key for each evaluation, and constraints that can be averaged."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas.core.population import Population

AFTER_THE_RUN = np.uint32(2**31)  # no run counts this far, so these numbers give fresh noise
NO_STEP = np.uint32(2**32 - 1)  # an algorithm's keys are (seed, step), so none of them is ours
MEASURING_PERIOD = 10  # one generation in so many measures members, as does that share at the end
SEARCHING_SHARE = (1 - 1 / MEASURING_PERIOD) ** 2  # of the budget, which is then left for children
LARGEST_EXCESS = 1e15  # its square is finite in float32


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


def excess(points: Population, G: Any, H: Any, tolerance: Any) -> Array:
    """[point, constraint]: by how much each limit is exceeded, negative where there is room.

    Under noise a point is feasible if each constraint holds in the mean. Violations cannot be
    averaged for that, since one unlucky draw would keep their mean above zero for good. An equality
    is two limits, so that its mean too is judged. The last column is any violation that those
    values do not explain.
    """
    columns = jnp.nan_to_num(jnp.concatenate([G, H - tolerance, -H - tolerance], axis=1))
    other = jnp.where((columns > 0).any(axis=1), 0, points.violation)
    return jnp.clip(jnp.column_stack([columns, other]), -LARGEST_EXCESS, LARGEST_EXCESS)


def fitted(excess: Array, like: Array) -> Array:
    """With as many columns as `like`. Rows from `initial` may have come with other ones."""
    if excess.shape[1] == like.shape[1]:
        return excess
    return jnp.repeat(excess.max(axis=1, keepdims=True), like.shape[1], axis=1)
