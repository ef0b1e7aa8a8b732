"""Association on a CPU for a small population and the usual short L, without sorting.

Both functions return (solutions, listed, complete): the lists as [position, subproblem], a mask
of the positions in use, and whether every list could be completed. If not, a general path runs.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import sieve
from jaxsas._kernels.cells import Cells, locate
from jaxsas._kernels.contest import Contest
from jaxsas._kernels.geometry import distance_keys, total
from jaxsas._kernels.ordering import (
    bit_counts,
    count_true,
    indices,
    magnitude_key,
    take,
    totals_before,
)

CELLS_PER_STEP = 10
GROUPS = 128
SPARE_CANDIDATES = 8
FAR = 8.0  # where solutions that are out of the contest are put: beyond every unit vector

Lists = tuple[Array, Array, Array]


def walk_cells(contest: Contest, live: Array, length: Array, capacity: int) -> Lists:
    """Visit each subproblem's cells in order, several per step, until all lists are full."""
    assert contest.cell is not None
    size = contest.subproblems.size
    cells = Cells.group(contest.cell, live, size)
    order = contest.subproblems.order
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


def sieve_angles(contest: Contest, live: Array, length: Array, capacity: int) -> Lists:
    """Find a radius that holds a few more than L solutions, then rank only those."""
    padding = ((0, 0), (0, -contest.size % GROUPS))
    unit = jnp.pad(jnp.where(live[None], contest.unit, FAR), padding, constant_values=FAR)
    directions, position = contest.subproblems.directions, indices(capacity + SPARE_CANDIDATES)
    minima = sieve.group_minima(distance_keys, directions, unit, GROUPS)
    radius = sieve.enclosing_radius(minima, length, (len(position) - length) // 3)
    opposite = magnitude_key(jnp.array(4.5, unit.dtype))
    words = sieve.within(distance_keys, directions, unit, jnp.minimum(radius, opposite))
    found = bit_counts(words).sum(axis=0, dtype=jnp.int32)
    candidate = position[:, None] < found[None]
    solutions = jnp.where(candidate, sieve.set_bits(words, len(position)), 0)
    offsets = (take(u, solutions) - d[None] for u, d in zip(unit, directions, strict=True))
    keys = magnitude_key(jnp.where(candidate, total(o**2 for o in offsets), jnp.inf))
    complete = (length <= found) & (found <= len(position))
    return solutions, _least_in_columns(keys, length), complete.all()


def _least_in_columns(keys: Array, count: Array) -> Array:
    """A mask of each column's `count` least keys, the upper row first on ties."""
    keys = lax.optimization_barrier(keys)
    below = lax.optimization_barrier(count_true(keys[:, None] < keys[None], axis=0))
    boundary = lax.optimization_barrier(jnp.where(below < count, below, 0)).max(axis=0)[None]
    tied = below == boundary
    return (below < boundary) | (tied & (below + totals_before(tied.astype(jnp.int32)) < count))
