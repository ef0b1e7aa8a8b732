"""Shortlists: for each row, the few columns that can matter, and a bound on all the others.

With two or three objectives a front is a curve or a surface. Cut into tiles with bounding boxes,
nearly all of it is too far from a given row to hold its nearest point or a dominator.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, materialize, relaid, take, take_columns
from jaxsas._backend.keys import last_key, signed_key

T = TypeVar("T")
# (rows [objective, R, 1], low and high [objective, 1, tile]) -> no column in the box scores less.
Bound = Callable[[Array, Array, Array], Array]

TILE = 64
TILES_LISTED = 16
TILES_PER_STEP = 16  # enough work for each kernel to be shared between cores
VOTE_STRIDE = 8  # every so many rows of a tile help to choose its shortlist
LEAST_COLUMNS = 6000  # below this, comparing all pairs is quicker
ROUNDING = 16  # units in the last place, by which a bound may exceed what it bounds


class Shortlist(NamedTuple):
    """Some tiles of rows, each with its columns. An index one past the end marks a spare place."""

    row_index: Array  # [tile, TILE]
    column_index: Array  # [tile, place]
    rows: Array  # [tile, objective, TILE]
    columns: Array  # [tile, objective, place]
    outside: Array  # [tile, TILE]: no column that was left off has a lower key


def pays(columns: Array) -> bool:
    """Whether the large forms use tiles to search these columns."""
    return len(columns) <= 3 and columns.shape[1] >= LEAST_COLUMNS


def fold(
    visit: Callable[[T, Shortlist], T],
    bound: Bound,
    rows: Array,
    wanted: Array,
    columns: Array,
    start: T,
) -> T:
    """`visit` the shortlists of the wanted rows, a few tiles at a time. Some come twice.

    A column of infinities is absent.
    """
    members = cut(columns, columns[0] < jnp.inf, TILE)
    row_tiles = members if rows is columns else cut(rows, wanted, TILE)
    boxed = materialize(take_columns(columns, members, jnp.inf))
    low, high = materialize(
        (boxed.min(axis=2)[:, None], jnp.where(boxed < jnp.inf, boxed, -jnp.inf).max(2)[:, None])
    )

    def choose(row_index: Array, tile_rows: Array) -> Shortlist:
        points = tile_rows[:, :, None]
        votes = materialize(bound(points[:, ::VOTE_STRIDE], low, high))
        regret = votes - votes.min(axis=1, keepdims=True)
        counts = (row_index[::VOTE_STRIDE, None] < len(wanted)) & (regret < jnp.inf)
        regret = jnp.where(counts, regret, jnp.inf).min(axis=0)
        near = lax.top_k(-regret, min(TILES_LISTED, len(members)))[1]
        left_off = jnp.ones(len(members), bool).at[near].set(False)
        keys = signed_key(bound(points, low, high))
        outside = jnp.where(left_off[None], keys, last_key(keys)).min(axis=1)
        listed = jnp.stack([take(coordinate, near).ravel() for coordinate in boxed])
        return Shortlist(
            row_index, take(members, near).ravel(), tile_rows, listed, outside - ROUNDING
        )

    def step(number: Array, value: T) -> T:
        parts = (
            lax.dynamic_slice_in_dim(a, number * height, height) for a in (row_tiles, tiled_rows)
        )
        return visit(value, materialize(jax.vmap(choose)(*parts)))

    tiled_rows = relaid(
        (boxed if rows is columns else take_columns(rows, row_tiles)).transpose(1, 0, 2)
    )
    height = min(TILES_PER_STEP, len(row_tiles))
    used = jnp.where(row_tiles[:, 0] < len(wanted), indices(len(row_tiles)) + 1, 0).max()
    return lax.fori_loop(jnp.int32(0), (used + height - 1) // height, step, start)


def cut(points: Array, present: Array, size: int) -> Array:
    """[tile, size] indices: slabs along the first objective, each cut along the second."""
    count = -(-len(present) // size)
    slabs = 1 if len(points) == 2 else math.isqrt(count)
    order = indices(-(-count // slabs) * slabs * size)
    keys = signed_key(points[:2])
    keys = jnp.where(present[None], keys, last_key(keys))
    keys = jnp.pad(keys, ((0, 0), (0, len(order) - len(present))), constant_values=last_key(keys))
    key, order = lax.sort((keys[0], order), num_keys=1, is_stable=False)
    if slabs > 1:
        order = order.reshape(slabs, -1)
        key, order = lax.sort((take(keys[1], order), order), num_keys=1, is_stable=False)
    return jnp.where(key == last_key(key), len(present), order).reshape(-1, size)
