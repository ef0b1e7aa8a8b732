"""Thinning and growing a set one point at a time, by how crowded each point is.

Removing a point only makes the others less crowded, and adding one only more. A stale value is
therefore a bound, and often only the point that leads by its bound has to be measured again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, inverse, largest, materialize, total
from jaxsas._backend.blocks import map_blocks
from jaxsas._backend.closest_pairs import drop_closest_in_rounds
from jaxsas._backend.forms import on_accelerator
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import (
    first_minimum,
    infinite_key,
    last_key,
    magnitude_key,
    ranks,
    signed_key,
)


def _distances_from(point: Array, columns: Array, among: Array) -> Array:
    keys = distance_keys(point[:, None], columns)[0]
    return materialize(jnp.where(among, keys, last_key(keys)))


def log_sparsity(point: Array, f: Array, among: Array) -> Array:
    """Twice the log of the product of distances to the m nearest marked columns (Qi et al.)."""

    def next_nearest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        keys, total = carry
        least, at = first_minimum(keys)
        term = jnp.log(lax.bitcast_convert_type(least, f.dtype))
        keys = lax.dynamic_update_index_in_dim(keys, last_key(keys), at, 0)
        return keys, total + jnp.where(least == last_key(keys), 0, term)

    start = (_distances_from(point, f, among), jnp.zeros((), f.dtype))
    total = lax.fori_loop(0, len(f), next_nearest, start)[1]
    limit = jnp.finfo(f.dtype).max  # infinities mark unmeasured and absent points
    return jnp.clip(jnp.nan_to_num(total), -limit, limit)


def _take_least(
    measure: Callable[[Array, Array], Array], waiting: Array, count: Array, dtype: jnp.dtype
) -> Array:
    """`count` times, unmark the index of least `measure(index, waiting)`, which never falls."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bound, leader, taken = carry
        value = measure(leader, bound < jnp.inf)
        bound = lax.dynamic_update_index_in_dim(bound, value, leader, 0)
        confirmed = jnp.argmin(bound).astype(jnp.int32) == leader
        bound = lax.dynamic_update_index_in_dim(
            bound, jnp.where(confirmed, jnp.inf, value), leader, 0
        )
        return bound, jnp.argmin(bound).astype(jnp.int32), taken + confirmed.astype(jnp.int32)

    bound = jnp.where(waiting, -jnp.inf, jnp.inf).astype(dtype)
    start: tuple[Array, ...] = (bound, jnp.argmin(bound).astype(jnp.int32), jnp.int32(0))
    count = jnp.minimum(count, count_true(waiting))
    return lax.while_loop(lambda carry: carry[2] < count, step, start)[0] < jnp.inf


def drop_least_sparse(f: Array, present: Array, count: Array) -> Array:
    """`present` after `count` removals of the column of least sparsity."""

    def measure(i: Array, present: Array) -> Array:
        return log_sparsity(f[:, i], f, present & (indices(len(present)) != i))

    return _take_least(measure, present, count, f.dtype)


def add_sparse(f: Array, present: Array, candidates: Array, count: Array) -> Array:
    """`present` after `count` additions of the candidate of greatest sparsity."""

    def measure(i: Array, waiting: Array) -> Array:
        return -log_sparsity(f[:, i], f, present | (candidates & ~waiting))

    return present | (candidates & ~_take_least(measure, candidates, count, f.dtype))


def drop_closest(points: Array, present: Array, size: int) -> Array:
    """Until `size` remain, drop the one of the closest pair whose next neighbour is nearer."""
    if on_accelerator():
        return drop_closest_in_rounds(points, present, size)
    index = indices(len(present))

    def gaps(block: tuple[Array, Array]) -> Array:
        keys = distance_keys(block[0], points)
        others = present[None] & (index[None] != block[1][:, None])
        return jnp.where(others, keys, last_key(keys) - 1).min(axis=1)

    bound = map_blocks(gaps, (points, index), len(index))
    gone = last_key(bound)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bound, left = carry
        expected, one = first_minimum(bound)
        others = (bound != gone) & (index != one)
        from_one = _distances_from(points[:, one], points, others)
        gap, other = first_minimum(from_one)
        next_to_one = jnp.where(index == other, gone, from_one).min()
        next_to_other = _distances_from(points[:, other], points, others & (index != other)).min()
        confirmed = gap <= expected
        target = jnp.where(confirmed & (next_to_other < next_to_one), other, one)
        bound = lax.dynamic_update_index_in_dim(bound, jnp.where(confirmed, gone, gap), target, 0)
        return bound, left - confirmed.astype(jnp.int32)

    start = (jnp.where(present, bound, gone), count_true(present))
    return lax.while_loop(lambda carry: carry[1] > size, step, start)[0] != gone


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
    peak, shares = materialize((peak, (jnp.abs(columns) / peak[None]).ravel()))
    powers = materialize(jnp.exp(p * jnp.log(jnp.maximum(shares, 1e-30))))
    summed = total(powers.reshape(columns.shape))
    return materialize(peak * jnp.exp(jnp.log(summed) / p))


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
        keys = infinite_key(gaps) - magnitude_key(gaps)
        best = first_minimum(jnp.where(among & (picked_at < 0), keys, last_key(keys)))[1]
        chosen = materialize(lax.dynamic_slice_in_dim(columns, best, 1, axis=1))
        new = p_norm(columns - chosen, p)
        second = jnp.minimum(second, jnp.maximum(first, new))
        return jnp.where(index == best, gaps, picked_at), jnp.minimum(first, new), second

    start = tuple(jnp.full_like(weight, value) for value in (-1, jnp.inf, jnp.inf))
    picks = jnp.minimum(count, count_true(among))
    return jnp.maximum(lax.fori_loop(0, picks, pick, start)[0], 0)
