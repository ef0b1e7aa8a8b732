"""The archive of SASPlus: N nondominated, well-spread solutions, and the scale that they give.

`f` holds objectives as the subproblems see them, and `relative` the same in units of the front's
extent. They differ only where objectives are not normalised.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, count_true, indices, mark, take, total, when, when_cheap
from jaxsas._backend.blocks import when_comparing
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.keys import smallest
from jaxsas._backend.pool import Subproblems
from jaxsas._backend.sas import fill_farthest
from jaxsas.algorithms.sas_plus import guard
from jaxsas.algorithms.sas_plus.aspiration import gathered_at, weights_near
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.selection import RESCALE_PERIOD, Placed
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import contenders
from jaxsas.operators.normalization import PENALTY_SPREAD, extent, translate
from jaxsas.operators.subproblems import best_rows, inner_coefficients

FEW_OBJECTIVES = 5
NEAR_CELLS = 3  # with more, directions that miss a narrow front all keep picks at its centre
OUT_OF_REACH = 1e12
FLAT_RADIUS = 0.8  # a front no nearer to the ideal point than this keeps every direction's pick
KNEE_SHARE = 0.15  # of the directions, kept however near the front passes
GOLDEN_RATIO = 0.6180339887
DRIFT = 0.14
TOLERATED_IMBALANCE = 1.4  # a factor of about 4 from the mean


class Kept(NamedTuple):
    rows: Array  # of the new archive, among those offered
    front: Array  # a mask of the offered rows that are kept and nondominated
    full: Array


def updated(
    plus: PlusSettings, setup: Setup, state: PlusState, offered: Placed, ideal: Array
) -> Kept:
    """The new archive, chosen from the old one and the children."""
    relative, n_obj = _relative(plus, offered, ideal, state.scale), len(ideal)
    front = guard.guarded_front(relative, offered.members.feasible, ideal, plus.trade_off)
    preferred, regions = setup.preferred, 1
    if plus.aspiration is not None:
        points = translate(preferred.T, ideal, state.scale)
        regions = len(points)
        preferred = weights_near(points, offered.f, relative, front, plus.size)
    kept = archive_survivors(
        offered.f,
        relative,
        offered.violation,
        front,
        offered.cell,
        setup.subproblems,
        preferred=preferred,
        regions=regions,
        decomposition=plus._decomposition(n_obj),
        penalty=plus.penalty,
        margin=plus.margin,
    )
    size = setup.subproblems.size
    return Kept(compact(kept, size), kept & front, count_true(front) > size)


def rescaled(
    plus: PlusSettings,
    setup: Setup,
    state: PlusState,
    pools: tuple[Placed, Placed],
    kept: Kept,
    ideal: Array,
) -> Array:
    """The scale, which follows the extent of the front every few generations."""
    pool, offered = pools

    def drifted(scale: Array) -> Array:
        members, relative, among = (
            offered.members,
            _relative(plus, offered, ideal, scale),
            kept.front,
        )
        if setup.preferred is not None:  # the archive then covers only a part of the front
            members, relative = pool.members, translate(pool.members.F, ideal, scale)
            among = guard.guarded_front(relative, members.feasible, ideal, plus.trade_off)
        among = guard.setting_the_scale(relative, among, plus.trade_off)
        return drifted_scale(scale, translate(members.F, ideal), among, plus._members)

    return when((state.generation + 1) % RESCALE_PERIOD == 0, drifted, state.scale)


def _relative(plus: PlusSettings, offered: Placed, ideal: Array, scale: Array) -> Array:
    return offered.f if plus.normalize else translate(offered.members.F, ideal, scale)


def archive_survivors(
    f: Array,
    relative: Array,
    violation: Array,
    front: Array,
    cell: Array,
    subproblems: Subproblems,
    *,
    preferred: Array | None,
    decomposition: str,
    penalty: ArrayLike,
    margin: ArrayLike,
    regions: int = 1,
) -> Array:
    """A mask of N rows: the front, thinned if it is larger, or filled up with the next best.

    In thinning, each subproblem takes its best of the front, if that lies in a neighbouring cell.
    Those that miss a degenerate front would otherwise crowd its ends. With `preferred` weights,
    [objective, N], the rows gather around those instead. Their `regions` get equal shares.
    """
    size = subproblems.size

    def thinned(_: Array) -> Array:
        weights = subproblems.weights if preferred is None else preferred
        coefficients = inner_coefficients(weights, decomposition, margin)
        picks = best_rows(f, front, coefficients, decomposition, penalty)
        if preferred is not None:
            return gathered_at(weights, regions, f, front, picks)
        on_target = (subproblems.order[:NEAR_CELLS] == take(cell, picks)[None]).any(axis=0)
        return _spread_over(front, relative.T, picks, on_target)

    def filled_up(_: Array) -> Array:
        distance = jnp.where(front, -1, jnp.abs(total(f.T)))
        return smallest(distance, contenders(violation, size)[0], size)

    plenty = count_true(front) > size
    return when_cheap(~plenty, filled_up, when_comparing(len(f) * size, plenty, thinned, front))


def _spread_over(front: Array, columns: Array, picks: Array, on_target: Array) -> Array:
    """The picks that are `on_target`, and then the points farthest from those kept.

    Directions crowd where the front passes near the ideal point, so picks there are thinned in
    proportion, and its long arms get the places. With many objectives, distance favours points
    that have not converged, so every pick stays and the gaps are angles, as in ABS.
    """
    size, count = len(picks), len(front)
    points = unit_vectors(columns)
    if len(columns) <= FEW_OBJECTIVES:
        reach = jnp.where(front[None], columns, 0).max(axis=1, keepdims=True)
        points = jnp.minimum(columns / jnp.clip(reach, 1e-30, 1), OUT_OF_REACH)
        share = indices(size).astype(points.dtype) * GOLDEN_RATIO % 1
        least_radius = FLAT_RADIUS * (share - KNEE_SHARE) / (1 - KNEE_SHARE)
        on_target &= take(total(points), picks) >= least_radius
    kept = front & mark(picks, on_target, count)
    return when_cheap(
        count_true(kept) < size,
        lambda kept: fill_farthest(points, kept, front & ~kept, size, count),
        kept,
    )


def drifted_scale(scale: Array, f: Array, front: Array, size: int) -> Array:
    """Move the ratios of the scale part of the way to those of the front's extent.

    Following an early, narrow front at once would keep it narrow. But once half of `size`
    members are on it, no objective is left badly out of proportion.
    """
    target = jnp.log(front_extent(f, front, scale))
    error = target - jnp.log(scale)
    imbalance = error - error.mean()
    excess = imbalance - jnp.clip(imbalance, -TOLERATED_IMBALANCE, TOLERATED_IMBALANCE)
    step = (
        DRIFT * (imbalance - excess) + jnp.where(2 * count_true(front) >= size, 1, DRIFT) * excess
    )
    return jnp.clip(jnp.exp(target - imbalance + step), 1e-30, 1e35)


def front_extent(f: Array, front: Array, fallback: Array) -> Array:
    """`extent`, except that huge values are no penalty if the front runs through them.

    A penalty puts its points at one or two levels, and a steep leg spreads them out.
    """
    values = jnp.where(front[None], f.T, 0)
    top = values.max(axis=1, keepdims=True)
    below = jnp.where(values < top / 2, values, 0).max(axis=1, keepdims=True)
    leg = ((values > top / PENALTY_SPREAD) & (values < below)).any(axis=1)
    return jnp.where(leg, top[:, 0], extent(f, front, fallback))
