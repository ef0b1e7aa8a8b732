"""Putting one child in the places of a few members, without scatters."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.decomposition import Subproblems
from jaxsas._kernels.geometry import repeatable_distance_keys
from jaxsas._kernels.ordering import indices
from jaxsas._kernels.population import Population
from jaxsas._kernels.randomness import Draws


def neighborhood(subproblems: Subproblems, current: Array) -> Array:
    """B(current) as a mask: whatever is no farther than its last member."""
    centre = lax.dynamic_slice_in_dim(subproblems.weights, current, 1, axis=1)
    keys = lax.optimization_barrier(repeatable_distance_keys(centre, subproblems.weights)[0])
    last = subproblems.order[-1, current]
    return keys <= jnp.where(indices(len(keys)) <= last, keys[last], keys[last] - 1)


def overwrite_some(
    draws: Draws, members: tuple[Array, ...], child: Population, qualified: Array, limit: ArrayLike
) -> tuple[Array, ...]:
    """Put the child in at most `limit` qualified places, in random order, one row at a time.

    `members` and the result are X, the objectives as columns, and the violation.
    """
    size = len(qualified)
    index_mask = 2 ** size.bit_length() - 1
    priority = ((draws.bits((size,)) >> 1).astype(jnp.int32) & ~index_mask) | indices(size)
    priority = lax.optimization_barrier(jnp.where(qualified, priority, -1))

    def write(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        highest, written, X, f, violation = carry
        place = highest & index_mask
        return (
            jnp.where(priority < highest, priority, -1).max(),
            written + 1,
            lax.dynamic_update_slice_in_dim(X, child.X, place, 0),
            lax.dynamic_update_slice_in_dim(f, child.F.T, place, 1),
            lax.dynamic_update_slice_in_dim(violation, child.violation, place, 0),
        )

    start = (priority.max(), jnp.int32(0), *members)
    return lax.while_loop(lambda c: (c[0] >= 0) & (c[1] < limit), write, start)[2:]
