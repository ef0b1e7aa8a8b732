"""Decomposition-based sorting: Algorithm 2, repeated as in step 1 of Algorithm 1."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas import checks
from jaxsas._kernels import loops
from jaxsas._kernels.contest import UNRANKED, Contest, peel, ranked
from jaxsas._kernels.large_lists import round_by_sieve
from jaxsas._kernels.long_lists import list_capacities, round_by_counting, round_by_top_k
from jaxsas._kernels.ordering import count_true
from jaxsas._kernels.short_lists import GROUPS, sieve_angles, walk_cells

LONGER = 8  # the usual alpha is greater in a large population
KERNELS = ("cpu", "accelerator")


def choose_kernels(kernels: str | None) -> str:
    """The formulation asked for, or the one that suits the default device."""
    if kernels is None:
        return "cpu" if jax.default_backend() == "cpu" else "accelerator"
    return checks.choice("kernels", kernels, KERNELS)


def list_capacity(usual_length: int) -> int:
    """The list size to compile the fast path for. Longer lists take a general path."""
    return min(-(-usual_length // 8) * 8, GROUPS // 2)


def cells_to_list(size: int) -> int:
    """How many nearest cells to tabulate per subproblem: all for a walk, or only itself."""
    return size if 2 * size**2 <= loops.BLOCK_ENTRIES else 1


@jax.named_scope("DBS")
def sort_fronts(
    contest: Contest, eligible: Array, L: Array | int, wanted: int, capacity: int, kernels: str
) -> Array:
    """Each solution's front number from 1, or UNRANKED after the front that reaches `wanted`.

    A front number is a solution's best position in any subproblem's list. When the lists hold
    too few solutions, the rest are sorted again and numbered on from L + 1.
    """
    by_cells, fixed = contest.cell is not None, isinstance(L, int) and capacity >= L
    capacities = list_capacities(capacity, contest.size)[: 1 if fixed else None]

    def unfinished(carry: tuple[Array, Array]) -> Array:
        front = carry[0]
        return (ranked(front) < wanted) & (eligible & (front == UNRANKED)).any()

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        front, first = carry
        live = eligible & (front == UNRANKED)
        length = jnp.minimum(L, count_true(live))

        def general(front: Array) -> Array:
            return round_by_counting(contest, front, live, first, length, wanted)

        def short(_: tuple[Array, Array]) -> tuple[Array, Array]:
            associate = walk_cells if by_cells else sieve_angles
            solutions, listed, complete = associate(
                contest, live, jnp.minimum(length, capacity), capacity
            )
            scores = contest.scores(solutions, contest.subproblems.coefficients[:, None, :])
            span = (first, jnp.where(complete, first + length - 1, 0))
            return peel(front, scores, listed, solutions, 0, span, wanted), complete

        size, order = contest.subproblems.size, contest.subproblems.order
        if kernels != "cpu":
            front = round_by_top_k(contest, front, live, first, length, wanted, capacities)
            return front, first + L
        if contest.size * size > loops.BLOCK_ENTRIES or (by_cells and len(order) < size):
            lengths = (capacity, capacity) if fixed else (capacity + LONGER, contest.size)
            return round_by_sieve(contest, front, live, first, length, wanted, *lengths), first + L
        if by_cells and fixed:  # the walk cannot fail
            return short((front, front))[0], first + L
        front, done = loops.when(length <= capacity, short, (front, jnp.bool_(False)))
        return loops.when(~done, general, front), first + L

    start = (jnp.full(contest.size, UNRANKED, jnp.int32), jnp.int32(1))
    return lax.while_loop(unfinished, one_round, start)[0]


def last_front(front: Array) -> Array:
    """Alpha: the number of the front that completed the selection."""
    return jnp.where(front == UNRANKED, 0, front).max()
