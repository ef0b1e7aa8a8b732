"""Keeping N nondominated, well-spread solutions."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas.parts.decomposition import scalarize
from jaxsas.parts.dominance import nondominated
from jaxsas.parts.geometry import total, unit_vectors
from jaxsas.parts.loops import map_blocks, when
from jaxsas.parts.ordering import count_true, first_minimum, magnitude_key, mark, smallest, take
from jaxsas.parts.population import contenders
from jaxsas.selection.filling import fill_farthest

OUT_OF_REACH = 1e12


def archive_survivors(
    f: Array,
    violation: Array,
    cell: Array,
    neighborhoods: Array,
    coefficients: Array,
    decomposition: str,
    penalty: ArrayLike,
    trade_off: ArrayLike,
    kernels: str,
) -> tuple[Array, Array]:
    """Masks of the N columns to keep, and of the nondominated columns.

    Each subproblem takes its best of all nondominated solutions, if that lies in a neighbouring
    cell; those that miss a degenerate front would otherwise crowd its ends. ABS fills up from the
    other nondominated ones. If there are too few, those nearest the ideal point make up the number.
    Each objective counts `trade_off` times the sum of all, so that a point cannot stay
    nondominated by a negligible gain in one objective (Ikeda, Kita and Kobayashi, 2001).
    """
    size, count = coefficients.shape[1], len(violation)
    summed = total(f)
    front = nondominated(lax.optimization_barrier(f + trade_off * summed[None]), violation == 0)
    plenty = count_true(front) > size

    def best_then_spread(_: Array) -> Array:
        offered = lax.optimization_barrier(jnp.where(front[None], f, OUT_OF_REACH))[:, None, :]

        def best(block: Array) -> Array:
            scores = scalarize(offered, block[:, :, None], decomposition, penalty)
            return first_minimum(magnitude_key(jnp.abs(scores)))[1]

        picks = map_blocks(best, coefficients, count)
        kept = front & mark(picks, (neighborhoods == take(cell, picks)[None]).any(axis=0), count)
        return when(
            count_true(kept) < size,
            lambda kept: fill_farthest(unit_vectors(f), kept, front & ~kept, size, count, kernels),
            kept,
        )

    def all_then_nearest(_: Array) -> Array:
        keys = jnp.where(front, -1, magnitude_key(jnp.abs(summed)))
        return smallest(keys, contenders(violation, size)[0], size)

    return when(~plenty, all_then_nearest, when(plenty, best_then_spread, front)), front
