"""Filling the last places of a population. Each `fill_` grows the mask `kept` to `size` rows."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import count_true, histogram, inverse, take
from jaxsas._backend.cells import Cells
from jaxsas._backend.keys import least_in_groups, ranks, smallest
from jaxsas.core import shapes
from jaxsas.core.draws import Draws


def fill_least(merit: ArrayLike, kept: ArrayLike, candidates: ArrayLike, size: int) -> Array:
    """Add the candidates of least merit, the lower index first on ties. NaN comes last.

    >>> fill_least([0.0, 9.0, 1.0], [True, False, False], [False, True, True], 2).tolist()
    [True, False, True]
    """
    merit = shapes.vector("merit", merit)
    kept, candidates = _masks(kept, candidates, len(merit))
    return kept | smallest(merit, candidates, size - count_true(kept))


def fill_random(key: Array, kept: ArrayLike, candidates: ArrayLike, size: int) -> Array:
    """Add a uniform sample of the candidates.

    >>> import jax
    >>> int(fill_random(jax.random.key(0), [True, False, False], [False, True, True], 2).sum())
    2
    """
    kept, candidates = _masks(kept, candidates, len(shapes.vector("kept", kept)))
    order = _random_order(Draws.named(key, "fill"), len(kept))
    return kept | smallest(order, candidates, size - count_true(kept))


def fill_niches(
    key: Array,
    cell: ArrayLike,
    kept: ArrayLike,
    candidates: ArrayLike,
    size: int,
    distance: ArrayLike | None = None,
) -> Array:
    """Add a random candidate of a least crowded cell, again and again (Deb and Jain, 2014).

    Args:
        cell: Each row's niche, from 0 to `size` - 1, as `associate` gives it.
        distance: If given, an empty cell takes its candidate of least distance, as in NSGA-III.

    >>> import jax
    >>> kept, candidates = [True, False, False], [False, True, True]
    >>> fill_niches(jax.random.key(0), [0, 0, 1], kept, candidates, 2).tolist()
    [True, False, True]
    """
    cell = shapes.vector("cell", cell, dtype=jnp.int32)
    kept, candidates = _masks(kept, candidates, len(cell))
    draws, held = Draws.named(key, "niches"), histogram(cell, kept, size)
    order = _random_order(draws["queue"], len(cell))
    if distance is not None:
        distance = shapes.vector("distance", shapes.floats("distance", distance), len(cell))
        offered = jnp.where(candidates, distance, jnp.inf)
        least = jnp.full(size, jnp.inf, offered.dtype).at[cell].min(offered)
        order = jnp.where((distance <= take(least, cell)) & (take(held, cell) == 0), -1, order)

    # The candidate at place t of its cell's shuffled queue is taken when the cell holds t more
    # than it began with, so one ranking replaces the loop.
    shuffle = inverse(ranks(order))
    queues = Cells.group(take(cell, shuffle), take(candidates, shuffle), size)
    crowd = take(held - queues.start, cell) + inverse(take(shuffle, queues.members))
    tie_bits = 30 - len(cell).bit_length()
    ties = _random_order(draws["ties"], len(cell)) >> (30 - tie_bits)
    return kept | smallest((crowd << tie_bits) | ties, candidates, size - count_true(kept))


def least_in_cells(merit: ArrayLike, cell: ArrayLike, among: ArrayLike, n_cells: int) -> Array:
    """A mask of the marked row of least merit in each cell, the first on ties. NaN comes last.

    >>> least_in_cells([2.0, 1.0, 5.0], [0, 0, 1], [True] * 3, n_cells=3).tolist()
    [False, True, True]
    """
    merit = shapes.vector("merit", merit)
    cell = shapes.vector("cell", cell, len(merit), jnp.int32)
    return least_in_groups(merit, cell, shapes.mask("among", among, len(merit)), n_cells)


def _random_order(draws: Draws, size: int) -> Array:
    """Random numbers of 30 bits to rank by."""
    return (draws.bits((size,)) >> 2).astype(jnp.int32)


def _masks(kept: ArrayLike, candidates: ArrayLike, length: int) -> tuple[Array, Array]:
    kept = shapes.mask("kept", kept, length)
    return kept, shapes.mask("candidates", candidates, length) & ~kept
