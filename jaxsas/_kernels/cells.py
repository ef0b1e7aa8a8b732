"""Solutions grouped by the weight vector nearest to them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops
from jaxsas._kernels.ordering import (
    count_true,
    histogram,
    indices,
    inverse,
    relaid,
    take_down,
    totals_before,
)

LANES = 128
UNROLLED_ROWS = 24  # up to here a chain of selects beats counting


class Cells(NamedTuple):
    members: Array  # solutions by cell, then by index; those left out come last
    slot: Array  # each solution's place in `members`
    start: Array  # per cell, where its solutions begin in `members`
    sizes: Array

    @classmethod
    def group(cls, cell: Array, included: Array, n_cells: int) -> "Cells":
        index, index_bits = indices(len(cell)), len(cell).bit_length()
        cell = jnp.where(included, cell, n_cells)
        if max(len(cell), n_cells) ** 2 <= loops.BLOCK_ENTRIES:
            slot, ends = _count_places(cell, n_cells)
            return cls(inverse(slot), slot, ends[:-1], ends[1:] - ends[:-1])
        if index_bits + n_cells.bit_length() < 32:
            # One array of plain integers takes XLA's fast sort; a pair of arrays does not.
            members = lax.sort((cell << index_bits) | index, is_stable=False) & (2**index_bits - 1)
        else:
            members = lax.sort((cell, index), num_keys=1)[1]
        count = histogram(cell, included, n_cells)
        return cls(members, inverse(members), jnp.cumsum(count, dtype=jnp.int32) - count, count)


def _count_places(cell: Array, n_cells: int) -> tuple[Array, Array]:
    """How many solutions come before each one, and before each cell.

    In 16 bits and whole vectors, counting all pairs beats a sort.
    """
    padded = jnp.pad(cell, (0, -len(cell) % LANES), constant_values=n_cells + 1)
    padded = lax.optimization_barrier(padded.astype(jnp.int16))
    index, own = jnp.arange(len(padded), dtype=jnp.int16), padded[: len(cell), None]
    bars = jnp.where(index[None] < index[: len(cell), None], own + 1, own)
    below = (
        padded[None] < bar for bar in (bars, jnp.arange(n_cells + 1, dtype=jnp.int16)[:, None])
    )
    counts = (pairs.astype(jnp.int16).sum(axis=1, dtype=jnp.int16) for pairs in below)
    return lax.optimization_barrier(tuple(count.astype(jnp.int32) for count in counts))


def locate(starts: Array, counts: Array, positions: Array) -> Array:
    """Where each position falls when ranges are laid end to end.

    Column j has the ranges [starts[r, j], starts[r, j] + counts[r, j]), and `positions` is
    [position, column]. Positions past the end give meaningless values.
    """
    before = totals_before(counts)
    shift = lax.optimization_barrier(starts - before)
    if len(counts) > UNROLLED_ROWS:
        begins, own = relaid(before.T), relaid(positions.T)
        row = lax.optimization_barrier(count_true(begins[:, None] <= own[:, :, None])).T - 1
        return positions + take_down(shift, row)
    found = shift[0][None]
    for number in range(1, len(counts)):
        found = jnp.where(positions >= before[number][None], shift[number][None], found)
    return lax.optimization_barrier(positions + found)
