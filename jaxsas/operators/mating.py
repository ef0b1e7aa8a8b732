"""Choosing parents: by tournament, from a neighbourhood, or from the cells around a member."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import fold_rows, indices, take, take_columns
from jaxsas._backend.blocks import update_marked
from jaxsas._backend.cells import Cells, locate
from jaxsas._backend.lists.pool import Subproblems
from jaxsas._backend.pairs.nearest import nearest_other
from jaxsas.core import checks, shapes
from jaxsas.core.draws import Draws

Ranges = tuple[Array, Array]  # starts and counts in `Cells.members`, [range, member]


def tournament(key: Array, merits: ArrayLike | tuple[ArrayLike, ...], count: int) -> Array:
    """The indices of the winners of `count` binary tournaments (Goldberg and Deb, 1991).

    Each tournament is between two different members. The lesser merit wins, and a tie is random.

    Args:
        merits: A number per member, or a tuple of such arrays, of which the first that differs
            decides. NSGA-II's are `(violation, rank, -crowding)`.

    >>> import jax
    >>> tournament(jax.random.key(0), [7.0, 3.0], 3).tolist()
    [1, 1, 1]
    """
    given = merits if isinstance(merits, tuple) else (merits,)
    size = checks.whole("the number of members", len(shapes.vector("merits", given[0])), 2)
    columns = tuple(shapes.vector("merits", merit, size) for merit in given)
    first, second = Draws.named(key, "mating").distinct_pair(
        (checks.whole("count", count, 1),), size
    )
    winner = first
    for merit in reversed(columns):
        a, b = take(merit, first), take(merit, second)
        winner = jnp.where(a == b, winner, jnp.where(a < b, first, second))
    return winner


def random_members(key: Array, size: ArrayLike, count: int) -> Array:
    """`count` independent, uniform indices below `size`, which may be traced.

    >>> import jax
    >>> random_members(jax.random.key(0), 1, 3).tolist()
    [0, 0, 0]
    """
    return Draws.named(key, "members").below((checks.whole("count", count, 1),), size)


def other_members(key: Array, size: int, count: int) -> Array:
    """For each of `size` members, `count` different others: [count, size], as DE needs them.

    >>> import jax
    >>> other_members(jax.random.key(0), 2, 1).tolist()
    [[1, 0]]
    """
    size = checks.whole("size", size, checks.whole("count", count, 1) + 1)
    draws, others, taken = Draws.named(key, "others"), [], [indices(size)]  # taken ascends
    for number in range(count):
        drawn = draws[str(number)].below((size,), size - len(taken))
        for index in taken:
            drawn = jnp.where(drawn >= index, drawn + 1, drawn)
        others.append(drawn)
        for at, index in enumerate(taken):
            taken[at], drawn = jnp.minimum(index, drawn), jnp.maximum(index, drawn)
        taken.append(drawn)
    return jnp.stack(others)


def neighbor_donors(
    key: Array, chosen: ArrayLike, subproblems: Subproblems, locality: ArrayLike
) -> tuple[Array, Array]:
    """Two different subproblems to mate with each chosen one (Li and Zhang, 2009).

    They come from its neighbourhood with probability `locality`, and otherwise from anywhere.

    Args:
        chosen: Indices of subproblems.
        subproblems: `setup.subproblems`.

    Returns:
        The donors, [2, chosen], and whether each pair came from the neighbourhood.
    """
    chosen = shapes.vector("chosen", chosen)
    checks.whole("the number of neighbours of a subproblem", len(subproblems.order), 2)
    draws, order = Draws.named(key, "mating"), subproblems.order
    local = draws["local"].chance(chosen.shape, locality)
    choices = jnp.where(local, len(order), order.shape[1])
    positions = jnp.stack(draws.distinct_pair(chosen.shape, choices))
    nearby = order.at[positions, chosen[None]].get(mode="clip")
    return jnp.where(local[None], nearby, positions), local


@jax.named_scope("mating")
def cell_donors(
    key: Array,
    cell: ArrayLike,
    subproblems: Subproblems,
    neighbors: int,
    locality: ArrayLike,
    bases: Array | None = None,
    *,
    widen: bool = True,
) -> tuple[Array, Array]:
    """Two different members to mate with each member (Cai et al., 2017, Algorithm 4, step 2a).

    With probability `locality` they come from the `neighbors` cells nearest to the member's own,
    widened until those hold two others. Otherwise they come from the whole population.

    Args:
        cell: Each member's nearest weight vector, from `associate`.
        subproblems: `setup.subproblems`.
        bases: The members that need donors, as many as there are members. By default each once.
        widen: If false, a member with too few neighbours mates anywhere, which costs less.
    """
    cell = shapes.vector("cell", cell)
    neighbors = checks.whole("neighbors", neighbors, 1, len(subproblems.order))
    draws = Draws.named(key, "mating")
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
    if widen:
        widened = functools.partial(_widen, cell=cell, cells=cells, weights=subproblems.weights)
        starts, counts = update_marked(widened, lonely, size, (starts, counts), home, slot)
    else:
        local &= ~lonely

    pool = jnp.where(local, fold_rows(jnp.add, counts)[0], size)
    own_position = jnp.where(local, slot - starts[0], slot)[None]
    positions = jnp.stack(draws["donors"].distinct_pair((size,), pool - 1))
    positions = jnp.where(positions >= own_position, positions + 1, positions)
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
    """Give each `lonely` member a mating pool that reaches its second nearest other member."""
    sorted_cell = take(cell, cells.members)
    homes, others = take_columns(weights, home), take_columns(weights, sorted_cell)
    first = nearest_other(homes, others, lonely, slot)
    second = nearest_other(homes, others, lonely, slot, first)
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
