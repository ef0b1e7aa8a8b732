"""Choosing parents: by tournament, from a neighbourhood, or from the cells around a member."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.cells import Cells, locate
from jaxsas._kernels.decomposition import Subproblems
from jaxsas._kernels.geometry import repeatable_distance_keys
from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import fold_rows, indices, last_key, take
from jaxsas._kernels.pairs import least_columns
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.tiles import pick

Ranges = tuple[Array, Array]  # starts and counts in `Cells.members`, [range, member]


def tournament(draws: Draws, merits: tuple[Array, ...], count: int) -> Array:
    """Winners of binary tournaments. The first merit that differs decides, less being better."""
    first, second = draws.distinct_pair((count,), len(merits[0]))
    winner = first
    for merit in reversed(merits):
        a, b = take(merit, first), take(merit, second)
        winner = jnp.where(a == b, winner, jnp.where(a < b, first, second))
    return winner


def neighbor_donors(
    draws: Draws, chosen: Array, order: Array, locality: ArrayLike
) -> tuple[Array, Array]:
    """Two distinct subproblems [2, chosen] for each chosen one, and whether they are local.

    They come from its neighbourhood with probability `locality`, and otherwise from anywhere.
    """
    local = draws["local"].chance(chosen.shape, locality)
    positions = jnp.stack(
        draws.distinct_pair(chosen.shape, jnp.where(local, len(order), order.shape[1]))
    )
    nearby = order.at[positions, chosen[None]].get(mode="clip")
    return jnp.where(local[None], nearby, positions), local


@jax.named_scope("mating")
def cell_donors(
    draws: Draws,
    cell: Array,
    subproblems: Subproblems,
    neighbors: int,
    locality: ArrayLike,
    bases: Array | None = None,
) -> tuple[Array, Array]:
    """Two distinct donors for each member, or each of `bases`, never itself (Algorithm 4, step 2a).

    With probability `locality` they come from the `neighbors` cells nearest to the member's
    own, widened until those hold two others. Otherwise they come from the whole population.
    """
    size = len(cell)
    cells = Cells.group(cell, jnp.ones(size, bool), subproblems.size)
    slot = cells.slot
    home = cell
    if bases is not None:
        home, slot = take(cell, bases), take(slot, bases)
    visited = take(
        subproblems.order[:neighbors].ravel(),
        indices(neighbors)[:, None] * subproblems.size + home[None],
    )
    spare = ((0, max(0, 3 - neighbors)), (0, 0))  # a widened pool has three ranges
    starts, counts = (jnp.pad(array, spare) for array in cells.ranges(visited))

    local = draws["local"].chance((size,), locality)
    lonely = local & (fold_rows(jnp.add, counts)[0] < 3)
    starts, counts = when(
        lonely.any(),
        lambda ranges: _widen(ranges, lonely, home, slot, cell, cells, subproblems.weights),
        (starts, counts),
    )

    pool = jnp.where(local, fold_rows(jnp.add, counts)[0], size)
    own = jnp.where(local, slot - starts[0], slot)[None]
    positions = jnp.stack(draws["donors"].distinct_pair((size,), pool - 1))
    positions = jnp.where(positions >= own, positions + 1, positions)
    first, second = take(
        cells.members, jnp.where(local[None], locate(starts, counts, positions), positions)
    )
    return first, second


def _widen(
    ranges: Ranges,
    lonely: Array,
    home: Array,
    slot: Array,
    cell: Array,
    cells: Cells,
    weights: Array,
) -> Ranges:
    """Pools that reach exactly as far as the cell of the second-nearest other member."""
    sorted_cell = take(cell, cells.members)
    members = (pick(weights, sorted_cell), indices(len(cell)))

    def nearest_but(*skipped: Array) -> Array:
        def keys_of(own: tuple[Array, ...], others: tuple[Array, Array]) -> Array:
            keys = repeatable_distance_keys(own[0], others[0])
            for slots in own[1:]:
                keys = jnp.where(others[1][None] == slots[:, None], last_key(keys), keys)
            return keys

        # Without the barrier, XLA stores the first pass's distances for the second.
        own = lax.optimization_barrier((pick(weights, home), *skipped))
        return least_columns(keys_of, own, members, lonely)

    first = nearest_but(slot)
    second = nearest_but(slot, first)
    first_cell, second_cell = take(sorted_cell, first), take(sorted_cell, second)
    apart = (first_cell != home) & (first_cell != second_cell)
    starts, counts = ranges
    spare = ((0, len(starts) - 3), (0, 0))
    wide_starts = jnp.stack([starts[0], first, take(cells.start, second_cell)])
    wide_counts = jnp.stack([counts[0], apart.astype(jnp.int32), take(cells.sizes, second_cell)])
    return (
        jnp.where(lonely[None], jnp.pad(wide_starts, spare), starts),
        jnp.where(lonely[None], jnp.pad(wide_counts, spare), counts),
    )
