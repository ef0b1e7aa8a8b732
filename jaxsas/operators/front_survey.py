"""Which points form a front, how far it reaches, and which are outliers.

An outlier is a poor point that nothing dominates, since it is slightly better in one objective. If
outliers set the scale, the true front shrinks to a speck, and they look like the front itself. So
the *extent* is measured first, in ways that they cannot stretch, and a point beyond it must then
earn its place by a real gain (Ikeda, Kita and Kobayashi, 2001).

`f` is [objective, row], measured from the rows' own ideal point in units that are roughly right.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._backend.arrays import indices, materialize, total, when
from jaxsas._backend.keys import as_keys, least_index
from jaxsas._backend.pairs.pareto import unbeaten

COMPANY_REACH = 1.35  # times the third greatest value; 100 points on a surface are 0.12 apart
CORNER_REACH = 2.5  # times a corner's value; with less, a convex front loses its tails
CORNER_TILT = 0.05  # what the mean of all objectives counts for in choosing the best in one
FEW_OBJECTIVES = 3  # up to here outliers have no company, and a tilt would only cut true tails
EXCESS_COST, GREATEST_COST = 0.02, 0.02  # the gain that it takes to lie one extent beyond, or more
TRADE_OFF, TAIL_GAIN = 5e-4, 0.3  # a gain must be this share of the loss, or of what is left
END_TOLERANCE = 0.0045  # of the extent, which leaves a margin to the promised 0.5% of the range
ROUNDING_STEPS = 16  # how many times the float's precision counts as an error of rounding
GREATEST_REACH = 100  # in extents; it bounds what penalties can do
FARTHEST = 2.0  # in extents; a point beyond this is not the more wanted for it


class Survey(NamedTuple):
    extent: Array  # per objective, in the units of f
    points: Array  # f in units of the extent
    distinct: Array  # a mask with one of each set of equal rows
    front: Array  # those that are nondominated
    inliers: Array  # those of the front that are no outliers
    pinned: Array  # the rows that hold its ends, at most two for each objective


def survey(f: Array, among: Array, size: int, through_zero: Array, tolerance: float = 0) -> Survey:
    """The front of the marked rows. At most `size` pins hold its ends, to a `tolerance`.

    An objective that passes `through_zero` has errors of rounding there, such as cos(pi / 2) < 0,
    and those count as no gain.
    """
    f = jnp.where(among[None], jnp.clip(f, 0, 1e30), 0)
    distinct, summed = _distinct(f, among), total(f)[None]
    rounding = jnp.where(through_zero, ROUNDING_STEPS * jnp.finfo(f.dtype).eps, 0).astype(f.dtype)
    handicap = rounding[:, None] * summed + jnp.minimum(TRADE_OFF * summed, TAIL_GAIN * f)
    judged = materialize(f + handicap)
    front = unbeaten(judged, distinct)

    off_axis = jnp.where(np.eye(len(f), dtype=bool)[:, :, None], 0, judged[None]).max(axis=1)
    limit = CORNER_REACH * _corners(f, off_axis, front)
    extent = jnp.minimum(_in_company(jnp.where(front[None], f, 0)), limit)
    excess = total(jnp.maximum(f - extent[:, None], 0) / _unit(extent))
    most = GREATEST_COST if len(f) <= FEW_OBJECTIVES else 1e30  # or far points gain company
    cost = jnp.minimum(EXCESS_COST * excess, most)[None] * extent[:, None]
    inliers = when(
        (front & (excess > 0)).any(), lambda own: unbeaten(materialize(judged + cost), own), front
    )

    axes = least_index(off_axis, inliers[None] & (f <= extent[:, None]))
    f = materialize(jnp.minimum(f / _unit(extent), 1e30))
    pinned = _pins(f, distinct, axes, size, tolerance)
    return Survey(_unit(extent)[:, 0], jnp.minimum(f, FARTHEST), distinct, front, inliers, pinned)


def reach(f: Array, found: Survey) -> Array:
    """How far the plainly nondominated rows go, outliers included, if they have company.

    The survey trusts the units of `f`. Where one is far too small, the true front looks like
    outliers in that objective, and only this shows that there is more of it. A row that is far in
    most objectives has no such excuse.
    """
    f = jnp.clip(f, 0, 1e30)
    mostly_near = total(jnp.sign(f - found.extent[:, None])) < 0
    farthest = _in_company(jnp.where(unbeaten(f, found.distinct & mostly_near)[None], f, 0))
    return jnp.clip(farthest, found.extent, GREATEST_REACH * found.extent)


def _unit(extent: Array) -> Array:
    return jnp.where(extent > 1e-30, extent, 1)[:, None]


def _distinct(f: Array, among: Array) -> Array:
    """A mask with one of each set of equal rows, which a sort by a mixed sum brings together."""
    mixed = total(f * np.sqrt(np.arange(2, len(f) + 2, dtype=f.dtype))[:, None])
    keys = as_keys(jnp.where(among, mixed, jnp.inf))
    _, order = lax.sort((keys, indices(len(among))), num_keys=1)
    ordered = f.T.at[order].get(mode="promise_in_bounds")
    copies = (ordered[1:] == ordered[:-1]).all(axis=1)
    return among.at[order[1:]].min(~copies, unique_indices=True, mode="promise_in_bounds")


def _in_company(values: Array) -> Array:
    """The greatest of each objective's values that has two others not far below it.

    A lucky outlier or a penalty such as 1e30 stays alone, while a true end gains neighbours.
    """
    third = values.max(axis=1, keepdims=True)
    for _ in range(2):
        lower = jnp.where(values < 0.999 * third, values, 0).max(axis=1, keepdims=True)
        third = jnp.where(lower > 0, lower, third)
    return jnp.where(values <= COMPANY_REACH * third, values, 0).max(axis=1)


def _corners(f: Array, off_axis: Array, front: Array) -> Array:
    """Each objective's greatest value at the corners: nearest to its axis, or best in another.

    With many objectives, outliers are too many to be alone. But they are seldom corners.
    """
    tilt = CORNER_TILT / len(f) if len(f) > FEW_OBJECTIVES else 0
    costs = jnp.stack([off_axis, f + tilt * total(f)[None]])
    on_axis, best = least_index(costs, front[None, None])
    index = indices(len(front))[None]
    along = jnp.where(index == on_axis[:, None], jnp.maximum(f, off_axis), 0)
    return jnp.maximum(along, jnp.where(index == best[:, None], f[:, None], 0).max(1)).max(axis=1)


def _pins(f: Array, among: Array, axes: Array, size: int, tolerance: float) -> Array:
    """A mask with, for each objective, a row near its best value, and the row at its axis.

    The second makes sure of the range by which nearness is judged. With no room for it, the first
    must be the best.
    """
    room, index = size >= 2 * len(f), indices(len(among))[None]
    at_axis = (index == axes[:, None]) & room
    near = tolerance * jnp.where(at_axis, f, 0).max(axis=1, keepdims=True) if tolerance else 0
    cost = jnp.where(at_axis.any(axis=0), -1, total(f))
    ends = least_index(cost[None], among[None] & (f <= near))[:size]
    return among & ((index == ends[:, None]).any(axis=0) | at_axis.any(axis=0))
