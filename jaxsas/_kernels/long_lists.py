"""One round of DBS for any L: by counting for a small population on a CPU, or by `top_k`."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.contest import UNRANKED, Contest, peel, ranked
from jaxsas._kernels.decomposition import Subproblems, scalarize
from jaxsas._kernels.loops import split_blocks, when
from jaxsas._kernels.ordering import count_true, indices, last_key, take
from jaxsas._kernels.sieve import least_in_rows

# Larger steps sort much more than a list needs. Smaller ones add passes and waits.
CAPACITY_GROWTH = 16
LEAST_CHUNK = 8


def _all_scores(contest: Contest, subproblems: Subproblems, lineup: Array) -> Array:
    f = lax.optimization_barrier(contest.f[:, lineup])
    coefficients = subproblems.coefficients[:, :, None]
    return scalarize(f[:, None, :], coefficients, contest.decomposition, contest.penalty)


def round_by_counting(
    contest: Contest, front: Array, live: Array, first: Array, length: Array, wanted: int
) -> Array:
    """Mask the whole N x M matrix down to the lists, and peel it."""
    lineup = contest.lineup(live)
    present = jnp.broadcast_to(take(live, lineup)[None], (contest.subproblems.size, contest.size))

    def closest(present: Array) -> Array:
        keys = contest.closeness(contest.subproblems, lineup)
        return least_in_rows(jnp.where(present, keys, last_key(keys)), length)

    listed = when(length < count_true(live), closest, present)
    scores = _all_scores(contest, contest.subproblems, lineup)
    return peel(front, scores, listed, lineup[None], 1, (first, first + length - 1), wanted)


def round_by_top_k(
    contest: Contest,
    front: Array,
    live: Array,
    first: Array,
    length: Array,
    wanted: int,
    capacities: list[int],
) -> Array:
    """Take the lists with `top_k`, at the least of the capacities that settles the round.

    When every live solution is in every list, only the best few by g are taken, and the capacity
    grows until they cover `wanted` solutions. L is never cut short.
    """
    everyone, dtype = length >= count_true(live), contest.f.dtype
    lineup = jnp.where(everyone, indices(contest.size), contest.lineup(live))
    present = take(live, lineup)[None]

    def rank_block(size: int, front: Array, block: Subproblems) -> tuple[Array, None]:
        by_score = jnp.minimum(_all_scores(contest, block, lineup), jnp.finfo(dtype).max)
        by_closeness = lax.bitcast_convert_type(contest.closeness(block, lineup), dtype)
        values = jnp.where(everyone, by_score, by_closeness)
        solutions = take(lineup, _top_k(jnp.where(present, -values, -jnp.inf), size))
        position = indices(size)[None]
        solutions = jnp.where(position < length, solutions, contest.size)

        def sort_by_score(solutions: Array) -> Array:
            f = contest.f.at[:, solutions].get(mode="clip")
            scores = scalarize(
                f, block.coefficients[:, :, None], contest.decomposition, contest.penalty
            )
            scores = jnp.where(position < length, scores, jnp.inf)
            return lax.sort((scores, solutions), num_keys=2)[1]

        solutions = jnp.where(everyone, solutions, sort_by_score(solutions))
        numbers = jnp.broadcast_to(first + position, solutions.shape)
        return front.at[solutions].min(numbers, mode="drop"), None

    def rank_all(size: int, front: Array) -> Array:
        # Repeats that fill the last block change nothing, as a front number is a minimum.
        row_bytes = dtype.itemsize * (3 * contest.size + size * (len(contest.f) + 3))
        blocks = split_blocks(contest.subproblems, row_bytes, contest.block_bytes)
        return lax.scan(functools.partial(rank_block, size), front, blocks)[0]

    done = jnp.bool_(False)
    for size in capacities:
        attempt = ~done & (everyone | (length <= size))
        only = len(capacities) == 1
        front = (
            rank_all(size, front)
            if only
            else when(attempt, functools.partial(rank_all, size), front)
        )
        done |= attempt & ((length <= size) | (ranked(front) >= wanted))
    return _drop_after_alpha(front, wanted)


def list_capacities(least: int, most: int) -> list[int]:
    return [least, *list_capacities(least * CAPACITY_GROWTH, most)] if 2 * least <= most else [most]


def _top_k(values: Array, count: int) -> Array:
    """The indices of each row's `count` greatest values, the lower index first on ties.

    XLA sorts whole rows for `top_k`. The greatest lie in the `count` chunks with the greatest
    maxima, so two short calls take the place of one long one.
    """
    rows, width = values.shape
    chunk = 2 ** ((width // count).bit_length() // 2)
    if chunk < LEAST_CHUNK:
        return lax.top_k(values, count)[1]
    padded = jnp.pad(values, ((0, 0), (0, -width % chunk)), constant_values=-jnp.inf)
    chunks = padded.reshape(rows, -1, chunk)
    best = jnp.sort(lax.top_k(chunks.max(axis=2), count)[1], axis=1)
    shortlist = jnp.take_along_axis(chunks, best[:, :, None], axis=1).reshape(rows, -1)
    places = lax.top_k(shortlist, count)[1]
    return jnp.take_along_axis(best, places // chunk, axis=1) * chunk + places % chunk


def _drop_after_alpha(front: Array, wanted: int) -> Array:
    return jnp.where(front <= jnp.sort(front)[wanted - 1], front, UNRANKED)
