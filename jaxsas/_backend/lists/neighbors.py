"""Each weight vector's nearest weight vectors."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import take, take_columns
from jaxsas._backend.blocks import map_stored_blocks
from jaxsas._backend.forms import fits_block, on_accelerator
from jaxsas._backend.geometry import box_distance, repeatable_distance_keys
from jaxsas._backend.keys import least_k, least_k_by_chunks
from jaxsas._backend.pairs.nearest import search
from jaxsas._backend.pairs.tiles import TILE


def walks_cells(size: int) -> bool:
    """Whether a table of all cells by their distance from each is cheap enough to keep."""
    return fits_block(2 * size**2)


def places_to_list(size: int, least: int) -> int:
    """How many nearest cells to tabulate. Only a CPU gains from walking through all of them."""
    return size if walks_cells(size) and not on_accelerator() else least


def is_quicker_on_host(weights: object) -> bool:
    """Whether NumPy would finish their table before XLA has compiled."""
    return isinstance(weights, np.ndarray) and fits_block(len(weights) ** 2)


def neighbor_table(weights: Array, count: int) -> Array:
    """[place, subproblem]: the weight vectors in order of distance from each, itself first."""

    def order(block: Array) -> Array:
        return least_k_by_chunks(repeatable_distance_keys(block, weights), count).T

    def among_all(block: Array, _: Array) -> Array:
        return map_stored_blocks(order, block, weights.shape[1]).T

    def listed(tile: Array, shortlist: Array, labels: Array, outside: Array) -> tuple[Array, Array]:
        by_index = jnp.argsort(labels)  # so that the lower index wins a tie
        keys = repeatable_distance_keys(tile, take_columns(shortlist, by_index))
        places = least_k(keys, count)
        farthest = jnp.take_along_axis(keys, places[:, -1:], axis=1)[:, 0]
        return take(take(labels, by_index), places), farthest < outside

    everyone, bound = jnp.ones(weights.shape[1], bool), box_distance if count <= TILE else None
    return search(among_all, listed, among_all, weights, weights, everyone, bound).T


def neighbor_table_on_host(weights: NDArray, count: int) -> NDArray:
    """The same table in NumPy."""
    bits = f"int{8 * weights.itemsize}"
    squares = (((w[:, None] - w[None]) ** 2).view(bits) & ~1 for w in weights)
    distances = sum(square.view(weights.dtype) for square in squares)
    return np.argsort(distances, 0, "stable")[:count].astype(np.int32)
