"""Association on CPU for the usual small L, without sorting or `top_k`.

Both functions return (solutions, listed, complete): the lists as [position, subproblem], a mask
of the positions in use, and whether every list could be completed. If not, a general path runs.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.cells import Cells, locate
from jaxsas._kernels.contest import Contest
from jaxsas._kernels.geometry import distance_keys, total
from jaxsas._kernels.loops import map_blocks
from jaxsas._kernels.ordering import count_true, indices, magnitude_key, take, totals_before

CELLS_PER_STEP = 10
WORD = 32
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
        counts = jnp.where(fresh, take(cells.sizes, visited), 0)
        found = locate(take(cells.start, visited), counts, position - filled[None])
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
    unit = lax.optimization_barrier(unit)
    position = indices(capacity + SPARE_CANDIDATES)[:, None]

    def lists(directions: Array) -> Lists:
        radius = _enclosing_radius(directions, unit, length, (len(position) - length) // 3)
        words = _within(directions, unit, radius)
        counts = lax.population_count(words).astype(jnp.int32)
        found = counts.sum(axis=0, dtype=jnp.int32)
        candidate = position < found[None]
        solutions = jnp.where(candidate, _set_bits(words, counts, position), 0)
        offsets = (take(u, solutions) - d[None] for u, d in zip(unit, directions, strict=True))
        keys = magnitude_key(jnp.where(candidate, total(o**2 for o in offsets), jnp.inf))
        listed = _least_in_columns(keys, length)
        return solutions, listed, (length <= found) & (found <= len(position))

    solutions, listed, complete = map_blocks(lists, contest.subproblems.directions, unit.shape[1])
    return solutions, listed, complete.all()


def _enclosing_radius(directions: Array, unit: Array, length: Array, slack: Array) -> Array:
    """Per direction, a distance key with at least `length` solutions within it, and few more.

    Solutions are dealt into groups. A radius that reaches the nearest member of L groups holds
    L solutions, and bisection over the groups is far cheaper than over the solutions.
    """
    keys = distance_keys(directions, unit).reshape(directions.shape[1], -1, GROUPS)
    minima = lax.optimization_barrier(keys.min(axis=1))

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = carry
        middle = low + (high - low) // 2
        reached = count_true(minima <= middle[:, None])
        close_enough = reached <= length + slack
        return jnp.where(close_enough, middle, low), jnp.where(reached >= length, middle, high)

    opposite = magnitude_key(jnp.full(len(minima), 4.5, unit.dtype))
    start = (jnp.full_like(opposite, -1), opposite)
    high = lax.while_loop(lambda c: (c[1] - c[0] > 1).any(), halve, start)[1]
    return high + 4  # the next pass computes the distances again, perhaps rounded differently


def _within(directions: Array, unit: Array, radius: Array) -> Array:
    """Bit sets [word, direction] of the solutions within each radius."""
    inside = (distance_keys(unit, directions) <= radius[None]).reshape(-1, WORD, len(radius))
    bit = jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)[None, :, None]
    return lax.optimization_barrier(jnp.where(inside, bit, 0).sum(axis=1, dtype=jnp.uint32))


def _least_in_columns(keys: Array, count: Array) -> Array:
    """A mask of each column's `count` least keys, the upper row first on ties."""
    keys = lax.optimization_barrier(keys)
    below = lax.optimization_barrier(count_true(keys[:, None] < keys[None], axis=0))
    boundary = lax.optimization_barrier(jnp.where(below < count, below, 0)).max(axis=0)[None]
    tied = below == boundary
    return (below < boundary) | (tied & (below + totals_before(tied.astype(jnp.int32)) < count))


def _set_bits(words: Array, counts: Array, position: Array) -> Array:
    """The index of each column's first, second, ... set bit."""
    starts = jnp.broadcast_to(WORD * indices(len(words))[:, None], words.shape)
    slot = jnp.minimum(locate(starts, counts, position), WORD * len(words) - 1)
    index, skip = slot & -WORD, slot & (WORD - 1)
    word = take(words.ravel(), (slot >> 5) * words.shape[1] + indices(words.shape[1])[None])
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(word & (2**half - 1)).astype(jnp.int32)
        upper = skip >= below
        word = jnp.where(upper, word >> half, word)
        skip = jnp.where(upper, skip - below, skip)
        index = jnp.where(upper, index + half, index)
    return index
