"""Sorting and selection: Algorithms 1 to 3 of Cai, Yang, Fan and Zhang (2017).

Z is the set of M solutions, P the N that survive, and Q^k the k-th front. Line numbers are the
paper's. A solution may stand in several fronts, of which only the first matters, so the fronts
are held as one number per solution.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsas import checks
from jaxsas._kernels.cells import Cells
from jaxsas._kernels.contest import ASSOCIATIONS, UNRANKED, Contest
from jaxsas._kernels.dbs import (
    cells_to_list,
    choose_kernels,
    last_front,
    list_capacity,
    sort_fronts,
)
from jaxsas._kernels.decomposition import DECOMPOSITIONS, Subproblems
from jaxsas._kernels.filling import FILLS, fill_farthest
from jaxsas._kernels.geometry import nearest, unit_vectors
from jaxsas._kernels.loops import ACCELERATOR_BLOCK_BYTES, when
from jaxsas._kernels.ordering import (
    compact,
    count_true,
    histogram,
    indices,
    inverse,
    magnitude_key,
    ranks,
    take,
)
from jaxsas._kernels.population import Population, contenders, translate
from jaxsas.operators import arguments

__all__ = ["ASSOCIATIONS", "FILLS", "abs_select", "cells_to_list", "dbs_sort", "sas_select"]

Fill = Callable[[Array, Array], Array]  # (kept, candidates) -> the mask of all survivors

CAPACITY = 32  # the L that the fast path is compiled for when nothing is known of it
CROWDED_SHARE = 0.5  # of N, in one cell


def _sas(
    Z: Contest, violation: Array, L: Array | int, capacity: int, kernels: str, fill: Fill | None
) -> tuple[Array, Array, Array]:
    """Algorithm 1, SAS(Z, z*, L, N). Returns the mask of P, alpha, and the front numbers."""
    N = Z.subproblems.size
    # The paper has no constraints. While fewer than N are feasible, the least violating survive.
    eligible, contested = contenders(violation, N, kernels)

    # Step 1, sorting (lines 1-10). Until the fronts hold N solutions, Algorithm 2, DBS, gives
    # L more fronts from the solutions that are in none:
    #   line 3      each subproblem j lists the L solutions closest to its weight vector;
    #   lines 4-7   it sorts its list by g(x | weight j, z*);
    #   lines 9-13  Q^k is the union of the k-th entries of all lists.
    front = sort_fronts(Z, eligible & contested, L, N, capacity, kernels)

    # Step 2, selection. Lines 11-16 and 20-22: P takes whole fronts, up to the one that fills it.
    alpha = last_front(front)
    P = jnp.where(contested, front <= alpha, eligible)

    def thin_last_front(_: Array) -> Array:
        P, A = front < alpha, front == alpha  # line 18; A has at most one member per subproblem
        if fill is not None:
            return fill(P, A)
        # Line 19 is Algorithm 3, ABS(A, P, z*, N):
        #   lines 1-3   theta is the least angle from each member of A to P;
        #   lines 5-9   while P has fewer than N, the member of greatest theta moves to P;
        #   lines 10-12 every other theta falls to its angle to that member, if that is less.
        return fill_farthest(Z.unit, P, A, N, N, kernels)

    P = when(count_true(P) > N, thin_last_front, P, kernels)  # line 17
    return P, jnp.where(contested, alpha, Z.size), front


def survivors(
    f: Array,
    violation: Array,
    subproblems: Subproblems,
    L: Array | int,
    *,
    cell: Array | None,
    decomposition: str,
    penalty: ArrayLike,
    usual_L: int,
    kernels: str,
    block_bytes: int = ACCELERATOR_BLOCK_BYTES,
    fill: Fill | None = None,
    by_front: bool = False,
) -> tuple[Array, Array]:
    """`sas_select` as a generation uses it: with constraints, and subproblems prepared once.

    Args:
        cell: Each row's cell, to list solutions by cells; None lists them by their exact angles.
        usual_L: The L up to which the fast path is compiled.
        fill: What takes the place of ABS.
        by_front: Give the survivors front by front, as Algorithm 1 adds them, and not ascending.
    """
    columns = f.T
    Z = Contest(
        subproblems, columns, unit_vectors(columns), cell, decomposition, penalty, block_bytes
    )
    P, alpha, front = _sas(Z, violation, L, list_capacity(usual_L), kernels, fill)
    chosen = compact(P, subproblems.size)
    if by_front:  # later rounds of DBS can number past M; those fronts stay in index order
        number = jnp.minimum(take(front, chosen), Z.size)
        chosen = take(chosen, Cells.group(number, jnp.ones(len(chosen), bool), Z.size + 1).members)
    return chosen, alpha


def reading_order(g: Array, cell: Array, feasible: Array, size: int, kernels: str) -> Array:
    """The order in which to offer solutions to `survivors` by cells.

    A list reads a cell in index order, parents first. Where objectives do not conflict, one cell
    holds nearly all, and no child would be read, so the solutions are then put in order of g.
    """
    crowded = histogram(cell, feasible, size).max() > int(CROWDED_SHARE * size)
    return when(
        crowded, lambda _: inverse(ranks(magnitude_key(jnp.abs(g)))), indices(len(g)), kernels
    )


def sas_select(
    F: ArrayLike,
    weights: ArrayLike,
    ideal: ArrayLike,
    L: ArrayLike,
    *,
    association: str = "exact",
    decomposition: str = "tchebycheff",
    penalty: ArrayLike = 10.0,
    kernels: str | None = None,
) -> tuple[Array, Array]:
    """Choose one survivor per weight vector from the rows of `F` (Cai et al., Algorithm 1).

    Returns the survivors' indices in ascending order, and alpha, the number of fronts used.
    `F` is [M, objective] and `weights` is [N, objective], with M >= N. `L` may be traced.
    Rows that are not finite lose to all others.

    >>> F = [[0, 1], [1, 0], [2, 2], [0.5, 0.5]]
    >>> indices, alpha = sas_select(F, [[0, 1], [0.5, 0.5], [1, 0]], ideal=[0, 0], L=2)
    >>> indices.tolist(), int(alpha)
    ([0, 1, 3], 1)
    """
    arrays, options = _check(F, weights, ideal, L, penalty, association, decomposition, kernels)
    if len(arrays[0]) < len(arrays[1]):
        raise ValueError(
            f"F must have at least one row per weight vector ({len(arrays[1])}), "
            f"got {len(arrays[0])}"
        )
    return _select(*arrays, options)


def dbs_sort(
    F: ArrayLike,
    weights: ArrayLike,
    ideal: ArrayLike,
    L: ArrayLike,
    *,
    count: int | None = None,
    association: str = "exact",
    decomposition: str = "tchebycheff",
    penalty: ArrayLike = 10.0,
    kernels: str | None = None,
) -> Array:
    """Decomposition-based sorting (Algorithm 2): each row's front number, counting from 1.

    Sorting repeats until `count` rows have a number, by default all of them. Rows beyond that
    front, and rows that are not finite, get 2**31 - 1.

    >>> dbs_sort([[0, 1], [1, 0], [2, 2]], [[0, 1], [1, 0]], ideal=[0, 0], L=2).tolist()
    [1, 1, 2]
    """
    arrays, options = _check(F, weights, ideal, L, penalty, association, decomposition, kernels)
    rows = len(arrays[0])
    return _sort(*arrays, options, rows if count is None else checks.whole("count", count, 1, rows))


def abs_select(
    F: ArrayLike, ideal: ArrayLike, kept: ArrayLike, candidates: ArrayLike, size: int
) -> Array:
    """Angle-based selection (Algorithm 3): grow the mask `kept` until it marks `size` rows.

    Each pick is the candidate whose least angle to the rows already kept is greatest.

    >>> F = [[0, 1], [0.1, 1], [1, 0]]
    >>> abs_select(F, [0, 0], [True, False, False], [False, True, True], 2).tolist()
    [True, False, True]
    """
    F, ideal = _check_points(F, ideal)
    masks = arguments.mask("kept", kept, len(F)), arguments.mask("candidates", candidates, len(F))
    return _fill(F, ideal, *masks, checks.whole("size", size, 1, len(F)))


def _check_points(F: Any, ideal: Any) -> tuple[Array, Array]:
    F = jnp.asarray(F)
    F = F.astype(jnp.float64 if F.dtype == jnp.float64 else jnp.float32)
    ideal = jnp.asarray(ideal, F.dtype)
    if F.ndim != 2 or F.shape[1] < 2:
        raise ValueError(f"F must have shape (solutions, two or more objectives), got {F.shape}")
    if ideal.shape != F.shape[1:]:
        raise ValueError(f"ideal must have shape {F.shape[1:]}, got {ideal.shape}")
    return F, ideal


def _check(
    F: Any,
    weights: Any,
    ideal: Any,
    L: Any,
    penalty: Any,
    association: str,
    decomposition: str,
    kernels: str | None,
) -> tuple[tuple[Array, ...], tuple[str, str, str]]:
    F, ideal = _check_points(F, ideal)
    weights = jnp.asarray(weights, F.dtype)
    if weights.ndim != 2 or weights.shape[1] != F.shape[1] or not len(weights):
        raise ValueError(f"weights must have shape (N, {F.shape[1]}), got {weights.shape}")
    if not isinstance(L, jax.core.Tracer):
        L = checks.whole("L", np.asarray(L)[()], 1)
    options = (
        checks.choice("association", association, ASSOCIATIONS),
        checks.choice("decomposition", decomposition, DECOMPOSITIONS),
        choose_kernels(kernels),
    )
    L = jnp.clip(jnp.asarray(L, jnp.int32), 1, len(F))
    return (F, weights, ideal, L, jnp.asarray(checks.real("penalty", penalty, 0), F.dtype)), options


def _contest(
    F: Array, weights: Array, ideal: Array, penalty: Array, association: str, decomposition: str
) -> tuple[Contest, Array]:
    population = Population.from_values(F, F)
    by_cells = association == "cells"
    places = cells_to_list(len(weights)) if by_cells else 1
    subproblems = Subproblems.from_weights(weights, decomposition, places)
    f = translate(population.F, ideal)
    unit = unit_vectors(f)
    cell = nearest(unit, subproblems.directions) if by_cells else None
    return Contest(subproblems, f, unit, cell, decomposition, penalty), population.violation


@jax.jit(static_argnums=5)
def _select(
    F: Array, weights: Array, ideal: Array, L: Array, penalty: Array, options: tuple[str, str, str]
) -> tuple[Array, Array]:
    contest, violation = _contest(F, weights, ideal, penalty, *options[:2])
    P, alpha, _ = _sas(contest, violation, L, CAPACITY, options[2], None)
    return compact(P, len(weights)), alpha


@jax.jit(static_argnums=(5, 6))
def _sort(
    F: Array,
    weights: Array,
    ideal: Array,
    L: Array,
    penalty: Array,
    options: tuple[str, str, str],
    count: int,
) -> Array:
    contest, violation = _contest(F, weights, ideal, penalty, *options[:2])
    front = sort_fronts(contest, violation == 0, L, count, CAPACITY, options[2])
    return jnp.where(violation == 0, front, UNRANKED)


@jax.jit(static_argnums=4)
def _fill(F: Array, ideal: Array, kept: Array, candidates: Array, size: int) -> Array:
    population = Population.from_values(F, F)
    unit = unit_vectors(translate(population.F, ideal))
    return fill_farthest(
        unit, kept, candidates & ~kept & population.feasible, size, len(F), choose_kernels(None)
    )
