"""Filling the last places of a population. Each `fill_` grows the mask `kept` to `size` rows."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._kernels import filling
from jaxsas._kernels.ordering import (
    count_true,
    histogram,
    indices,
    last_key,
    signed_key,
    smallest,
    take,
)
from jaxsas._kernels.randomness import Draws
from jaxsas.operators import arguments


def fill_least(merit: ArrayLike, kept: ArrayLike, candidates: ArrayLike, size: int) -> Array:
    """Add the candidates of least merit, the lower index first on ties. NaN comes last.

    >>> fill_least([0.0, 9.0, 1.0], [True, False, False], [False, True, True], 2).tolist()
    [True, False, True]
    """
    merit = arguments.vector("merit", merit)
    kept, candidates = _masks(kept, candidates, len(merit))
    return kept | smallest(_keys(merit), candidates, size - count_true(kept))


def fill_random(key: Array, kept: ArrayLike, candidates: ArrayLike, size: int) -> Array:
    """Add a uniform sample of the candidates.

    >>> import jax
    >>> int(fill_random(jax.random.key(0), [True, False, False], [False, True, True], 2).sum())
    2
    """
    masks = _masks(kept, candidates, len(arguments.vector("kept", kept)))
    return filling.fill_random(Draws.named(key, "fill"), *masks, size)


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
    cell = arguments.vector("cell", cell, dtype=jnp.int32)
    kept, candidates = _masks(kept, candidates, len(cell))
    first = None
    if distance is not None:
        distance = arguments.floats(arguments.vector("distance", distance, len(cell)))
        offered = jnp.where(candidates, distance, jnp.inf)
        least = jnp.full(size, jnp.inf, offered.dtype).at[cell].min(offered)
        first = (distance <= take(least, cell)) & (take(histogram(cell, kept, size), cell) == 0)
    draws = Draws.named(key, "niches")
    return filling.fill_niches(draws, cell, size, kept, candidates, size, first)


def least_in_cells(merit: ArrayLike, cell: ArrayLike, among: ArrayLike, n_cells: int) -> Array:
    """A mask of the marked row of least merit in each cell, the first on ties. NaN comes last.

    >>> least_in_cells([2.0, 1.0, 5.0], [0, 0, 1], [True] * 3, n_cells=3).tolist()
    [False, True, True]
    """
    keys = _keys(arguments.vector("merit", merit))
    cell = arguments.vector("cell", cell, len(keys), jnp.int32)
    leading = arguments.mask("among", among, len(keys))
    for own in (keys, indices(len(keys))):
        least = (
            jnp.full(n_cells, last_key(own)).at[cell].min(jnp.where(leading, own, last_key(own)))
        )
        leading &= own == take(least, cell)
    return leading


def _keys(merit: Array) -> Array:
    if jnp.issubdtype(merit.dtype, jnp.floating):
        return signed_key(jnp.where(jnp.isnan(merit), jnp.inf, merit))
    return jnp.minimum(merit.astype(jnp.int32), 2**31 - 2)  # the greatest key marks the absent


def _masks(kept: ArrayLike, candidates: ArrayLike, length: int) -> tuple[Array, Array]:
    kept = arguments.mask("kept", kept, length)
    return kept, arguments.mask("candidates", candidates, length) & ~kept
