"""The ranking of MSOPS-II, by many aggregations at once."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, largest, materialize, row_minima, total
from jaxsas._backend.blocks import split_blocks
from jaxsas._backend.geometry import distance_keys, unit_vectors
from jaxsas._backend.keys import first_minimum, last_key, magnitude_key

VADS_POWER = 100
LOG_OFFSET = 32  # makes every log score positive: normalised values are at least 1e-6


def log_fitness(p: Array, targets: Array, eligible: Array) -> Array:
    """Each column's best score relative to the best other column, over two scores per target.

    Columns and targets are normalised and at least 1e-6. The scores are kept as logarithms,
    since the 100th power overflows.
    """
    log_p, log_length = materialize((jnp.log(p), jnp.log(total(p**2)) / 2))
    unit = unit_vectors(p)

    def against_best_other(scores: Array) -> Array:
        scores = materialize(jnp.where(eligible[None], scores + LOG_OFFSET, jnp.inf))
        keys = magnitude_key(scores)
        best, winner = first_minimum(keys)
        wins = indices(len(eligible))[None] == winner[:, None]
        second = row_minima(jnp.where(wins, last_key(keys), keys))
        best, second = materialize(lax.bitcast_convert_type(jnp.stack([best, second]), p.dtype))
        return (scores - jnp.where(wins, second[:, None], best[:, None])).min(axis=0)

    def score_block(fitness: Array, v: Array) -> tuple[Array, None]:
        log_v = materialize(jnp.log(v))
        min_max = largest(pk[None] - vk[:, None] for pk, vk in zip(log_p, log_v, strict=True))
        cosine = 1 - lax.bitcast_convert_type(distance_keys(v, unit), p.dtype) / 2
        vads = log_length[None] - VADS_POWER * jnp.log(jnp.maximum(cosine, 1e-12))
        return jnp.minimum(fitness, jnp.minimum(*map(against_best_other, (min_max, vads)))), None

    blocks = split_blocks(unit_vectors(targets), len(eligible))
    return lax.scan(score_block, jnp.full(len(eligible), jnp.inf, p.dtype), blocks)[0]
