"""Keeping outliers out of the result, and the ends of the front in it.

The guard has one property. For each objective, the result holds a point within `TOLERANCE` of the
front's range of the best feasible value evaluated.

A dominance-resistant outlier loses much in one objective for a tiny gain in another. So a point
that looks like one is handicapped before dominance is tested (Ikeda, Kita and Kobayashi, 2001).
No handicap exceeds the tolerance, so no gain that counts is ever thrown away.

`f` is [member, objective], from the ideal point and in units of the scale.
"""

import math
import os

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, count_true, mark, materialize, total
from jaxsas._backend.keys import least_index, magnitude_key, smallest
from jaxsas._backend.pareto import unbeaten
from jaxsas.core.population import Population

E = lambda n, d: float(os.environ.get(n, d))
TOLERANCE = 0.005
CAP = E("CAP", 0.004)
RELATIVE_CAP = 0.3
EXCESS_PRICE = E("PRICE", 10)  # times the charge, for what lies beyond the fence
FENCE, FENCE_WITH_ROOM = E("FENCE", 6.0), E("ROOM", 1e4)
SUPPORT, SUPPORTED_REACH = 3, E("REACH", 1.15)
SURFACE_REACH = E("SURF", 1.4)
COPIED_SHARE = 0.1


def guarded_front(
    f: Array, among: Array, ideal: Array, trade_off: ArrayLike, fence: ArrayLike
) -> Array:
    f = f.T
    summed = total(f)[None]
    charge = jnp.minimum(trade_off * summed, RELATIVE_CAP * f)
    charge += EXCESS_PRICE * trade_off * total(jnp.maximum(f - fence, 0))[None]
    charge += jnp.where(ideal < 0, 16 * jnp.finfo(f.dtype).eps, 0)[:, None] * summed * E("ROUND", 1)
    return unbeaten(materialize(f + jnp.minimum(charge, CAP)), among)


def supported(
    f: Array, front: Array, ideal: Array, trade_off: ArrayLike, reach: float = SUPPORTED_REACH
) -> Array:
    values = jnp.where(front[None], f.T, 0)
    farthest = values.max(axis=1, keepdims=True)
    for _ in range(SUPPORT - 1):
        farthest = jnp.where(values < farthest, values, 0).max(axis=1, keepdims=True)
    blend = total(jnp.abs(row) * math.pi ** (k / f.shape[1]) for k, row in enumerate(f.T))
    ordered = jnp.sort(jnp.where(front, magnitude_key(blend), -1))
    copies = count_true((ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0))
    discrete = copies.astype(f.dtype) > COPIED_SHARE * count_true(front).astype(f.dtype)
    return guarded_front(f, front, ideal, trade_off, jnp.where(discrete, jnp.inf, reach * farthest))


def best_in_each(members: Population, scale: Array) -> Population:
    """For each objective, the feasible member that is best in it, and of equals the best overall."""
    columns = jnp.where(members.feasible[None], members.F.T, jnp.inf)
    tied = members.feasible[None] & (columns == columns.min(axis=1, keepdims=True))
    return members.pick(least_index(total(members.F.T / scale[:, None])[None], tied))


def with_ends(members: Population, shown: Array, ends: Population) -> Population:
    """As many members again: those shown, and each of `ends` that none of those comes close to."""
    F, best = members.F, jnp.diag(ends.F)
    among = (shown & unbeaten(F.T, members.feasible))[:, None]
    least, most = F.min(0, where=among, initial=jnp.inf), F.max(0, where=among, initial=-jnp.inf)
    needed = ends.feasible & ~(least - best <= CAP * (most - least))
    nearest = mark(least_index(F.T, among.T), ~needed, len(F))
    priority = jnp.where(jnp.concatenate([nearest, needed]), 0, 1)
    kept = smallest(priority, jnp.concatenate([shown, needed]), len(F))
    return members.join(ends).pick(compact(kept, len(F)))
