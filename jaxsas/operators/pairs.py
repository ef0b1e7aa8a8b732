"""Comparing every member with every other, without holding the matrix of all pairs."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import PyTree, indices
from jaxsas._backend.blocks import map_stored_blocks
from jaxsas.core import checks, shapes

# Each with its value over no pairs.
REDUCTIONS: dict[str, tuple[Callable[..., Array], float]] = {
    "sum": (jnp.sum, 0),
    "min": (jnp.min, jnp.inf),
    "max": (jnp.max, -jnp.inf),
}


def pairwise(
    function: Callable[[PyTree, PyTree], ArrayLike],
    rows: PyTree,
    others: PyTree = None,
    *,
    reduce: str,
    among: ArrayLike | None = None,
) -> Array:
    """For each row, the sum, least or greatest of `function(row, other)` over the others.

    The pairs are made a block at a time, so memory grows with the number of rows and not with its
    square. The result is in floats. Over no others it is 0, infinity or minus infinity.

    Args:
        function: From one row and one other to one number or boolean.
        rows: An array with a row per member, or a tuple or other pytree of such arrays.
        others: The same for the others. By default they are the rows, and no row meets itself.
        reduce: "sum", "min" or "max".
        among: A mask of the others that count. By default all.

    >>> pairwise(lambda a, b: abs(a - b).sum(), [[0, 0], [3, 4], [3, 5]], reduce="min").tolist()
    [7.0, 1.0, 1.0]
    """
    combine, neutral = REDUCTIONS[checks.choice("reduce", reduce, REDUCTIONS)]
    rows, count = _members_last("rows", rows)
    columns, width = (rows, count) if others is None else _members_last("others", others)
    among = jnp.ones(width, bool) if among is None else shapes.mask("among", among, width)

    def of_pair(row: PyTree, other: PyTree) -> Array:
        value = jnp.asarray(function(row, other))
        if value.ndim:
            raise ValueError(f"function must give one number for a pair, got shape {value.shape}")
        return value.astype(shapes.float_type(value))

    def of_row(row: PyTree, index: Array) -> Array:
        counted = among & (indices(width) != index) if others is None else among
        return combine(jnp.where(counted, jax.vmap(of_pair, (None, -1))(row, columns), neutral))

    numbers = sum(leaf.size for leaf in jax.tree.leaves(columns))
    return map_stored_blocks(
        lambda block: jax.vmap(of_row, -1)(*block), (rows, indices(count)), numbers
    )


def _members_last(name: str, given: PyTree) -> tuple[PyTree, int]:
    """The arrays with the members along their last axis, as blocks are cut, and how many."""
    arrays = jax.tree.map(jnp.asarray, given, is_leaf=lambda node: isinstance(node, list))
    found = [array.shape for array in jax.tree.leaves(arrays)]
    if len({shape[:1] for shape in found}) != 1 or found[0][:1] in ((), (0,)):
        raise ValueError(f"{name} must be arrays with one row per member, got shapes {found}")
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), arrays), found[0][0]
