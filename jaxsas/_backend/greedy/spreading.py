"""AGE-MOEA's greedy picks, by the distances in a p-norm to the two nearest picks so far."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, largest, materialize, take, total
from jaxsas._backend.forms import on_accelerator
from jaxsas._backend.greedy.rounds import take_in_rounds
from jaxsas._backend.keys import first_minimum, infinite_key, last_key, magnitude_key

# With 3 or 10 objectives, more leaders than these save few rounds, and each round costs more.
LEAST_LEADERS, COLUMNS_PER_LEADER = 64, 32


class TwoLeast(NamedTuple):
    first: Array
    second: Array

    def merge(self, other: "TwoLeast") -> "TwoLeast":
        second = jnp.minimum(self.second, other.second)
        loser = jnp.maximum(self.first, other.first)
        return TwoLeast(jnp.minimum(self.first, other.first), jnp.minimum(second, loser))


def p_norm(columns: Iterable[Array], p: Array) -> Array:
    """The p-norm of each column. Powers use exp and log, which vectorise where pow does not."""

    def power(shares: Array) -> Array:
        return jnp.exp(p * jnp.log(jnp.maximum(shares, 1e-30)))

    if on_accelerator():  # term by term, which fuses into its reader
        terms = [jnp.abs(row) for row in columns]
        peak = jnp.maximum(largest(terms), 1e-30)
        return peak * jnp.exp(jnp.log(total(power(term / peak) for term in terms)) / p)
    sizes = jnp.abs(jnp.asarray(columns))
    peak = jnp.maximum(largest(sizes), 1e-30)
    peak, shares = materialize((peak, (sizes / peak[None]).ravel()))  # a CPU wants one long vector
    summed = total(materialize(power(shares)).reshape(sizes.shape))
    return materialize(peak * jnp.exp(jnp.log(summed) / p))


def greedy_gaps(
    columns: Array, among: Array, seeds: Array, weight: Array, p: Array, count: int
) -> Array:
    """The gap at which each of `count` marked columns is picked, or 0 if it is not.

    The seeds come first, at infinity. Then comes the greatest gap: a column's weight times the sum
    of its two least p-distances to those picked.
    """
    index, far = indices(len(among)), jnp.full_like(weight, jnp.inf)

    def gaps_of(near: TwoLeast) -> Array:
        summed = jnp.where(near.second < jnp.inf, near.first + near.second, near.first)
        return jnp.where(seeds, jnp.inf, jnp.minimum(summed * weight, 1e30))

    def keys_of(near: TwoLeast) -> Array:
        return infinite_key(far) - magnitude_key(gaps_of(near))

    def pick(_: Array | int, carry: tuple[Array, TwoLeast]) -> tuple[Array, TwoLeast]:
        picked_at, near = carry
        keys = keys_of(near)
        best = first_minimum(jnp.where(among & (picked_at < 0), keys, last_key(keys)))[1]
        chosen = materialize(lax.dynamic_slice_in_dim(columns, best, 1, axis=1))
        picked_at = jnp.where((index == best) & (picked_at < 0), gaps_of(near), picked_at)
        return picked_at, near.merge(TwoLeast(p_norm(columns - chosen, p), far))

    start = jnp.full_like(weight, -1), TwoLeast(far, far)
    if not on_accelerator():
        picks = jnp.minimum(count, count_true(among))
        return jnp.maximum(lax.fori_loop(0, picks, pick, start)[0], 0)

    # Rounds need gaps that only shrink, which holds once each is a sum of two distances.
    opening = min(count, 2)
    picked_at, near = lax.fori_loop(0, opening, pick, start, unroll=True)
    later, turns = take_in_rounds(
        keys_of,
        lambda near, keys: _pick_free(columns, p, near, keys),
        near,
        among & (picked_at < 0),
        jnp.int32(count - opening),
    )
    gaps = lax.bitcast_convert_type(infinite_key(far) - turns, weight.dtype)
    return jnp.where(among, jnp.maximum(jnp.where(later, gaps, picked_at), 0), 0)


def _pick_free(columns: Array, p: Array, near: TwoLeast, keys: Array) -> tuple[TwoLeast, Array]:
    """One round: pick the free columns. Returns the new distances and a mask of the picks.

    A pick changes a column's gap only if it lies within that column's second least distance. Only
    the *leaders*, with the greatest gaps, are tried. Nothing else comes before one of them, so a
    round compares no more than every column with the leaders.
    """
    count = min(len(keys), max(LEAST_LEADERS, len(keys) // COLUMNS_PER_LEADER))
    order = lax.sort((keys, indices(len(keys))), num_keys=1, is_stable=True)
    waiting, leaders = order[0][:count] != last_key(keys), order[1][:count]
    leader_points, reach = materialize((take(columns.T, leaders).T, take(near.second, leaders)))

    def to_leaders(points: Array) -> Array:
        return p_norm((a[:, None] - b[None] for a, b in zip(points, leader_points, strict=True)), p)

    close = to_leaders(leader_points) < jnp.maximum(reach[:, None], reach[None])
    free = materialize(waiting & ~(close & jnp.tri(count, k=-1, dtype=bool)).any(axis=1))
    distances = jnp.where(free[None], to_leaders(columns), jnp.inf)
    none = jnp.array(jnp.inf, distances.dtype)
    offered = TwoLeast(distances, jnp.full_like(distances, none))
    nearest = lax.reduce(offered, TwoLeast(none, none), TwoLeast.merge, (1,))
    fresh = jnp.zeros(len(keys), bool).at[leaders].set(free, unique_indices=True)
    return near.merge(nearest), fresh
