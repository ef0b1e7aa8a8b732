"""The fast form of `sas.dbs` on a CPU, while all pairs fit in one block. It never sorts.

Lists of the usual length come from a walk through the cells or from a sieve of the angles, and
longer ones from a mask over the whole matrix. `peel` then takes the fronts off the unsorted lists.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    count_true,
    fold_rows,
    indices,
    materialize,
    relaid,
    take,
    total,
    totals_before,
    when,
)
from jaxsas._backend.cells import Cells, locate
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import UNRANKED, last_key, magnitude_key, signed_key
from jaxsas._backend.lists import sieve
from jaxsas._backend.lists.pool import Pool, Sorting, count_ranked

CELLS_PER_STEP = 10
GROUPS = 128  # of solutions; the sieve finds its radius from the closest member of each
SPARE_CANDIDATES = 8
FAR = 8.0  # where solutions that are not live are put: beyond every unit vector

# The solutions [position, subproblem], the positions in use, and whether every list is complete.
Lists = tuple[Array, Array, Array]


def capacity_for(usual_length: int) -> int:
    """How many places to compile short lists for."""
    return min(-(-usual_length // 8) * 8, GROUPS // 2)


def dbs(pool: Pool, front: Array, sorting: Sorting) -> Array:
    if pool.cell is not None and sorting.greatest_L <= sorting.usual_L:  # the walk cannot fail
        return short_lists(pool, front, sorting)[0]
    front, done = when(
        sorting.usual_L >= sorting.L,
        lambda _: short_lists(pool, front, sorting),
        (front, jnp.bool_(False)),
    )
    return when(~done, lambda front: long_lists(pool, front, sorting), front)


def short_lists(pool: Pool, front: Array, sorting: Sorting) -> tuple[Array, Array]:
    """DBS for L up to the usual, and whether it succeeded. If not, `front` is unchanged."""
    live, first, L, wanted, capacity, _ = sorting
    make = sieve_angles if pool.cell is None else walk_cells
    solutions, listed, complete = make(pool, live, jnp.minimum(L, capacity), capacity)
    rows = take(relaid(pool.f.T), solutions)  # one gather of rows is cheaper than several
    scores = pool.g(list(jnp.moveaxis(rows, -1, 0)), pool.subproblems.coefficients[:, None, :])
    span = (first, jnp.where(complete, first + L - 1, 0))
    return peel(front, scores, listed, solutions, 0, span, wanted), complete


def long_lists(pool: Pool, front: Array, sorting: Sorting) -> Array:
    """DBS for any L. Each list is a mask over a whole row of the angle matrix."""
    live, first, L, wanted, _, _ = sorting
    order = pool.tie_order(live)
    present = jnp.broadcast_to(take(live, order)[None], (pool.subproblems.size, pool.size))

    def closest(present: Array) -> Array:
        keys = pool.angles(pool.subproblems, order)
        return sieve.least_in_rows(jnp.where(present, keys, last_key(keys)), L)

    listed = when(count_true(live) > L, closest, present)
    f = materialize(pool.f[:, order])
    scores = pool.g(f[:, None, :], pool.subproblems.coefficients[:, :, None])
    return peel(front, scores, listed, order[None], 1, (first, first + L - 1), wanted)


def walk_cells(pool: Pool, live: Array, length: Array, capacity: int) -> Lists:
    """Visit each subproblem's cells in order, several per step, until all lists are full."""
    assert pool.cell is not None
    size = pool.subproblems.size
    cells = Cells.group(pool.cell, live, size)
    order = pool.subproblems.order
    position = indices(capacity)[:, None]
    stride = min(CELLS_PER_STEP, len(order))

    def unfilled(carry: tuple[Array, Array, Array]) -> Array:
        place, filled, _ = carry
        return (place < len(order)) & (filled.min() < length)

    def visit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, filled, slots = carry
        first = jnp.minimum(place, len(order) - stride)  # the last step overlaps the one before
        visited = lax.dynamic_slice_in_dim(order, first, stride)
        fresh = (first + indices(stride) >= place)[:, None]
        starts, counts = cells.ranges(visited)
        counts = jnp.where(fresh, counts, 0)
        found = locate(starts, counts, position - filled[None])
        slots = jnp.where(position >= filled[None], found, slots)
        return place + stride, filled + total(counts), slots

    start = (jnp.int32(0), jnp.zeros(size, jnp.int32), jnp.zeros((capacity, size), jnp.int32))
    _, filled, slots = lax.while_loop(unfilled, visit, start)
    listed = jnp.broadcast_to(position < length, slots.shape)
    return take(cells.members, jnp.where(listed, slots, 0)), listed, filled.min() >= length


