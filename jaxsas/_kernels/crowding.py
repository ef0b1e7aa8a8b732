"""The crowding distance of NSGA-II."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.cells import Cells
from jaxsas._kernels.dominance import NO_RANK
from jaxsas._kernels.ordering import indices, inverse, ranks, signed_key, take


def crowding_distance(f: Array, rank: Array) -> Array:
    """Within each front, the summed relative gap between a column's two neighbours.

    The ends of a front get infinity. Columns without a rank get meaningless values.
    """
    size = len(rank)
    front = jnp.where(rank == NO_RANK, 0, rank)
    slot = indices(size)

    def add_objective(total: Array, values: Array) -> tuple[Array, None]:
        by_value = inverse(ranks(signed_key(values)))
        fronts = Cells.group(take(front, by_value), jnp.ones(size, bool), size + 1)
        order = take(by_value, fronts.members)
        line, own_front = take(values, order), take(front, order)
        first = take(fronts.start, own_front)
        last = first + take(fronts.sizes, own_front) - 1
        span = take(line, last) - take(line, first)
        gap = (jnp.roll(line, -1) - jnp.roll(line, 1)) / jnp.where(span > 0, span, 1)
        gap = jnp.where((slot == first) | (slot == last), jnp.inf, gap)
        return total + take(gap, inverse(order)), None

    return lax.scan(add_objective, jnp.zeros(size, f.dtype), f)[0]
