"""Sorting and selection (Algorithm 1) and its two parts, as functions of plain arrays."""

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
from jaxsas._kernels.dbs import cells_to_list, choose_kernels, last_front, sort_fronts
from jaxsas._kernels.decomposition import DECOMPOSITIONS, Subproblems
from jaxsas._kernels.filling import fill_farthest
from jaxsas._kernels.geometry import nearest, unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import compact, count_true, take
from jaxsas._kernels.population import Population, contenders, translate

Fill = Callable[[Array, Array], Array]  # (kept, candidates) -> the mask of all survivors

CAPACITY = 32


def survivors(
    contest: Contest,
    violation: Array,
    L: Array | int,
    capacity: int,
    kernels: str,
    fill: Fill | None = None,
    *,
    by_front: bool = False,
) -> tuple[Array, Array]:
    """The indices of N survivors and alpha. `fill` defaults to ABS.

    The indices ascend, or with `by_front` go front by front, as Algorithm 1 adds them.
    While fewer than N are feasible the least violating survive unsorted, and alpha is M.
    """
    size = contest.subproblems.size
    eligible, contested = contenders(violation, size, kernels)
    front = sort_fronts(contest, eligible & contested, L, size, capacity, kernels)
    alpha = last_front(front)

    def fill_up(_: Array) -> Array:
        kept, candidates = front < alpha, front == alpha
        if fill is not None:
            return fill(kept, candidates)
        # A front has at most one member per subproblem.
        return fill_farthest(contest.unit, kept, candidates, size, size, kernels)

    chosen = jnp.where(contested, front <= alpha, eligible)
    # Outside a loop of its own, JAX 0.10 compiles the rounds of ABS to other picks.
    chosen = when(count_true(chosen) > size, fill_up, chosen)
    order = compact(chosen, size)
    if by_front:  # later rounds of DBS can number past M; those fronts stay in index order
        number = jnp.minimum(take(front, order), contest.size)
        order = take(order, Cells.group(number, jnp.ones(size, bool), contest.size + 1).members)
    return order, jnp.where(contested, alpha, contest.size)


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
    masks = {"kept": jnp.asarray(kept), "candidates": jnp.asarray(candidates)}
    for name, mask in masks.items():
        if mask.shape != (len(F),) or mask.dtype != bool:
            raise ValueError(
                f"{name} must be {len(F)} booleans, one per row of F, got {mask.dtype}{mask.shape}"
            )
    return _fill(F, ideal, *masks.values(), checks.whole("size", size, 1, len(F)))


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
    return survivors(contest, violation, L, CAPACITY, options[2])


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
