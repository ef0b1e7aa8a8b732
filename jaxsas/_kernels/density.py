"""How crowded each column is, and thinning or ordering a set by that."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.geometry import distance_keys, largest, total
from jaxsas._kernels.loops import map_blocks
from jaxsas._kernels.ordering import (
    count_true,
    first_minimum,
    indices,
    inverse,
    last_key,
    magnitude_key,
    ranks,
    signed_key,
)


def kth_squared_distance(points: Array, among: Array, k: int) -> Array:
    """From each column to its k-th nearest other marked column, or infinity without one.

    It steps up through each row's distinct distances k times, which beats sorting the row.
    """
    index, far = indices(len(among)), magnitude_key(jnp.array(jnp.inf, points.dtype))

    def of_block(block: tuple[Array, Array]) -> Array:
        others = among[None] & (index[None] != block[1][:, None])
        keys = lax.optimization_barrier(jnp.where(others, distance_keys(block[0], points), far))

        def step_up(_: Array, reached: Array) -> Array:
            beyond = keys > reached[:, None]
            following = jnp.where(beyond, keys, far).min(axis=1)
            return jnp.where(count_true(~beyond) >= k, reached, following)

        return lax.fori_loop(1, k, step_up, keys.min(axis=1))

    return lax.bitcast_convert_type(map_blocks(of_block, (points, index), len(index)), points.dtype)


def prune_by_crowding(f: Array, present: Array, size: Array | int) -> Array:
    """Until `size` remain, drop the column of least crowding distance among those left.

    Each column holds its two neighbours per objective, so a removal relinks and never sorts.
    """
    index, count = indices(len(present)), count_true(present)

    def neighbours(values: Array) -> tuple[Array, Array]:
        keys = signed_key(values)
        place = ranks(jnp.where(present, keys, last_key(keys)))
        sides = jnp.stack([place - 1, place + 1])
        links = inverse(place).at[sides].get(mode="clip")
        span = (
            jnp.where(present, values, -jnp.inf).max() - jnp.where(present, values, jnp.inf).min()
        )
        scaled = values[links] / jnp.where(span > 0, span, 1) * jnp.array([[-1], [1]], f.dtype)
        return links, jnp.where((sides < 0) | (sides >= count), jnp.inf, scaled)

    def drop(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        present, left, links, reach = carry
        keys = magnitude_key(jnp.abs((reach[:, 0] + reach[:, 1]).sum(axis=0)))
        worst = lax.argmin(jnp.where(present, keys, last_key(keys)), 0, jnp.int32)
        own_links, own_reach = (lax.dynamic_slice_in_dim(a, worst, 1, 2) for a in (links, reach))
        cut = links == worst
        relinked = jnp.where(cut, own_links, links), jnp.where(cut, own_reach, reach)
        return present & (index != worst), left - 1, *relinked

    start: tuple[Array, ...] = (present, count, *jax.vmap(neighbours)(f))
    return lax.while_loop(lambda carry: carry[1] > jnp.maximum(size, 0), drop, start)[0]


def p_norm(columns: Array, p: Array) -> Array:
    """Powers are taken of one long vector by exp and log, which vectorise where pow does not."""
    peak = jnp.maximum(largest(jnp.abs(columns)), 1e-30)
    peak, shares = lax.optimization_barrier((peak, (jnp.abs(columns) / peak[None]).ravel()))
    powers = lax.optimization_barrier(jnp.exp(p * jnp.log(jnp.maximum(shares, 1e-30))))
    summed = total(powers.reshape(columns.shape))
    return lax.optimization_barrier(peak * jnp.exp(jnp.log(summed) / p))


def greedy_gaps(
    columns: Array, among: Array, seeds: Array, weight: Array, p: Array, count: int
) -> Array:
    """The gap at which each of `count` marked columns is picked, or 0 if it is not.

    The seeds come first, at infinity. Then comes the greatest gap: a column's weight times the sum
    of its two least p-distances to those picked.
    """
    index = indices(len(among))

    def pick(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        picked_at, first, second = carry
        gaps = jnp.minimum(jnp.where(second < jnp.inf, first + second, first) * weight, 1e30)
        gaps = jnp.where(seeds, jnp.inf, gaps)
        keys = magnitude_key(jnp.full_like(gaps, jnp.inf)) - magnitude_key(gaps)
        best = first_minimum(jnp.where(among & (picked_at < 0), keys, last_key(keys)))[1]
        chosen = lax.optimization_barrier(lax.dynamic_slice_in_dim(columns, best, 1, axis=1))
        new = p_norm(columns - chosen, p)
        second = jnp.minimum(second, jnp.maximum(first, new))
        return jnp.where(index == best, gaps, picked_at), jnp.minimum(first, new), second

    start = tuple(jnp.full_like(weight, value) for value in (-1, jnp.inf, jnp.inf))
    picks = jnp.minimum(count, count_true(among))
    return jnp.maximum(lax.fori_loop(0, picks, pick, start)[0], 0)
