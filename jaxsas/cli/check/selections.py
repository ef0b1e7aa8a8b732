"""Selections on a device, compiled and batched as in a run, against those of plain NumPy."""

import functools
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas import operators
from jaxsas._backend.arrays import PyTree
from jaxsas.cli.check import grid, plain
from jaxsas.core.shapes import AnyArray
from jaxsas.operators.selection import ASSOCIATIONS
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.programs.compiler import Executable, Placement, compile_for

KINDS = ("near the front", "with copies", "scattered", "clumped")


class Shape(NamedTuple):
    size: int
    n_obj: int
    dtype: str
    kinds: tuple[str, ...]
    lengths: tuple[int, ...]  # values of L

    @property
    def on_grid(self) -> bool:
        return self.kinds == grid.KINDS


# The references work in float64, and among millions of angles float32 would order some differently.
# The small float32 cases have no such near tie, and the large ones lie on an exact grid.
SHAPES = (
    Shape(24, 3, "float32", KINDS, (2, 20, 48)),
    Shape(32_768, 3, "float32", grid.KINDS, (20,)),  # rows long enough for a GPU's own `top_k`
    Shape(100, 10, "float32", KINDS, (2, 20, 40)),
    Shape(8192, 10, "float32", grid.KINDS, (20,)),  # the least N at which a GPU skips pairs
    Shape(1100, 3, "float64", KINDS[:2], (20,)),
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


def verify(shape: Shape, hardware: Hardware) -> tuple[int, list[str]]:
    """How many selections of this shape were compared, and those that differed, in words."""
    draw, expect = (grid.sample, grid.expected) if shape.on_grid else (sample, _expected)
    samples = [draw(kind, shape.size, shape.n_obj) for kind in shape.kinds]
    compiled, found = compile_selections(shape, hardware), list[tuple[str, bool]]()
    stacked = [np.stack(arrays).astype(shape.dtype) for arrays in zip(*samples, strict=True)]
    for L in shape.lengths:
        outputs = jax.device_get(compiled(*stacked, np.int32(L)))
        for at, kind in enumerate(shape.kinds):
            for name, right in expect(*samples[at], L).items():
                made = jax.tree.map(itemgetter(at), outputs[name])
                equal = jax.tree.all(jax.tree.map(np.array_equal, made, right))
                found.append((f"{name} ({kind}, L = {L})", equal))
    return len(found), [name for name, equal in found if not equal]


def compile_selections(shape: Shape, hardware: Hardware) -> Executable:
    """Compile the selections for one sample of each kind, batched only on an accelerator."""
    select = grid.selections if shape.on_grid else _selections

    def of_each(F: Array, W: Array, L: Array) -> dict[str, PyTree]:
        together = None if hardware.kernels == "cpu" else len(F)
        return jax.lax.map(lambda pair: select(pair[0], pair[1], L), (F, W), batch_size=together)

    F, W = (
        jax.ShapeDtypeStruct((len(shape.kinds), rows, shape.n_obj), shape.dtype)
        for rows in (2 * shape.size, shape.size)
    )
    placement = Placement(hardware.local[0], np.dtype(shape.dtype), hardware.kernels, shape.size)
    return compile_for(of_each, (F, W, np.int32(0)), placement)


def _decomposition(F: AnyArray) -> str:
    return "tchebycheff" if F.shape[1] <= 3 else "pbi"


def _selections(F: Array, W: Array, L: Array) -> dict[str, PyTree]:
    select = functools.partial(operators.sas_select, decomposition=_decomposition(F))
    ideal = np.zeros(F.shape[1], F.dtype)
    return {f"SAS, {way}": select(F, W, ideal, L, association=way) for way in ASSOCIATIONS} | {
        "nearest direction": operators.associate(F, W),
        "nondominated sorting": operators.pareto_ranks(F),
    }


def _expected(F: NDArray, W: NDArray, L: int) -> dict[str, PyTree]:
    expected: dict[str, PyTree] = {}
    for way in ASSOCIATIONS:
        chosen, alpha, _ = plain.sas(F, W, np.zeros(F.shape[1]), L, way, _decomposition(F))
        expected[f"SAS, {way}"] = np.array(chosen), alpha
    return expected | {
        "nearest direction": plain.angles(F, W).argmin(axis=1),
        "nondominated sorting": plain.pareto_ranks(F),
    }
