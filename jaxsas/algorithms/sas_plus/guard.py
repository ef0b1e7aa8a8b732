"""Keeping outliers out of the result, and the ends of the front in it.

The guard promises one thing: for each objective, the result holds a point within `TOLERANCE` of
the front's range of the best feasible value evaluated. `updated_ends` remembers the best points,
and `with_ends` puts back any that the result needs.

Within that promise, outliers stay out. A dominance-resistant outlier loses much in one objective
for a tiny gain in another, so points are handicapped before dominance is tested (Ikeda, Kita and
Kobayashi, 2001). No handicap exceeds `TOLERANCE`, so a larger gain keeps a point in the archive.

With many objectives that is not enough. A point far from the front is nearly always better in some
objective, so such points are too many to be isolated. Once they have stretched the scale, they look
like the front itself. There the scale is set by `bounded_trade_offs`, and far points pay in full.

`f` is [member, objective], measured from the ideal point in units of the front's extent.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, mark, materialize, total
from jaxsas._backend.keys import least_index, smallest
from jaxsas._backend.pareto import unbeaten
from jaxsas.core.population import Population
from jaxsas.operators.normalization import ideal_point

TOLERANCE = 0.005
RELATIVE_CAP = 0.3  # of a point's distance from the ideal value
ROUNDING_STEPS = 16  # how many times the float's precision counts as a rounding error
REACH = 1.35  # times the third farthest value; 100 points on a surface leave gaps of about 0.12
MANY_OBJECTIVES = 4
FAR, FAR_COST = 2, 40  # what lies beyond so many extents counts so many times in a handicap


def guarded_front(f: Array, among: Array, ideal: Array, trade_off: ArrayLike) -> Array:
    """The marked rows that are nondominated once each is handicapped by `trade_off` of its sum.

    Along a tail of many decades, each gain is tiny against the range but large against what is
    left of that objective. `RELATIVE_CAP` keeps such tails. An objective that passes through zero
    has rounding errors there, such as cos(pi / 2) < 0, and those count as no gain.
    """
    summed = total(f.T)[None]
    rounding = jnp.where(ideal < 0, ROUNDING_STEPS * jnp.finfo(f.dtype).eps, 0)[:, None] * summed
    handicap = jnp.minimum(trade_off * summed, RELATIVE_CAP * f.T) + rounding
    handicap = jnp.minimum(handicap, TOLERANCE)
    if f.shape[1] >= MANY_OBJECTIVES:
        handicap += FAR_COST * trade_off * total(jnp.maximum(f.T - FAR, 0))[None]
    return unbeaten(materialize(f.T + handicap), among)


def bounded_trade_offs(f: Array, front: Array, trade_off: ArrayLike) -> Array:
    """The rows that gain at least `trade_off` of what they lose against every other row."""
    return unbeaten(materialize(f.T + trade_off * total(f.T)[None]), front)


def setting_the_scale(f: Array, front: Array, trade_off: ArrayLike) -> Array:
    """The rows of the front whose extent becomes the scale, which leaves out the outliers."""
    rule = bounded_trade_offs if f.shape[1] >= MANY_OBJECTIVES else without_strays
    return rule(f, front, trade_off)


def without_strays(f: Array, front: Array, trade_off: ArrayLike) -> Array:
    """The front, less its isolated far points that gain little on some other point.

    A lucky outlier can pass for the end of a tail, but it stays alone, while a true end gains
    neighbours. A point counts as isolated if it lies beyond `REACH` in any objective.
    """
    values = jnp.where(front[None], f.T, 0)
    third = values.max(axis=1, keepdims=True)
    for _ in range(2):
        third = jnp.where(values < third, values, 0).max(axis=1, keepdims=True)
    isolated = (values > REACH * third).any(axis=0, keepdims=True) & jnp.greater(trade_off, 0)
    return unbeaten(materialize(f.T + jnp.where(isolated, TOLERANCE, 0)), front)


def has_copies(F: Array) -> Array:
    """Whether any two rows are equal."""
    ordered = F[jnp.lexsort(F.T)]
    return (ordered[1:] == ordered[:-1]).all(axis=1).any()


def best_in_each(members: Population, scale: Array) -> Population:
    """For each objective, the feasible member that is best in it. Ties go to the least sum."""
    ideal = ideal_point(members)
    tied = members.feasible[None] & (ideal[:, None] == members.F.T)
    best = least_index(total(members.F.T / scale[:, None])[None], tied)
    violation = jnp.where(jnp.isfinite(ideal), jnp.zeros_like(ideal), jnp.inf)
    return Population(members.X[best], members.F[best], violation)


def updated_ends(ends: Population, children: Population, scale: Array) -> Population:
    """`best_in_each` of the ends and the children together, without the cost of joining them."""
    new = best_in_each(children, scale)
    gain, overall = jnp.diag(ends.F) - jnp.diag(new.F), total((ends.F - new.F).T / scale[:, None])
    better = ~ends.feasible | (gain > 0) | ((gain == 0) & (overall > 0))
    return ends.overwrite(new.feasible & better, new)


def with_ends(members: Population, shown: Array, ends: Population) -> Population:
    """The shown members, and each of `ends` that they miss by `TOLERANCE` or that beats some.

    The count stays the same. Copies fill spare places, and where there are none, an end takes
    the place of a member that is neither best nor worst in any objective.
    """
    F, size, everyone = members.F, len(members.F), members.join(ends)
    own_front = unbeaten(F.T, shown & members.feasible)
    level, ahead = (F[None] >= ends.F[:, None]).all(axis=2), (F[None] > ends.F[:, None]).any(axis=2)
    beats = level & ahead & ends.feasible[:, None] & own_front[None]  # [end, member]
    front = own_front & ~beats.any(axis=0)
    best, worst = least_index(F.T, front[None]), least_index(-F.T, front[None])
    least, most = jnp.diag(F[best]), jnp.diag(F[worst])
    close = front.any() & (least - jnp.diag(ends.F) <= TOLERANCE * (most - least))
    needed = ends.feasible & ~close | beats.any(axis=1)
    holds_best, holds_worst = mark(best, close, size), mark(worst, close, size)
    priority = jnp.select([holds_best, holds_worst, front], [0, 1, 2], 3)
    priority = jnp.concatenate([priority, jnp.zeros(len(needed), priority.dtype)])
    return everyone.pick(compact(smallest(priority, jnp.concatenate([shown, needed]), size), size))
