"""The distance to the k-th nearest neighbour, found without sorting."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, materialize
from jaxsas._backend.blocks import reduce_blocks
from jaxsas._backend.forms import on_accelerator
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.keys import infinite_key


def kth_squared_distance(points: Array, among: Array, k: int) -> Array:
    """From each column to its k-th nearest other marked column, or infinity without one.

    The bits of that distance are found from the top down, by counting the columns within a trial
    radius. So the number of passes does not grow with k.
    """
    index, bits = indices(len(among)), 8 * points.dtype.itemsize
    unsigned = jnp.dtype(f"uint{bits}")  # puts a NaN of either sign beyond infinity
    far = infinite_key(points).astype(unsigned)

    def of_block(block: tuple[Array, Array]) -> Array:
        both = list(block[0]), list(points)  # cut into objectives once, not in every pass

        def measure() -> Array:
            others = among[None] & (index[None] != block[1][:, None])
            return jnp.where(others, distance_keys(*both).astype(unsigned), far)

        if k == 1:
            return measure().min(axis=1)
        # A GPU measures again faster than it reads, and then needs no blocks.
        stored = None if on_accelerator() else materialize(measure())

        def next_bit(step: Array, radius: Array) -> Array:
            keys = measure() if stored is None else stored
            trial = radius | (jnp.ones_like(far) << (bits - 1 - step).astype(unsigned))
            return jnp.where(count_true(keys < trial[:, None]) < k, trial, radius)

        return lax.fori_loop(1, bits, next_bit, jnp.zeros_like(block[1], unsigned))

    keys = reduce_blocks(of_block, (points, index), len(index))
    return lax.bitcast_convert_type(jnp.minimum(keys, far), points.dtype)
