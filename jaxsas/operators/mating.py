"""Choosing parents: by tournament, from a neighbourhood, or from the cells around a member."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas import checks
from jaxsas._kernels import mating
from jaxsas._kernels.decomposition import Subproblems
from jaxsas._kernels.ordering import indices
from jaxsas._kernels.randomness import Draws
from jaxsas.operators import arguments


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
    size = checks.whole("the number of members", len(arguments.vector("merits", given[0])), 2)
    columns = tuple(arguments.vector("merits", merit, size) for merit in given)
    return mating.tournament(Draws.named(key, "mating"), columns, checks.whole("count", count, 1))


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
    chosen = arguments.vector("chosen", chosen)
    checks.whole("the number of neighbours of a subproblem", len(subproblems.order), 2)
    return mating.neighbor_donors(Draws.named(key, "mating"), chosen, subproblems.order, locality)


def cell_donors(
    key: Array,
    cell: ArrayLike,
    subproblems: Subproblems,
    neighbors: int,
    locality: ArrayLike,
    bases: Array | None = None,
) -> tuple[Array, Array]:
    """Two different members to mate with each member (Cai et al., 2017, Algorithm 4, step 2a).

    With probability `locality` they come from the `neighbors` cells nearest to the member's own,
    widened until those hold two others. Otherwise they come from the whole population.

    Args:
        cell: Each member's nearest weight vector, from `associate`.
        subproblems: `setup.subproblems`.
        bases: The members that need donors, as many as there are members. By default each once.
    """
    cell = arguments.vector("cell", cell)
    neighbors = checks.whole("neighbors", neighbors, 1, len(subproblems.order))
    draws = Draws.named(key, "mating")
    return mating.cell_donors(draws, cell, subproblems, neighbors, locality, bases)
