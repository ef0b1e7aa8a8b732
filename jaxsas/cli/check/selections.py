"""Selections on the default device, against those of plain NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas import operators
from jaxsas.cli.check import plain

KINDS = ("near the front", "with copies", "scattered", "clumped")


class Shape(NamedTuple):
    size: int
    n_obj: int
    dtype: str
    kinds: tuple[str, ...]
    lengths: tuple[int, ...]  # values of L


# The references work in float64, and among millions of angles float32 would order some differently.
# The float32 cases have no such near tie, so they do not depend on how a device rounds.
SHAPES = (
    Shape(24, 3, "float32", KINDS, (2, 20, 48)),
    Shape(100, 10, "float32", KINDS, (2, 20, 40)),
    Shape(1100, 3, "float64", KINDS[:2], (20,)),
    Shape(4100, 10, "float64", KINDS[:1], (20,)),
)


def sample(kind: str, size: int, n_obj: int) -> tuple[NDArray, NDArray]:
    """Objectives and weights that float32 holds exactly, so that both sides see the same."""
    rng = np.random.default_rng([size, KINDS.index(kind)])
    F = rng.uniform(0.05, 1, (2 * size, n_obj))
    if kind == "near the front":
        F *= rng.uniform(1, 1.05, (len(F), 1)) / np.linalg.norm(F, axis=1, keepdims=True)
    if kind == "clumped":
        F = F[rng.integers(0, 4, len(F))] + 0.3 * F
    if kind == "with copies":
        F = F[rng.integers(0, size // 2, len(F))]
    weights = rng.dirichlet(np.ones(n_obj), size)
    return F.astype(np.float32).astype(float), weights.astype(np.float32).astype(float)


def verify(shape: Shape) -> tuple[int, list[str]]:
    """How many selections of this shape were compared, and those that differed, in words."""
    with jax.enable_x64(shape.dtype == "float64"):
        found = [
            (f"{name} ({kind})", equal)
            for kind in shape.kinds
            for name, equal in _comparisons(*sample(kind, shape.size, shape.n_obj), shape.lengths)
        ]
    return len(found), [name for name, equal in found if not equal]


def _comparisons(F: NDArray, W: NDArray, lengths: tuple[int, ...]) -> Iterator[tuple[str, bool]]:
    ideal, decomposition = np.zeros(F.shape[1]), "tchebycheff" if F.shape[1] <= 3 else "pbi"
    for association in ("exact", "cells"):
        for L in lengths:
            chosen, alpha = operators.sas_select(
                F, W, ideal, L, association=association, decomposition=decomposition
            )
            expected = plain.sas(F, W, ideal, L, association, decomposition)[:2]
            yield f"SAS, {association}, L = {L}", (chosen.tolist(), int(alpha)) == expected
    cells, ranks = jax.jit(operators.associate)(F, W), jax.jit(operators.pareto_ranks)(F)
    yield "nearest direction", np.array_equal(cells, plain.angles(F, W).argmin(axis=1))
    yield "nondominated sorting", np.array_equal(ranks, plain.pareto_ranks(F))
