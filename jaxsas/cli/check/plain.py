"""Literal NumPy transcriptions of SAS and of nondominated sorting. They import nothing of ours.

The tests and `jaxsas check` hold every form of selection to these. Ties go to the lower index.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray


def scalarize(f: NDArray, w: NDArray, decomposition: str, penalty: float = 10.0) -> NDArray:
    """g of one objective vector, or of each row."""
    w = np.maximum(w, 1e-6)
    if decomposition == "tchebycheff":
        return np.max(np.abs(f) / w, axis=-1)
    if decomposition == "tchebycheff_multiply":
        return np.max(np.abs(f) * w, axis=-1)
    if decomposition == "weighted_sum":
        return np.sum(f * w, axis=-1)
    along = np.sum(f * w, axis=-1) / np.linalg.norm(w)
    return along + penalty * np.linalg.norm(
        f - np.multiply.outer(along, w) / np.linalg.norm(w), axis=-1
    )


def angles(A: ArrayLike, B: ArrayLike) -> NDArray:
    """The angles [row of A, row of B], by a formula that is accurate for small ones too."""
    a, b = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (np.array(A), np.array(B)))
    return 2 * np.arcsin(np.array([np.linalg.norm(b - row, axis=1) for row in a]) / 2)


def cell_order(W: NDArray, j: int) -> NDArray:
    return np.argsort(((W - W[j]) ** 2).sum(axis=1), kind="stable")


def dbs(
    f: NDArray, pool: list[int], W: NDArray, L: int, association: str, decomposition: str
) -> list[set[int]]:
    """Algorithm 2: L sets of solutions. `pool` ascends."""
    fronts: list[set[int]] = [set() for _ in range(L)]
    members, angle = np.array(pool), angles(W, f[pool])
    cell = None if association == "exact" else angle.argmin(axis=0)
    for j, w in enumerate(W):
        distance = angle[j] if cell is None else np.argsort(cell_order(W, j))[cell]
        closest = members[np.argsort(distance, kind="stable")[:L]]
        ordered = sorted(
            zip(scalarize(f[closest], w, decomposition), closest.tolist(), strict=True)
        )
        for k, (_, i) in enumerate(ordered):
            fronts[k].add(i)
    return fronts


def angle_based(f: NDArray, candidates: Iterable[int], kept: Iterable[int], size: int) -> list[int]:
    """Algorithm 3."""
    candidates, kept = sorted(candidates), list(kept)
    gaps: NDArray = np.full(len(candidates), np.inf)
    if kept and candidates:
        gaps = angles(f[candidates], f[kept]).min(axis=1)
    while len(kept) < size:
        best = int(np.argmax(gaps))
        kept.append(candidates[best])
        gaps = np.minimum(gaps, angles(f[kept[-1:]], f[candidates])[0])
        gaps[best] = -np.inf
    return kept


def sas(
    F: NDArray, W: NDArray, ideal: NDArray, L: int, association: str, decomposition: str
) -> tuple[list[int], int, int]:
    """Algorithm 1: the survivors, alpha, and how many rounds of DBS it took."""
    f, pool, fronts = F - ideal, list(range(len(F))), list[set[int]]()
    while len(F) - len(pool) < len(W):
        fronts += dbs(f, pool, W, L, association, decomposition)
        pool = [i for i in pool if not any(i in front for front in fronts)]
    kept: set[int] = set()
    for alpha, front in enumerate(fronts, 1):
        if len(kept | front) >= len(W):
            return sorted(angle_based(f, front - kept, kept, len(W))), alpha, len(fronts) // L
        kept |= front
    raise AssertionError("the fronts hold enough solutions")


def pareto_ranks(F: NDArray) -> NDArray:
    """Each row's nondominated front, counting from 1."""
    no_worse = np.ones((len(F), len(F)), bool)
    for values in F.T:
        no_worse &= values[:, None] <= values[None]
    dominates, ranks = no_worse & ~no_worse.T, np.zeros(len(F), int)
    waiting: NDArray = np.ones(len(F), bool)
    while waiting.any():
        ranks += waiting
        waiting = dominates[waiting].any(axis=0)
    return ranks
