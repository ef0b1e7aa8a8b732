"""Estimating the volume of a union of boxes that all have one corner at the origin.

A ray from the origin leaves the union where it leaves the last box, and the volume is an integral
of that length to the power of the dimension (as in moocore's `hv_approx`). Rays are aimed at evenly
spread points of a cover of the union, and each tells what share of the cover the union fills in
its direction. The cover is the bounding box, or else all the boxes counted with their overlaps
(the Karp-Luby method). The smaller of the two has the larger share, and so the lower bound on the
error. The bounding box suits a front that fills it, and the other an inverted front.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas.indicators.sets import fold_points

RAYS_IN_CACHE = 2048


@functools.partial(jax.jit, static_argnums=1)
def log_volume(sides: Array, samples: int) -> Array:
    """The logarithm of the estimate, for boxes with these sides [box, dimension], all >= 0."""
    n_dim = sides.shape[1]
    fixed = lax.stop_gradient(sides)  # where the rays go does not change what they estimate
    bounds = fixed.max(axis=0)
    scale = jnp.where(bounds > 0, bounds, 1)[None]
    sides, fixed = sides / scale, fixed / scale  # the bounding box is now the unit cube
    log_volumes = jnp.log(fixed).sum(axis=1)
    log_total = jax.nn.logsumexp(log_volumes)
    by_boxes = log_total < 0
    # Unlike `cumsum`, this adds in order, so no rounding gives an empty box a chance to be picked.
    weights = jnp.exp(log_volumes - log_total)
    ends = lax.scan(lambda end, weight: (end + weight,) * 2, jnp.zeros_like(log_total), weights)[1]
    size = min(samples, RAYS_IN_CACHE)

    def add_shares(total: Array, first: Array) -> tuple[Array, None]:
        numbers = first + jnp.arange(size, dtype=jnp.uint32)
        box = jnp.searchsorted(ends, (numbers.astype(ends.dtype) + 0.5) / samples * ends[-1])
        spread = _spread_points(numbers, n_dim).astype(sides.dtype)
        aims = spread / spread.max(axis=0, keepdims=True) * jnp.where(by_boxes, fixed[box].T, 1)
        inverse = list(1 / aims)

        def cross(seen: tuple[Array, Array], side: Array) -> tuple[Array, Array]:
            length = functools.reduce(jnp.minimum, (side[k] * inverse[k] for k in range(n_dim)))
            return jnp.maximum(seen[0], length**n_dim), seen[1] + length**n_dim

        union, overlapping = fold_points(cross, (jnp.zeros(size, sides.dtype),) * 2, sides)
        shares = union / jnp.where(by_boxes, lax.stop_gradient(overlapping), 1)
        return total + jnp.where(numbers < samples, shares, 0).sum(), None

    firsts = jnp.arange(0, samples, size, dtype=jnp.uint32)
    share = lax.scan(add_shares, jnp.zeros((), sides.dtype), firsts)[0] / samples
    log_cover = jnp.minimum(log_total, 0) + jnp.log(bounds).sum()
    return jnp.where(log_cover > -jnp.inf, log_cover + jnp.log(share), -jnp.inf)


def _spread_points(numbers: Array, n_dim: int) -> Array:
    """These points [dimension, point] of Richtmyer's sequence, which fills the unit cube evenly.

    Each coordinate advances by the square root of a prime, modulo 1. The sequence needs no
    table and no seed, so every set gets the same samples.
    """
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, n)))
    strides = (np.sqrt(list(itertools.islice(primes, n_dim))) % 1 * 2**32).astype(np.uint32)
    return (((numbers[None] + 1) * strides[:, None] >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
