"""Each weight vector's nearest weight vectors."""

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.blocks import map_stored_blocks
from jaxsas._backend.geometry import repeatable_distance_keys
from jaxsas._backend.keys import least_k_by_chunks


def neighbor_table(weights: Array, count: int) -> Array:
    """[place, subproblem]: the weight vectors in order of distance from each, itself first."""

    def order(block: Array) -> Array:
        return least_k_by_chunks(repeatable_distance_keys(block, weights), count).T

    return map_stored_blocks(order, weights, weights.shape[1])


def neighbor_table_on_host(weights: NDArray, count: int) -> NDArray:
    """The same table in NumPy, which finishes a small one before XLA has compiled."""
    bits = f"int{8 * weights.itemsize}"
    squares = (((w[:, None] - w[None]) ** 2).view(bits) & ~1 for w in weights)
    distances = sum(square.view(weights.dtype) for square in squares)
    return np.argsort(distances, 0, "stable")[:count].astype(np.int32)
