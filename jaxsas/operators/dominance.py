"""Pareto dominance, nondominated sorting and the crowding distance."""

from jax import Array
from jax.typing import ArrayLike

from jaxsas import checks
from jaxsas._kernels import crowding, dominance
from jaxsas.operators import arguments


def nondominated(F: ArrayLike, among: ArrayLike | None = None) -> Array:
    """A mask of the rows that no other dominates, by being nowhere greater and somewhere less.

    Args:
        among: A mask of the rows that take part, which must be finite. By default all finite rows.

    >>> nondominated([[0, 1], [1, 0], [1, 1]]).tolist()
    [True, True, False]
    """
    F = arguments.points("F", F)
    return dominance.nondominated(F.T, arguments.among(among, F))


def dominated_by(F: Array, rivals: Array, among: Array) -> Array:
    """A mask of the rows of `F` that some marked row of `rivals` dominates."""
    return dominance.beaten(F.T, rivals.T, among)


def pareto_ranks(F: ArrayLike, among: ArrayLike | None = None, count: int | None = None) -> Array:
    """Nondominated sorting (Goldberg, 1989): each row's front number, counting from 1.

    Front k is what is nondominated once the fronts before it are taken away. Rows without a
    front get 2**31 - 1.

    Args:
        among: A mask of the rows that take part, which must be finite. By default all finite rows.
        count: Stop with the front that brings the ranked rows to this many. By default all.

    >>> pareto_ranks([[0, 1], [1, 0], [1, 1]]).tolist()
    [1, 1, 2]
    """
    F = arguments.points("F", F)
    count = len(F) if count is None else checks.whole("count", count, 1)
    return dominance.pareto_ranks(F.T, arguments.among(among, F), count)


def split_fronts(rank: ArrayLike) -> tuple[Array, Array]:
    """Masks of the fronts before the last, which survive whole, and of the last, to be thinned.

    >>> rank = pareto_ranks([[0, 0], [1, 2], [2, 1], [3, 3]], count=2)
    >>> [mask.tolist() for mask in split_fronts(rank)]
    [[True, False, False, False], [False, True, True, False]]
    """
    rank = arguments.vector("rank", rank)
    last = dominance.last_rank(rank)
    return rank < last, rank == last


def crowding_distance(F: ArrayLike, rank: ArrayLike) -> Array:
    """The crowding distance of each row within its front (Deb et al., 2002).

    It is the sum over the objectives of (next - previous) / (greatest - least), where next and
    previous are the row's neighbours in that objective. The ends of a front get infinity, and
    rows without a front get meaningless values.

    Args:
        rank: Front numbers from `pareto_ranks`.

    >>> crowding_distance([[0, 4], [1, 1], [4, 0]], [1, 1, 1]).tolist()
    [inf, 2.0, inf]
    """
    F = arguments.points("F", F)
    return crowding.crowding_distance(F.T, arguments.vector("rank", rank, len(F), "int32"))
