"""The parts of MSOPS-II (Hughes, 2007): spread target directions, and a ranking against them."""

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.greedy.thinning import drop_closest
from jaxsas._backend.pairs.aggregation import log_fitness
from jaxsas.operators.normalization import extent


def spread_targets(f: Array, among: Array, size: int) -> Array:
    """A mask of `size` marked rows: one of the pair at the least angle goes, again and again."""
    return drop_closest(unit_vectors(jnp.maximum(f.T, 1e-12)), among, size)


def target_fitness(f: Array, targets: Array, eligible: Array) -> Array:
    """Each row's best score relative to the best other row, over two scores per target.

    The scores are the logarithms of weighted min-max and of vector-angle distance scaling, in
    normalised objectives. Less is better, and only a winner is below 0.
    """
    low = jnp.where(eligible[None], f.T, jnp.inf).min(axis=1, keepdims=True)
    span = jnp.maximum(extent((f.T - low).T, eligible, 0.0), 1e-12)[:, None]
    points, aims = (jnp.clip((rows.T - low) / span, 1e-6, 1e12) for rows in (f, targets))
    return log_fitness(points, aims, eligible)
