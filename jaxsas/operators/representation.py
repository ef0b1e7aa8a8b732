"""Choosing a few points that stand for many. It is also how the default chooses its result."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import (
    compact,
    count_true,
    indices,
    mark,
    take,
    take_columns,
    total,
    when,
)
from jaxsas._backend.keys import as_keys, least_index, smallest
from jaxsas._backend.pairs import gaps
from jaxsas._backend.pairs.pareto import unbeaten
from jaxsas._backend.sas import fill_farthest
from jaxsas.core import checks, shapes
from jaxsas.operators.front_survey import END_TOLERANCE, FEW_OBJECTIVES, Survey, survey

CROWDED = 0.5  # of the mean distance between picks; those of a lattice on a sphere are above it
CROWDED_BEFORE_SWAPS = 0.8  # swaps put back what a regular front loses by it
SWEEPS, VOTERS = 6, 16
SAMPLE, SAMPLE_PER_CHOICE = 8192, 4  # of more rows than both of these, an even sample will do
TRIALS = 4  # how often `representatives` tries each row in the place of a medoid


def representatives(F: ArrayLike, size: int, among: ArrayLike | None = None) -> Array:
    """The indices, in rising order, of `size` rows that stand for the front of F.

    They are spread over the nondominated rows, and each is central to those that it stands for.
    Objectives are divided by the front's extent, which outliers do not set. If `size` is at least
    the number of objectives, each objective's best value is held to within 0.5% of its range.
    Outliers and then dominated rows are taken only if the front is too small, and rows are repeated
    only if too few are marked. Very many rows are first thinned evenly, so mark their front with
    `among` if most of them are dominated.

    Args:
        among: A mask of the rows to choose from. By default all finite rows.

    >>> representatives([[0, 9], [1, 8], [4, 5], [5, 4], [6, 3], [8, 1], [9, 0]], 3).tolist()
    [0, 3, 6]
    """
    F = shapes.points("F", F)
    size = checks.whole("size", size, 1, len(F))
    return _chosen(F, shapes.among(among, F) & jnp.isfinite(F).all(axis=1), size)


def spread(found: Survey, size: int, picks: Array | None = None, crowded: float = 0) -> Array:
    """A mask of the pins, the `picks` that are not crowded, and then the inliers of greatest gap.

    Picks are the best rows along some directions. They cover a regular front evenly, but crowd at
    a knee, and at the edge of a front that many directions miss.
    """
    count = len(found.inliers)
    kept = pinned = found.pinned
    if picks is not None:
        offered = pinned | found.inliers & pinned.at[picks].max(True)
        rows = compact(offered, len(picks) + 2 * len(found.points))
        used = indices(len(rows)) < count_true(offered)
        room, is_pin = gaps.spacing(found.points[:, rows], used), pinned[rows]
        wanted = used & (is_pin | (room >= crowded * room.mean(where=used)))
        kept = pinned.at[rows].max(smallest(jnp.where(is_pin, -jnp.inf, -room), wanted, size))
    return fill_farthest(found.points, kept, found.inliers & ~kept, size, count, gaps.GAP)


def central(found: Survey, size: int, picks: Array) -> Array:
    """A mask of spread rows, each central to those that it stands for.

    With many objectives, a row seldom has a better place within its own cluster, and the far ones
    are mostly stragglers. Swaps move those to where they are needed, at a quadratic cost.
    """
    n_obj, count = found.points.shape
    if n_obj > FEW_OBJECTIVES and count <= SAMPLE:
        return _swapped(found, spread(found, size, picks, CROWDED_BEFORE_SWAPS), size, trials=1)
    return _centred(found, spread(found, size, picks, CROWDED), picks)


def _centred(found: Survey, kept: Array, picks: Array) -> Array:
    """The mask after each row but the pins has moved to the middle of those that it stands for.

    If the picks left no gap to fill, they stay: they are more even than the rows that would vote.
    """
    count, size, pinned = len(kept), len(picks), found.pinned

    def sweep(_: Array, medoids: Array) -> Array:
        moved = gaps.centred(found.points, found.inliers, medoids, VOTERS)
        return jnp.where(take(pinned, medoids), medoids, moved)

    had_gaps = (kept & ~pinned.at[picks].max(True)).any()
    sweeps = jnp.where(had_gaps & (count_true(kept) == size), SWEEPS, 0)
    medoids = lax.fori_loop(0, sweeps, sweep, compact(kept, size))
    return mark(medoids, indices(size) < count_true(kept), count)


def filled_up(found: Survey, f: Array, violation: Array, kept: Array, size: int) -> Array:
    """The indices of `size` rows: those kept, then outliers, and then the next best."""

    def filled(_: Array) -> Array:
        tier = jnp.select([kept, found.front, found.distinct], [0, 1, 2], 3)
        keys = as_keys(violation), tier, as_keys(total(f))  # integers sort faster
        return lax.sort((*keys, indices(len(kept))), num_keys=3)[-1][:size]

    return when(count_true(kept) < size, filled, compact(kept, size))


@jax.jit(static_argnums=2)
def _chosen(F: Array, among: Array, size: int) -> Array:
    rows, among = _sample(F.T, among, max(SAMPLE, SAMPLE_PER_CHOICE * size))
    columns = take_columns(F.T, rows) / 2  # halves can't overflow
    front = unbeaten(columns, among)  # before rounding can merge any rows
    f = columns - jnp.where(among[None], columns, jnp.inf).min(axis=1, keepdims=True)
    f = jnp.where(among[None], f, 0)

    # A median gives units in which the survey can tell outliers.
    typical = jnp.nanmedian(jnp.where(front[None] & (f > 0), f, jnp.nan), axis=1, keepdims=True)
    f = jnp.minimum(f / jnp.nan_to_num(typical, nan=1), 1e30).astype(jnp.float32)
    found = survey(f, front, min(size, len(f)), jnp.zeros(len(f), bool))
    kept = _swapped(found, spread(found, size), size, TRIALS)
    chosen = filled_up(found._replace(front=front), f, ~among, kept, size)
    return take(rows, compact(among & mark(chosen, jnp.ones(size, bool), len(rows)), size))


def _swapped(found: Survey, kept: Array, size: int, trials: int) -> Array:
    """The mask after every row has been tried so often in the place of a kept one."""
    count, width = len(kept), size + -size % gaps.TRIED_AT_ONCE
    at_end = (found.points <= END_TOLERANCE) & found.distinct[None] & (size >= len(found.points))
    order = jax.random.permutation(jax.random.key(0), indices(count))
    rounds = jnp.resize(order, (trials * -(-count // width), width))

    def one_round(medoids: Array, tried: Array) -> tuple[Array, None]:
        return gaps.swapped(found.points, found.inliers, at_end, medoids, tried), None

    medoids = lax.scan(one_round, compact(kept, size), rounds)[0]
    return jnp.where(count_true(kept) == size, mark(medoids, jnp.ones(size, bool), count), kept)


def _sample(columns: Array, among: Array, most: int) -> tuple[Array, Array]:
    """The ends and about `most` other marked columns, evenly spaced, and which places are used."""
    count, places = len(among), most + len(columns)
    if count <= places:
        return indices(count), among
    steps = indices(most).astype(jnp.float32) * (count_true(among).astype(jnp.float32) / most)
    spaced = take(compact(among, count), steps.astype(jnp.int32))
    rows = jnp.concatenate([least_index(columns, among[None]), spaced])
    sampled = among & mark(rows, jnp.ones(places, bool), count)
    return compact(sampled, places), indices(places) < count_true(sampled)
