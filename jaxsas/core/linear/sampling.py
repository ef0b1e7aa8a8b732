"""Spreading a first population over a region."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas.core.draws import Draws
from jaxsas.core.linear.region import Region, times
from jaxsas.core.linear.snapping import rounded

WALK_STEPS, FEWEST_WALKERS = 60, 32


def spread(region: Region, draws: Draws, X: Array) -> Array:
    """From points spread over the region's box to points spread over the region, not yet snapped.

    Moving them inside would crowd its faces. So those that were outside then make a hit-and-run
    walk (Smith, 1984), along differences between points, which keep every equality.
    """
    (count, n_var), used, points = X.shape, region.used, region.summed(X)
    reach = region.projected(points, region.upper - region.lower).X - region.centre
    depth = draws["depth"].uniform((count, 1), X.dtype) ** (1 / used.sum().astype(X.dtype))
    start = jnp.where(used, region.centre + depth * reach, X)

    # The rows' values walk along, as further variables with bounds.
    walkers = jnp.concatenate([start, times(start, region.matrix.T)], axis=1)
    free = jnp.concatenate([used, region.low < region.high], axis=1)
    least = jnp.concatenate([region.lower, region.low], axis=1)
    most = jnp.concatenate([region.upper, region.high], axis=1)

    def step(Z: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        first, second, share = drawn
        way = jnp.where(free, walkers[first] - walkers[second], 0)
        ends = (least - Z) / way, (most - Z) / way
        back = jnp.where(way == 0, -jnp.inf, jnp.minimum(*ends)).max(axis=1, keepdims=True)
        ahead = jnp.where(way == 0, jnp.inf, jnp.maximum(*ends)).min(axis=1, keepdims=True)
        length = back + share * (ahead - back)
        return Z + jnp.where(jnp.isfinite(length) & (back < ahead), length, 0) * way, None

    pairs = draws["pairs"].distinct_pair((WALK_STEPS, count), count)
    shares = draws["length"].uniform((WALK_STEPS, count, 1), X.dtype)
    walked = lax.scan(step, walkers, (*pairs, shares))[0][:, :n_var]
    if region.unit is not None:
        walked = rounded(region, walked, draws["rounding"].uniform(X.shape, X.dtype))
    return jnp.where(region.outside(points), walked, X)
