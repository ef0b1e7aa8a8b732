"""Thinning and growing a set one point at a time, by how crowded each point is.

Removing a point only makes the others less crowded, and adding one only more. A stale value is
therefore a bound, and often only the point that leads by its bound has to be measured again.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, materialize
from jaxsas._backend.blocks import map_blocks
from jaxsas._backend.forms import on_accelerator
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.greedy.closest_pairs import drop_closest_in_rounds
from jaxsas._backend.keys import first_minimum, last_key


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


def drop_closest(points: Array, present: Array, size: Array | int) -> Array:
    """Until `size` remain, drop from the closest pair the point whose next neighbour is nearer."""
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
