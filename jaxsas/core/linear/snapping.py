"""Moving points into a region, with whole values for its discrete variables."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, when
from jaxsas.core.draws import Draws, row_hashes
from jaxsas.core.linear.region import Region, ratio, times, unblocked


@jax.jit  # or each call from the host would compile the loops again
def inside(region: Region, X: Array) -> Array:
    """Points of the region near these. One that is inside stays as it is."""
    given = lax.stop_gradient(X)
    points = region.summed(jnp.clip(given, region.lower, region.upper))

    def moved(X: Array) -> Array:
        found = region.projected(points, region.upper - region.lower)
        if region.unit is not None:
            found = region.summed(jnp.where(region.outside(points), _whole(region, found.X), X))
        return when(region.outside(found).any(), lambda _: region.retreated(found), found.X)

    # A loop has no reverse derivative, so gradients pass as if nothing had moved.
    return when(region.outside(points).any(), moved, points.X) + (X - given)


def rounded(region: Region, X: Array, shares: Array | float) -> Array:
    """Discrete variables rounded up or down. With uniform shares, sums stay right on average."""
    assert region.unit is not None
    steps = jnp.floor(ratio(X - region.lower, region.unit) + shares)
    on_grid = jnp.minimum(region.lower + steps * region.unit, region.upper)
    return jnp.where(region.unit > 0, on_grid, X)


def _whole(region: Region, X: Array) -> Array:
    """Round, step one discrete variable at a time, and let the continuous ones do the rest.

    The random numbers come from the point itself, since `Space.snap` has no key.
    """
    unit, lower, upper, hashes = region.unit, region.lower, region.upper, row_hashes(X)
    assert unit is not None
    width, effects = jnp.where(unit > 0, 0, upper - lower), (region.matrix * unit).T
    scale = ratio(jnp.ones_like(region.low), jnp.abs(effects).max(axis=0)[None])
    # What the discrete variables must reach, given all that the continuous ones can add.
    low = region.low - times(width, jnp.maximum(region.matrix.T, 0))
    high = region.high - times(width, jnp.minimum(region.matrix.T, 0))

    def noise(number: Array) -> Array:
        words = jnp.stack([hashes, jnp.full_like(hashes, number)], axis=1)
        return jax.vmap(lambda key: Draws.from_key(key).uniform(X.shape[1:], X.dtype))(words)

    def sums_and_excess(X: Array) -> tuple[Array, Array]:
        _, sums, error = region.summed(jnp.where(unit > 0, X, lower))
        excess = sums - jnp.clip(sums, low, high)
        return sums, jnp.where(jnp.abs(excess) > error, excess * scale, 0)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """About the best step, even a bad one, but never the last one again."""
        X, last, number = carry
        sums, excess = sums_and_excess(X)
        way = jnp.where(last, 0, -jnp.sign(times(excess * scale, effects.T)))
        way = unblocked(way, X, lower + unit / 2, upper - unit / 2)
        after = sums[:, None] + way[:, :, None] * effects[None]
        left = (((after - jnp.clip(after, low[None], high[None])) * scale[None]) ** 2).sum(axis=2)
        cost = jnp.where(way == 0, jnp.inf, (left + 1e-6) * (1 + noise(number)))
        chosen = (cost.argmin(axis=1)[:, None] == indices(X.shape[1])[None]) & (way != 0)
        return jnp.where(chosen, rounded(region, X + way * unit, 0.5), X), chosen, number + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return sums_and_excess(carry[0])[1].any() & (carry[2] <= region.most_steps)

    first = rounded(region, X, noise(jnp.int32(0))), jnp.zeros(X.shape, bool), jnp.int32(1)
    X = lax.while_loop(unfinished, step, first)[0]
    found = region.projected(region.summed(X), width).X
    return jnp.where(jnp.isnan(found), X, found)  # steps overflow if the rows cannot be met
