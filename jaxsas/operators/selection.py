"""SAS selection for callers: it checks the arguments, and `_backend/sas.py` has the algorithm."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import compact, take
from jaxsas._backend.cells import Cells
from jaxsas._backend.forms import (
    ACCELERATOR_BLOCK_BYTES,
    KERNELS,
    current_kernels,
    using,
)
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.lists.neighbors import places_to_list
from jaxsas._backend.lists.pool import Pool, Subproblems
from jaxsas._backend.sas import Fill, fill_farthest, sas, sort_fronts
from jaxsas.core import checks, shapes
from jaxsas.core.population import Population, contenders
from jaxsas.operators.association import associate
from jaxsas.operators.normalization import translate
from jaxsas.operators.subproblems import DECOMPOSITIONS, scalarizer, subproblems_of

ASSOCIATIONS = ("exact", "cells")
USUAL_L = 32  # what the fast forms are compiled for when nothing is known of L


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
    block_bytes: int = ACCELERATOR_BLOCK_BYTES,
    fill: Fill | None = None,
    by_front: bool = False,
) -> tuple[Array, Array]:
    """The indices of the N survivors, and alpha. Every SAS selection passes through here.

    Args:
        cell: Each row's cell, to list solutions by cells; None lists them by their exact angles.
        usual_L: The L up to which the fast forms are compiled.
        fill: What takes the place of ABS.
        by_front: Give the survivors front by front, as Algorithm 1 adds them, and not ascending.
    """
    g = scalarizer(decomposition, penalty)
    pool = Pool(f.T, unit_vectors(f.T), cell, subproblems, g, block_bytes)
    # The paper has no constraints. While fewer than N are feasible, the least violating survive.
    eligible, contested = contenders(violation, subproblems.size)
    kept, alpha, front = sas(pool, eligible & contested, L, usual_L, fill)
    chosen = compact(jnp.where(contested, kept, eligible), subproblems.size)
    if by_front:  # later rounds of DBS can number past M; those fronts stay in index order
        number = jnp.minimum(take(front, chosen), len(f))
        chosen = take(chosen, Cells.group(number, jnp.ones(len(chosen), bool), len(f) + 1).members)
    return chosen, jnp.where(contested, alpha, len(f))


def check_kernels(kernels: str | None) -> str:
    """The kernels asked for, or those that suit the default device."""
    return current_kernels() if kernels is None else checks.choice("kernels", kernels, KERNELS)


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
    masks = shapes.mask("kept", kept, len(F)), shapes.mask("candidates", candidates, len(F))
    return _fill(F, ideal, *masks, checks.whole("size", size, 1, len(F)), current_kernels())


def _check_points(F: ArrayLike, ideal: ArrayLike) -> tuple[Array, Array]:
    F = shapes.floats("F", F)
    ideal = jnp.asarray(ideal, F.dtype)
    if F.ndim != 2 or F.shape[1] < 2:
        raise ValueError(f"F must have shape (solutions, two or more objectives), got {F.shape}")
    if ideal.shape != F.shape[1:]:
        raise ValueError(f"ideal must have shape {F.shape[1:]}, got {ideal.shape}")
    return F, ideal


def _check(
    F: ArrayLike,
    weights: ArrayLike,
    ideal: ArrayLike,
    L: ArrayLike,
    penalty: ArrayLike,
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
        check_kernels(kernels),
    )
    L = jnp.clip(jnp.asarray(L, jnp.int32), 1, len(F))
    return (F, weights, ideal, L, jnp.asarray(checks.real("penalty", penalty, 0), F.dtype)), options


def _prepared(
    F: Array, weights: Array, ideal: Array, association: str, decomposition: str
) -> tuple[Array, Array, Subproblems, Array | None]:
    """The objectives from the ideal point, their violations, the subproblems and any cells."""
    population, by_cells = Population.from_values(F, F), association == "cells"
    subproblems = subproblems_of(
        weights, decomposition, places_to_list(len(weights), 1) if by_cells else 1
    )
    f = translate(population.F, ideal)
    return f, population.violation, subproblems, associate(f, subproblems) if by_cells else None


@jax.jit(static_argnums=5)
def _select(
    F: Array, weights: Array, ideal: Array, L: Array, penalty: Array, options: tuple[str, str, str]
) -> tuple[Array, Array]:
    association, decomposition, kernels = options
    with using(kernels):
        f, violation, subproblems, cell = _prepared(F, weights, ideal, association, decomposition)
        return survivors(
            f,
            violation,
            subproblems,
            L,
            cell=cell,
            usual_L=USUAL_L,
            decomposition=decomposition,
            penalty=penalty,
        )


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
    association, decomposition, kernels = options
    with using(kernels):
        f, violation, subproblems, cell = _prepared(F, weights, ideal, association, decomposition)
        pool = Pool(f.T, unit_vectors(f.T), cell, subproblems, scalarizer(decomposition, penalty))
        return sort_fronts(pool, violation == 0, L, count, USUAL_L)


@jax.jit(static_argnums=(4, 5))
def _fill(F: Array, ideal: Array, kept: Array, candidates: Array, size: int, kernels: str) -> Array:
    population = Population.from_values(F, F)
    unit = unit_vectors(translate(population.F, ideal).T)
    with using(kernels):
        return fill_farthest(unit, kept, candidates & ~kept & population.feasible, size, len(F))
