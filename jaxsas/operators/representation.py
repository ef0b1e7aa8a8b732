"""Choosing a few points that stand for many."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, count_true, indices, mark, take, take_columns, total
from jaxsas._backend.keys import least_index, ranks, smallest
from jaxsas._backend.nearest import nearest, nearest_other
from jaxsas._backend.pareto import unbeaten
from jaxsas._backend.sas import fill_farthest
from jaxsas.core import checks, shapes

END_TOLERANCE = 0.005  # of an objective's range: a point this near its best value holds that end
BULK = 0.95  # the share of the points that set the scale
FARTHEST = 1e6  # in units of that scale, so that no squared distance overflows
SAMPLE, SAMPLE_PER_CHOICE = 8192, 4  # of more rows than both of these, an even sample will do
SWEEPS = 4  # how often each point is tried in the place of a medoid
TRIED_AT_ONCE = 64


def representatives(F: ArrayLike, size: int, among: ArrayLike | None = None) -> Array:
    """The indices, in rising order, of `size` rows that stand for the front of F.

    They are medoids: the mean distance from a nondominated row to the nearest of them, which is
    their IGD, is made small. Each objective is divided by the range of its best 95% of values, so
    outliers do not set the scale. If `size` is at least the number of objectives, each objective's
    best value is held to within 0.5% of its range. Dominated rows are taken only if the front is
    too small, and rows are repeated only if too few are marked. Very many rows are first thinned
    evenly, so mark their front with `among` if most of them are dominated.

    Args:
        among: A mask of the rows to choose from. By default all finite rows.

    >>> representatives([[0, 9], [1, 8], [4, 5], [5, 4], [6, 3], [8, 1], [9, 0]], 3).tolist()
    [0, 3, 6]
    """
    F = shapes.points("F", F)
    size = checks.whole("size", size, 1, len(F))
    return _chosen(F, shapes.among(among, F) & jnp.isfinite(F).all(axis=1), size)


@jax.jit(static_argnums=2)
def _chosen(F: Array, among: Array, size: int) -> Array:
    rows, among = _sample(F.T, among, max(SAMPLE, SAMPLE_PER_CHOICE * size))
    columns = take_columns(F.T, rows)
    front = unbeaten(columns, among)
    points = _scaled(columns, front)
    holds_end = front[None] & (points <= END_TOLERANCE * points.max(axis=1, keepdims=True))
    holds_end &= size >= len(points)

    # The search starts from the best in each objective, and the rows farthest from those.
    ends = _ends(columns, front)[: None if size >= len(points) else 1]
    kept = mark(ends, jnp.ones(len(ends), bool), len(rows))
    kept = fill_farthest(points, kept, front & ~kept, size, len(rows))
    count = max(size, TRIED_AT_ONCE)
    order = jax.random.permutation(jax.random.key(0), indices(len(rows)))
    rounds = jnp.resize(order, (SWEEPS * -(-len(rows) // count), count))
    swapped = functools.partial(_swapped, points, front, holds_end)
    medoids = lax.scan(lambda *both: (swapped(*both), None), compact(kept, size), rounds)[0]
    chosen = mark(medoids, jnp.ones(size, bool), len(rows))
    return take(rows, compact(smallest(~chosen, among, size), size))


def _ends(columns: Array, among: Array) -> Array:
    """For each objective, a marked column that is best in it and that no other dominates."""

    def narrowed(tied: Array, values: Array) -> tuple[Array, None]:
        return tied & (values == jnp.where(tied, values, jnp.inf).min(axis=1, keepdims=True)), None

    tied = narrowed(jnp.broadcast_to(among, columns.shape), columns)[0]
    return least_index(columns, lax.scan(narrowed, tied, columns[:, None])[0])


def _sample(columns: Array, among: Array, most: int) -> tuple[Array, Array]:
    """The ends and about `most` other marked columns, evenly spaced, and which places are used."""
    count, places = len(among), most + len(columns)
    if count <= places:
        return indices(count), among
    steps = indices(most).astype(jnp.float32) * (count_true(among).astype(jnp.float32) / most)
    spaced = take(compact(among, count), steps.astype(jnp.int32))
    rows = jnp.concatenate([_ends(columns, among), spaced])
    sampled = among & mark(rows, jnp.ones(places, bool), count)
    return compact(sampled, places), indices(places) < count_true(sampled)


def _scaled(columns: Array, front: Array) -> Array:
    """The front in float32, from its best values, in units of its bulk. Other columns are 0."""
    ordered = jnp.sort(
        jnp.where(front[None], columns / 2, jnp.inf), axis=1
    )  # halves can't overflow
    last = jnp.maximum(count_true(front) - 1, 0)
    least = ordered[:, 0]
    bulk = ordered[:, (BULK * last.astype(jnp.float32)).astype(jnp.int32)] - least
    scale = jnp.maximum(bulk, (ordered[:, last] - least) / FARTHEST)
    scaled = (columns / 2 - least[:, None]) / jnp.where(scale > 0, scale, 1)[:, None]
    return jnp.where(front[None], scaled, 0).astype(jnp.float32)


def _swapped(points: Array, front: Array, holds_end: Array, medoids: Array, tried: Array) -> Array:
    """The medoids, with some replaced by `tried` points where that shortens the summed distances.

    One pass over the points judges a newcomer in every medoid's place (Schubert and Rousseeuw,
    2021). Swaps that touch different clusters hardly interact, so they are made together.
    """
    size, centres = len(medoids), take_columns(points, medoids)

    def distances(others: Array) -> Array:
        squares = total((mine - theirs) ** 2 for mine, theirs in zip(points, others, strict=True))
        return jnp.where(front, jnp.sqrt(squares), 0)

    own = nearest(points, centres)
    second = nearest_other(points, centres, front, own)
    to_own = distances(take_columns(centres, own))
    to_second = jnp.where(second == own, jnp.inf, distances(take_columns(centres, second)))
    keeps_end = indices(size)[None] == centres.argmin(axis=1)[:, None]
    keeps_end &= take_columns(holds_end, medoids)

    def best_swap(row: Array) -> tuple[Array, Array]:
        to_new = distances(points[:, row])
        losses = (
            jnp.zeros_like(centres[0]).at[own].add(jnp.clip(to_new, to_own, to_second) - to_own)
        )
        losses = jnp.where((keeps_end & ~holds_end[:, row, None]).any(axis=0), jnp.inf, losses)
        return jnp.maximum(to_own - to_new, 0).sum() - losses.min(), losses.argmin()

    gains, leaving = lax.map(best_swap, tried, batch_size=TRIED_AT_ONCE)
    touched = jnp.stack([leaving.astype(own.dtype), take(own, tried)])
    rank = jnp.where((gains > 0) & take(front, tried), ranks(-gains), len(tried))
    first = jnp.full(size, len(tried) - 1, rank.dtype).at[touched].min(jnp.stack([rank, rank]))
    made = (rank[None] == take(first, touched)).all(axis=0)
    return medoids.at[jnp.where(made, leaving, size)].set(tried, mode="drop")
