"""SAS in its plain form: Algorithms 1 to 3 of Cai, Yang, Fan and Zhang (2017).

Line numbers are the paper's. A solution may stand in several fronts, of which only the first
matters, so the fronts are held as one number per solution. After the plain form come two
switches, which put a fast form in the place of `dbs` or of `angle_based` where one pays.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend import farthest, large_dbs, small_dbs
from jaxsas._backend.arrays import (
    compact,
    count_true,
    indices,
    materialize,
    take,
    take_columns,
    when,
    when_cheap,
)
from jaxsas._backend.blocks import split_blocks
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import UNRANKED, first_greatest, infinite_key, least_k_by_chunks
from jaxsas._backend.pool import Pool, Sorting, Subproblems, count_ranked

Fill = Callable[[Array, Array], Array]  # (kept, candidates) -> the mask of all survivors

CAPACITY_GROWTH = 16  # larger steps sort much more than a list needs, and smaller ones add waits


def sas(
    pool: Pool, eligible: Array, L: Array | int, usual_L: int, fill: Fill | None = None
) -> tuple[Array, Array, Array]:
    """Algorithm 1. Returns a mask of N survivors, alpha (the fronts used) and the front numbers.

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
    usual = small_dbs.capacity_for(usual_L)
    greatest = min(usual, pool.size) if isinstance(L, int) and usual >= L else pool.size

    def unfinished(carry: tuple[Array, Array]) -> Array:
        front = carry[0]
        return (count_ranked(front) < wanted) & (eligible & (front == UNRANKED)).any()

    def more_fronts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        front, first = carry
        live = eligible & (front == UNRANKED)
        sorting = Sorting(live, first, jnp.minimum(L, count_true(live)), wanted, usual, greatest)
        return dbs_in_best_form(pool, front, sorting), first + L

    start = (jnp.full(pool.size, UNRANKED, jnp.int32), jnp.int32(1))
    return lax.while_loop(unfinished, more_fronts, start)[0]


def dbs(pool: Pool, front: Array, sorting: Sorting, subproblems: Subproblems, places: int) -> Array:
    """Algorithm 2. Shapes are fixed, so each list has `places` places, of which it uses L."""
    order, place = pool.tie_order(sorting.live), indices(places)[None]
    used = place < sorting.L

    # Line 3: each subproblem lists the L live solutions at the least angle, by `lax.top_k`.
    angles = pool.angles(subproblems, order)
    angles = jnp.where(take(sorting.live, order)[None], angles, infinite_key(angles))
    lists = jnp.where(used, take(order, least_k_by_chunks(angles, places)), pool.size)

    # Lines 4-7: it sorts its list by g.
    g = pool.g(pool.f.at[:, lists].get(mode="clip"), subproblems.coefficients[:, :, None])
    _, lists = lax.sort((jnp.where(used, g, jnp.inf), lists), num_keys=2)

    # Lines 9-13: the k-th front is the union of the k-th entries of all lists.
    return front.at[lists].min(jnp.broadcast_to(sorting.first + place, lists.shape), mode="drop")


def angle_based(points: Array, kept: Array, candidates: Array, size: int) -> Array:
    """Algorithm 3, ABS. Between unit vectors, distances are in the order of the angles."""
    # Lines 1-3: theta is each candidate's least angle to the kept points. Others have -1.
    anchors = take_columns(jnp.where(kept[None], points, jnp.inf), compact(kept, size))
    theta = jnp.where(candidates, materialize(distance_keys(points, anchors).min(axis=1)), -1)

    picks = jnp.minimum(size - count_true(kept), count_true(candidates))  # line 4
    theta = lax.fori_loop(0, picks, lambda _, theta: pick(points, theta), theta)
    return kept | (candidates & (theta < 0))


def pick(points: Array, theta: Array) -> Array:
    """One turn of ABS's loop. Returns the new theta, which is -1 for the point picked."""
    best = first_greatest(theta)  # lines 5-9: the candidate of greatest theta is kept
    # Lines 10-12: every other theta falls to its angle to that one, if that is less.
    to_best = distance_keys(lax.dynamic_slice_in_dim(points, best, 1, axis=1), points)[0]
    return jnp.where(indices(len(theta)) == best, -1, jnp.minimum(theta, to_best))


@jax.named_scope("ABS")
def fill_farthest(points: Array, kept: Array, candidates: Array, size: int, most: int) -> Array:
    """`angle_based` in its best form, for at most `most` candidates."""
    form = form_for(most * size)
    if form is Form.ACCELERATOR:
        return farthest.in_rounds(points, kept, candidates, size)
    if form is Form.LARGE:
        return farthest.among_leaders(points, kept, candidates, size, pick)
    return angle_based(points, kept, candidates, size)


def dbs_in_best_form(pool: Pool, front: Array, sorting: Sorting) -> Array:
    """`dbs` in its best form, without the fronts that are not needed."""
    form = form_for(pool.size * pool.subproblems.size)
    if form is Form.SMALL and (pool.cell is None or pool.subproblems.lists_all):
        return small_dbs.dbs(pool, front, sorting)
    if form in (Form.SMALL, Form.LARGE):
        return large_dbs.dbs(pool, front, sorting)
    return dbs_in_blocks(pool, front, sorting)


def dbs_in_blocks(pool: Pool, front: Array, sorting: Sorting) -> Array:
    """The plain `dbs`, for a tiny population and for an accelerator.

    It takes as many subproblems at a time as memory allows, and the fewest places that hold L.
    """

    def with_places(places: int, front: Array) -> Array:
        # Repeats that fill the last block change nothing, as a front number is a minimum.
        row_bytes = pool.f.dtype.itemsize * (3 * pool.size + places * (len(pool.f) + 3))
        blocks = split_blocks(pool.subproblems, row_bytes, pool.block_bytes)
        return lax.scan(lambda f, own: (dbs(pool, f, sorting, own, places), None), front, blocks)[0]

    capacities = _capacities(sorting.usual_L, sorting.greatest_L, pool.size)
    for fewer, places in itertools.pairwise([0, *capacities]):
        fits = (fewer < sorting.L) & (places >= sorting.L)
        run = functools.partial(with_places, places)
        front = run(front) if len(capacities) == 1 else when(fits, run, front)
    return jnp.where(front <= jnp.sort(front)[sorting.wanted - 1], front, UNRANKED)


def _capacities(least: int, most: int, size: int) -> list[int]:
    """The numbers of places to compile for: from `least` until one holds `most`."""
    if 2 * least > size:
        return [size]
    return [least] if least >= most else [least, *_capacities(least * CAPACITY_GROWTH, most, size)]
