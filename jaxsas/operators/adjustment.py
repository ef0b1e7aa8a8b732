"""The archive and the weight adjustment of MOEA/D-AWA (Qi et al., 2014)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, count_true, indices
from jaxsas._backend.greedy.thinning import add_sparse, drop_closest, drop_least_sparse
from jaxsas._backend.lists.pool import Subproblems
from jaxsas._backend.pairs.pareto import beaten
from jaxsas._backend.sas import fill_farthest
from jaxsas.operators.subproblems import WEIGHT_FLOOR, best_rows


def keep_sparse(f: Array, among: Array, size: Array | int, by_nearest: bool = False) -> Array:
    """A mask of at most `size` marked rows: the most crowded goes, again and again.

    Sparsity is the product of the distances to the m nearest rows, for m objectives. With
    `by_nearest` it is the distance to the nearest, by which an accelerator thins in a few rounds.
    """
    if by_nearest:
        return drop_closest(f.T, among, size)
    return drop_least_sparse(f.T, among, count_true(among) - size)


def adjust_weights(
    f: Array,
    violation: Array,
    subproblems: Subproblems,
    moves: Array,
    decomposition: str,
    penalty: ArrayLike,
    by_nearest: bool = False,
) -> tuple[Array, Array, Array, Array]:
    """Move up to `moves` subproblems from crowded solutions to sparse members of the archive.

    `f` holds the N members and then the archive, measured from the ideal point.
    Returns each subproblem's row, the weights, a mask of the moved subproblems, and a mask
    of the archive's members that the population does not dominate.
    `by_nearest` is as in `keep_sparse`.
    """
    size, feasible = subproblems.size, violation == 0
    members, f = best_rows(f, feasible, subproblems.coefficients, decomposition, penalty), f.T
    members = jnp.where(feasible[members], members, indices(size))
    population, archive = f[:, members], f[:, size:]
    useful = feasible[size:] & ~beaten(archive, population, feasible[members])
    moves = jnp.minimum(moves, count_true(useful))

    stays = keep_sparse(population.T, jnp.ones(size, bool), size - moves, by_nearest)
    present = jnp.concatenate([stays, jnp.zeros_like(useful)])
    candidates = jnp.concatenate([jnp.zeros_like(stays), useful])
    points = jnp.concatenate([population, archive], axis=1)
    if by_nearest:
        grown = fill_farthest(points, present, candidates, size, len(useful))
    else:
        grown = add_sparse(points, present, candidates, moves)
    arrivals = compact(grown & candidates, size)[jnp.cumsum(~stays, dtype=jnp.int32) - 1]
    members = jnp.where(stays, members, arrivals)

    aimed = jnp.maximum(f[:, members], WEIGHT_FLOOR)
    aimed = 1 / aimed if decomposition == "tchebycheff_multiply" else aimed
    weights = jnp.where(stays[None], subproblems.weights, aimed / aimed.sum(axis=0, keepdims=True))
    return members, weights.T, ~stays, useful