def sieve_angles(pool: Pool, live: Array, length: Array, capacity: int) -> Lists:
    """Find a radius that holds a few more than L solutions, then rank only those."""
    padding = ((0, 0), (0, -pool.size % GROUPS))
    unit = jnp.pad(jnp.where(live[None], pool.unit, FAR), padding, constant_values=FAR)
    directions, position = pool.subproblems.directions, indices(capacity + SPARE_CANDIDATES)
    minima = sieve.group_minima(distance_keys, directions, unit, GROUPS)
    radius = sieve.enclosing_radius(minima, length, (len(position) - length) // 3)
    opposite = magnitude_key(jnp.array(4.5, unit.dtype))  # holds all unit vectors, but not FAR
    words = sieve.within(distance_keys, directions, unit, jnp.minimum(radius, opposite))
    found = sieve.count_bits(words)
    candidate = position[:, None] < found[None]
    solutions = jnp.where(candidate, sieve.set_bits(words, len(position)), 0)
    offsets = (take(u, solutions) - d[None] for u, d in zip(unit, directions, strict=True))
    keys = magnitude_key(jnp.where(candidate, total(o**2 for o in offsets), jnp.inf))
    complete = (length <= found) & (found <= len(position))
    return solutions, _least_in_columns(keys, length), complete.all()


def _least_in_columns(keys: Array, count: Array) -> Array:
    """A mask of each column's `count` least keys, the upper row first on ties."""
    keys = materialize(keys)
    below = materialize(count_true(keys[:, None] < keys[None], axis=0))
    boundary = materialize(jnp.where(below < count, below, 0)).max(axis=0)[None]
    tied = below == boundary
    return (below < boundary) | (tied & (below + totals_before(tied.astype(jnp.int32)) < count))


def peel(
    front: Array,
    scores: Array,
    listed: Array,
    solutions: Array,
    axis: int,
    span: tuple[Array, Array],
    wanted: int,
) -> Array:
    """Number fronts by taking every list's next best, until `wanted` solutions have a number.

    Lists lie along `axis`, and `span` holds the first and last front number to give. Only the
    first alpha positions of a list matter, and alpha is usually under five, so this beats sorting.
    """
    keys = signed_key(scores)
    absent = last_key(keys)
    keys = materialize(jnp.where(listed, keys, absent))

    def least(table: Array) -> Array:
        if axis:
            return table.min(axis, keepdims=True)
        return materialize(fold_rows(jnp.minimum, table))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        front, number, _, _ = carry
        return (number <= span[1]) & (count_ranked(front) < wanted)

    def next_front(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        front, number, key, solution = carry
        remaining = (keys > key) | ((keys == key) & (solutions > solution))
        best = least(jnp.where(remaining, keys, absent))
        after = jnp.where(best == key, solution, -1)
        tied = (keys == best) & (solutions > after)
        winner = least(jnp.where(tied, solutions, UNRANKED))
        target = jnp.where(best == absent, len(front), winner).ravel()
        return (
            front.at[target].min(number, mode="drop", wrap_negative_indices=False),
            number + 1,
            best,
            winner,
        )

    shape = tuple(1 if a == axis else n for a, n in enumerate(keys.shape))
    start: tuple[Array, ...] = (
        front,
        span[0],
        jnp.full(shape, -absent),
        jnp.zeros(shape, jnp.int32),
    )
    return lax.while_loop(unfinished, next_front, start)[0]
