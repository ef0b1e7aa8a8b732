"""Telling the far end of a front from dominance-resistant outliers.

Both lose much in one objective for a tiny gain in another. So each objective is charged a small
share of the sum of all, and a point must gain more than that (Ikeda, Kita and Kobayashi, 2001).
But the gain of a true end is tiny only against the whole range: against what is left of that
objective it is large, decade after decade. So the charge is capped at a share of what is left.
An outlier that slips through by luck is isolated, while a true end fills up.

Objectives here are columns [objective, solution], from the ideal point, in units of the scale.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.dominance import nondominated
from jaxsas._kernels.geometry import total
from jaxsas._kernels.ordering import count_true, magnitude_key

RELATIVE_CAP = 0.3
EXCESS_PRICE = 10  # times the charge, for what lies beyond the fence
FENCE, FENCE_WITH_ROOM = 6.0, 1e4
SUPPORT, SUPPORTED_REACH = 3, 1.15
SURFACE_REACH = 1.4  # for reporting: a surface has sparser points than a curve
COPIED_SHARE = 0.1


def proper_front(
    f: Array, among: Array, ideal: Array, trade_off: ArrayLike, fence: ArrayLike
) -> Array:
    """The columns that are nondominated after the charge. Any excess over `fence` costs extra.

    An objective that passes through zero has rounding errors there, such as cos(pi / 2) < 0,
    which are no gain. One that only approaches zero keeps all its decades.
    """
    summed = total(f)[None]
    charge = jnp.minimum(trade_off * summed, RELATIVE_CAP * f)
    charge += EXCESS_PRICE * trade_off * total(jnp.maximum(f - fence, 0))[None]
    charge += jnp.where(ideal < 0, 16 * jnp.finfo(f.dtype).eps, 0)[:, None] * summed
    return nondominated(lax.optimization_barrier(f + charge), among)


def supported(
    f: Array, front: Array, ideal: Array, trade_off: ArrayLike, reach: float = SUPPORTED_REACH
) -> Array:
    """What remains of a front with the fence at `reach` times each third farthest value.

    A front that holds many copies has few points in all, and each of them is isolated, so all stay.
    """
    keys = jnp.where(front[None], magnitude_key(jnp.abs(f)), 0)
    farthest = keys.max(axis=1, keepdims=True)
    for _ in range(SUPPORT - 1):
        farthest = jnp.where(keys < farthest, keys, 0).max(axis=1, keepdims=True)
    fence = reach * lax.bitcast_convert_type(farthest, f.dtype)
    blend = total(jnp.abs(row) * math.pi ** (k / len(f)) for k, row in enumerate(f))
    ordered = jnp.sort(jnp.where(front, magnitude_key(blend), -1))
    copies = count_true((ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0))
    discrete = copies.astype(f.dtype) > COPIED_SHARE * count_true(front).astype(f.dtype)
    return proper_front(f, front, ideal, trade_off, jnp.where(discrete, jnp.inf, fence))
