"""Solutions grouped by the weight vector nearest to them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    count_true,
    histogram,
    indices,
    inverse,
    materialize,
    take,
    take_down,
    totals_before,
)
from jaxsas._backend.forms import fits_block, on_accelerator
from jaxsas._backend.keys import ranks

UNROLLED_ROWS = 24  # up to here a chain of selects beats counting


class Cells(NamedTuple):
    """The solutions sorted by cell, so that each cell is one range of `members`."""

    members: Array  # solutions by cell, then by index; those left out come last
    slot: Array  # each solution's place in `members`
    start: Array  # per cell, where its solutions begin in `members`
    sizes: Array

    @classmethod
    def group(cls, cell: Array, included: Array, n_cells: int) -> "Cells":
        """Group the `included` solutions, given each solution's cell."""
        index, index_bits = indices(len(cell)), len(cell).bit_length()
        cell, few = jnp.where(included, cell, n_cells), fits_block(len(cell) * n_cells)
        if few and on_accelerator():  # comparing all pairs takes fewer launches than a sort
            slot = ranks(cell)
            members = jnp.where(slot[None] == index[:, None], index[None], 0).max(axis=1)
        elif index_bits + n_cells.bit_length() < 32:
            # One array of plain integers takes XLA's fast sort; a pair of arrays does not.
            members = lax.sort((cell << index_bits) | index, is_stable=False) & (2**index_bits - 1)
            slot = inverse(members)
        else:
            members = lax.sort((cell, index), num_keys=1)[1]
            slot = inverse(members)
        if few:  # one kernel, where a histogram and its running sum take ten
            before = materialize(
                count_true(materialize(cell)[None] < indices(n_cells + 1)[:, None])
            )
            return cls(members, slot, before[:-1], before[1:] - before[:-1])
        count = histogram(cell, included, n_cells)
        return cls(members, slot, jnp.cumsum(count, dtype=jnp.int32) - count, count)

    def ranges(self, cells: Array) -> tuple[Array, Array]:
        """The starts and sizes of some cells. Where both fit in one integer, one gather does."""
        if len(self.members) >= 2**15:
            return take(self.start, cells), take(self.sizes, cells)
        both = take(self.start << 16 | self.sizes, cells)
        return both >> 16, both & 0xFFFF


def locate(starts: Array, counts: Array, positions: Array) -> Array:
    """Where each position falls when ranges are laid end to end.

    Column j has the ranges [starts[r, j], starts[r, j] + counts[r, j]), and `positions` is
    [position, column]. Positions past the end give meaningless values.
    """
    before = totals_before(counts)
    shift = materialize(starts - before)
    if len(counts) > UNROLLED_ROWS:
        return positions + take_down(shift, count_true(before[:, None] <= positions[None], 0) - 1)
    found = shift[0][None]
    for number in range(1, len(counts)):
        found = jnp.where(positions >= before[number][None], shift[number][None], found)
    return materialize(positions + found)
