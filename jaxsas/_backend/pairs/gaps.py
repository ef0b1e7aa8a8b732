"""How badly one point is represented by another, and medoids by that measure.

The *gap* from x to y is their distance, but at most `GAIN_WORTH` times what x gains on y. So a
point that lies behind its neighbour is close to it, and the better of the two stands for both.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, inverse, largest, materialize, take, take_columns, total
from jaxsas._backend.blocks import map_blocks
from jaxsas._backend.cells import Cells
from jaxsas._backend.geometry import Columns, Metric, box_distance, distance_keys
from jaxsas._backend.keys import last_key, least_in_groups, magnitude_key, ranks
from jaxsas._backend.pairs.nearest import least_columns, least_keys

GAIN_WORTH = 2.5
LEAST_SHARE = 0.25  # of the distance, or a long tail, whose gains are tiny, would get no points
LEAST_IN_SWAPS = 0.6  # or among a few medoids, an end would stand for much of the front
TRIED_AT_ONCE = 64
SPARE_ONE_IN = 8  # of the medoids, those least missed are offered to any newcomer


def squared_gaps(steps: list[Array], least: float = LEAST_SHARE) -> Array:
    """From x to y, given y - x in each objective."""
    distance = total(step**2 for step in steps)
    gain = GAIN_WORTH**2 * total(jnp.where(step > 0, step, 0) ** 2 for step in steps)
    return largest((jnp.where(gain < distance, gain, distance), least**2 * distance))


def _gap_keys(rows: Columns, columns: Columns, least: float = LEAST_SHARE) -> Array:
    pairs = zip(rows, columns, strict=True)
    return magnitude_key(squared_gaps([y[None] - x[:, None] for x, y in pairs], least))


def _gap_bound(points: Array, low: Array, high: Array) -> Array:
    return LEAST_SHARE**2 * box_distance(points, low, high)


GAP = Metric(_gap_keys, _gap_bound)


def spacing(points: Array, among: Array) -> Array:
    """The distance from each marked column to the nearest that differs from it, or else 0."""

    def to_others(rows: Array, columns: Array) -> Array:
        keys = distance_keys(rows, columns)
        return jnp.where(keys > 0, keys, last_key(keys))

    others = materialize(jnp.where(among[None], points, jnp.inf))
    keys = least_keys(to_others, points, others, among, box_distance)
    squares = lax.bitcast_convert_type(keys, points.dtype)
    return jnp.sqrt(jnp.where(among & (squares < jnp.inf), squares, 0))


def centred(points: Array, among: Array, medoids: Array, voters: int) -> Array:
    """Each medoid, moved to the member of its cluster with the least sum of squared gaps to it.

    A cluster is the marked columns whose least gap is to that medoid. Of a large one, only so many
    `voters` are summed over, which keeps the work linear in the columns.
    """
    size, count, turn = len(medoids), len(among), indices(voters)[:, None]
    cluster = least_columns(GAP.keys, points, take_columns(points, medoids), among, GAP.bound)
    members, _, start, sizes = Cells.group(cluster, among, size)
    place = start[None] + jnp.maximum(turn, turn * sizes[None] // voters)
    asked = take_columns(points, take(members, jnp.minimum(place, count - 1)))
    asked = jnp.where((turn < sizes[None])[None], asked, jnp.nan).transpose(2, 0, 1)

    def summed_gaps(block: tuple[Array, Array]) -> Array:
        theirs = take(asked, block[1])  # [column, objective, voter]
        gaps = squared_gaps([y[:, None] - theirs[:, at] for at, y in enumerate(block[0])])
        return jnp.where(jnp.isnan(theirs[:, 0]), 0, gaps).sum(axis=1)

    cost = map_blocks(summed_gaps, (points, cluster), voters * len(points))
    best = least_in_groups(cost, cluster, among, size)
    return medoids.at[jnp.where(best, cluster, size)].set(indices(count), mode="drop")


def swapped(points: Array, among: Array, holds_end: Array, medoids: Array, tried: Array) -> Array:
    """The medoids, with some replaced by `tried` columns where that lowers the squared gaps.

    It gets farther than `centred`, at a quadratic cost. A newcomer is judged in the place of its
    two nearest medoids, and of one that is little missed, all from one pass over the points
    (Schubert and Rousseeuw, 2021). Swaps that touch different clusters hardly interact, so they
    are made together. A medoid that holds an end gives way only to another that holds it.
    """
    size, centres = len(medoids), take_columns(points, medoids)

    def costs(others: Array) -> Array:
        steps = [y - x for x, y in zip(points, others, strict=True)]
        return jnp.where(among, squared_gaps(steps, LEAST_IN_SWAPS), 0)

    own, second = _two_nearest(points, centres, among)
    to_own = costs(take_columns(centres, own))
    to_second = jnp.where(among & (second == own), jnp.inf, costs(take_columns(centres, second)))
    to_own, to_second = materialize((to_own, to_second))
    keepers = lax.argmin(centres, 1, jnp.int32)
    keeps_end = (indices(size)[None] == keepers[:, None]) & take_columns(holds_end, medoids)

    def summed_over(clusters: Array, values: Array) -> Array:
        return jnp.where(own[None] == clusters[:, None], values[None], 0).sum(axis=1)

    missed = jnp.where(
        keeps_end.any(axis=0), jnp.inf, summed_over(indices(size), to_second - to_own)
    )
    spare = take(inverse(ranks(missed)), indices(len(tried)) % -(-size // SPARE_ONE_IN))
    ends = take_columns(holds_end, tried)
    spare = jnp.where(ends.any(axis=0), keepers[ends.argmax(axis=0)], spare)
    options = jnp.stack([take(own, tried), take(second, tried), spare], axis=1)

    def best_swap(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        row, places = trial
        to_new = materialize(costs(points[:, row]))
        losses = summed_over(places, jnp.clip(to_new, to_own, to_second) - to_own)
        loses_end = (keeps_end[:, places] & ~holds_end[:, row, None]).any(axis=0)
        losses = jnp.where(loses_end, jnp.inf, losses)
        return jnp.maximum(to_own - to_new, 0).sum() - losses.min(), places[losses.argmin()]

    gains, leaving = lax.map(best_swap, (tried, options), batch_size=TRIED_AT_ONCE)
    heir = jnp.where(leaving == options[:, 0], leaving, take(take(second, medoids), leaving))
    touched = jnp.stack([leaving, options[:, 0], heir])
    rank = jnp.where((gains > 0) & take(among, tried), ranks(-gains), len(tried))
    first = jnp.full(size, len(tried) - 1, rank.dtype).at[touched].min(jnp.stack([rank] * 3))
    made = (rank[None] == take(first, touched)).all(axis=0)
    return medoids.at[jnp.where(made, leaving, size)].set(tried, mode="drop")


def _two_nearest(points: Array, centres: Array, among: Array) -> tuple[Array, Array]:
    """For each marked column, the centres of least gap and of the next. One centre is both."""

    def but_one(rows: tuple[Array, Array], columns: tuple[Array, Array]) -> Array:
        keys = _gap_keys(rows[0], columns[0], LEAST_IN_SWAPS)
        return jnp.where(rows[1][:, None] == columns[1][None], last_key(keys), keys)

    def nearest(barred: Array, _: None) -> tuple[Array, Array]:
        found = least_columns(
            but_one, (points, barred), (centres, indices(centres.shape[1])), among
        )
        return found, found

    own, second = lax.scan(nearest, jnp.full(len(among), -1, jnp.int32), length=2)[1]
    return own, second
