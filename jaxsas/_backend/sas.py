"""SAS in its plain form: Algorithms 1 to 3 of Cai, Yang, Fan and Zhang (2017).

Line numbers are the paper's. A solution may stand in several fronts, of which only the first
matters, so the fronts are held as one number per solution. The two switches at the end of this
file put a fast form in the place of `dbs` or of `angle_based` where one pays.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend import farthest, large_dbs, small_dbs
from jaxsas._backend.arrays import count_true, indices, take, when, when_cheap
from jaxsas._backend.blocks import split_blocks
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import infinite_key, least_k_by_chunks
from jaxsas._backend.pool import UNRANKED, Pool, Subproblems, count_ranked

Fill = Callable[[Array, Array], Array]  # (kept, candidates) -> the mask of all survivors

CAPACITY_GROWTH = 16  # larger steps sort much more than a list needs, and smaller ones add waits


def sas(
    pool: Pool, eligible: Array, L: Array | int, usual_L: int, fill: Fill | None = None
) -> tuple[Array, Array, Array]:
    """Algorithm 1. Returns the mask of the N survivors, alpha, and the front numbers.

    Fast forms are compiled for lists up to `usual_L`. `fill` may take the place of ABS.
    """
    N = pool.subproblems.size
    front = sort_fronts(pool, eligible, L, N, usual_L)  # lines 1-10
    alpha = jnp.where(front == UNRANKED, 0, front).max()  # lines 11-16

    def thin_last_front(_: Array) -> Array:
        kept, last = front < alpha, front == alpha  # line 18
        return fill(kept, last) if fill else fill_farthest(pool.unit, kept, last, N, N)  # line 19

    survivors = front <= alpha
    return when_cheap(count_true(survivors) > N, thin_last_front, survivors), alpha, front


@jax.named_scope("DBS")
def sort_fronts(pool: Pool, eligible: Array, L: Array | int, wanted: int, usual_L: int) -> Array:
    """Each solution's front number from 1, or UNRANKED after the front that reaches `wanted`.

    While the fronts hold too few, DBS makes L more fronts of the solutions that are in none.
    """

    def unfinished(carry: tuple[Array, Array]) -> Array:
        front = carry[0]
        return (count_ranked(front) < wanted) & (eligible & (front == UNRANKED)).any()

    def more_fronts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        front, first = carry
        live = eligible & (front == UNRANKED)
        return _dbs_in_best_form(pool, front, live, first, L, wanted, usual_L), first + L

    start = (jnp.full(pool.size, UNRANKED, jnp.int32), jnp.int32(1))
    return lax.while_loop(unfinished, more_fronts, start)[0]


def dbs(
    pool: Pool,
    subproblems: Subproblems,
    front: Array,
    live: Array,
    first: Array,
    L: Array,
    room: int,
) -> Array:
    """Algorithm 2, which numbers its fronts from `first`. Lists have `room` places, and use L."""
    # Line 3: each subproblem lists the L live solutions at the least angle. This is `lax.top_k`.
    order, place = pool.tie_order(live), indices(room)[None]
    angles = pool.angles(subproblems, order)
    angles = jnp.where(take(live, order)[None], angles, infinite_key(angles))
    lists = jnp.where(place < L, take(order, least_k_by_chunks(angles, room)), pool.size)

    # Lines 4-7: it sorts its list by g.
    g = pool.g(pool.f.at[:, lists].get(mode="clip"), subproblems.coefficients[:, :, None])
    _, lists = lax.sort((jnp.where(place < L, g, jnp.inf), lists), num_keys=2)

    # Lines 9-13: the k-th front is the union of the k-th entries of all lists.
    return front.at[lists].min(jnp.broadcast_to(first + place, lists.shape), mode="drop")


def angle_based(points: Array, kept: Array, candidates: Array, size: int) -> Array:
    """Algorithm 3, ABS. Between unit vectors, distances are in the order of the angles."""
    # Lines 1-3: theta is each candidate's least angle to the kept points. Others have -1.
    to_kept = distance_keys(
        points, lax.optimization_barrier(jnp.where(kept[None], points, jnp.inf))
    )
    theta = jnp.where(candidates, lax.optimization_barrier(to_kept.min(axis=1)), -1)

    def pick(_: Array, theta: Array) -> Array:
        # Lines 5-9: the candidate of greatest theta is kept.
        index = indices(len(theta))
        best = jnp.where(theta == theta.max(), index, len(theta)).min()
        # Lines 10-12: every other theta falls to its angle to that one, if that is less.
        to_best = distance_keys(lax.dynamic_slice_in_dim(points, best, 1, axis=1), points)[0]
        return jnp.where(index == best, -1, jnp.minimum(theta, to_best))

    picks = jnp.minimum(size - count_true(kept), count_true(candidates))
    return kept | (candidates & (lax.fori_loop(0, picks, pick, theta) < 0))


@jax.named_scope("ABS")
def fill_farthest(points: Array, kept: Array, candidates: Array, size: int, most: int) -> Array:
    """`angle_based` in its best form, for at most `most` candidates."""
    form = form_for(most * size)
    if form is Form.ACCELERATOR:
        return farthest.in_rounds(points, kept, candidates, size)
    if form is Form.LARGE:
        return farthest.among_leaders(points, kept, candidates, size)
    if form is Form.SMALL:
        return farthest.compacted(points, kept, candidates, size, most)
    return angle_based(points, kept, candidates, size)


def _dbs_in_best_form(
    pool: Pool, front: Array, live: Array, first: Array, L: Array | int, wanted: int, usual_L: int
) -> Array:
    """`dbs` in its best form, without the fronts after the one that reaches `wanted`."""
    form, length = form_for(pool.size * pool.subproblems.size), jnp.minimum(L, count_true(live))
    usual = small_dbs.capacity_for(usual_L)
    most = usual if isinstance(L, int) and usual >= L else pool.size
    walkable = pool.cell is None or len(pool.subproblems.order) == pool.subproblems.size
    if form is Form.SMALL and walkable:
        return small_dbs.sort(pool, front, live, first, length, wanted, usual, most)
    if form in (Form.SMALL, Form.LARGE):
        return large_dbs.sort(pool, front, live, first, length, wanted, usual, most)
    if form is Form.PLAIN:
        front = dbs(pool, pool.subproblems, front, live, first, length, min(most, pool.size))
    else:
        front = _dbs_in_blocks(pool, front, live, first, length, _capacities(usual, most, pool.size))
    return jnp.where(front <= jnp.sort(front)[wanted - 1], front, UNRANKED)


def _dbs_in_blocks(
    pool: Pool, front: Array, live: Array, first: Array, L: Array, rooms: list[int]
) -> Array:
    """For an accelerator: plain `dbs` on blocks of subproblems, with the least room that holds L."""

    def with_room(room: int, front: Array) -> Array:
        def one_block(front: Array, block: Subproblems) -> tuple[Array, None]:
            return dbs(pool, block, front, live, first, L, room), None

        # Repeats that fill the last block change nothing, as a front number is a minimum.
        row_bytes = pool.f.dtype.itemsize * (3 * pool.size + room * (len(pool.f) + 3))
        blocks = split_blocks(pool.subproblems, row_bytes, pool.block_bytes)
        return lax.scan(one_block, front, blocks)[0]

    if len(rooms) == 1:
        return with_room(rooms[0], front)
    for less, room in itertools.pairwise([0, *rooms]):
        front = when((less < L) & (room >= L), functools.partial(with_room, room), front)
    return front


def _capacities(room: int, most: int, size: int) -> list[int]:
    if 2 * room > size:
        return [size]
    return [room] if room >= most else [room, *_capacities(room * CAPACITY_GROWTH, most, size)]
