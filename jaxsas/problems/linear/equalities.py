"""Finding which equalities of a JAX problem are linear, so that they can be met by construction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core.space import SIMPLEX
from jaxsas.core.traces import Trace
from jaxsas.problems.functions import Functions
from jaxsas.problems.linear.rows import SINGLE_ERROR, Box, Linear, summable

PROBES = 64  # points in each call
MOST_COEFFICIENTS = 2**20  # a larger dense matrix would cost more than it saves
ROUNDING_TOLERANCE = 1e-4  # so much of a problem's tolerance is taken to allow for rounding


def traced_equalities(functions: Functions, data: Any, n_var: int) -> Trace | None:
    """The equalities alone, in float64. None if they cannot be probed cheaply and harmlessly."""
    if functions.equalities is not None:
        blank = np.zeros((PROBES, 2) if functions.vectorized else 2)
        functions = dataclasses.replace(functions, fn=lambda *_: blank)
    with jax.enable_x64(True):
        try:
            trace = Trace(lambda *own: functions.traced(*own).H, np.zeros((PROBES, n_var)), data)
        except TypeError:  # it works in float32 only
            return None
    return None if trace.callbacks or trace.output.shape[1] * n_var > MOST_COEFFICIENTS else trace


def linear_rows(
    trace: Trace, data: Any, functions: Functions, box: Box, tolerance: float
) -> Linear | None:
    """The equalities that a plane through one corner and its neighbours predicts at all probes.

    They are still evaluated in the run, so a mistake here cannot make a point count as feasible.
    """
    n_var, leaves = len(box.lower), functions.variables.leaves if functions.variables else []
    simplices = [leaf.columns for leaf in leaves if leaf.kind.block == SIMPLEX]
    values, width = _evaluator(trace, data), box.upper - box.lower
    corner = box.lower.copy()
    corner[[own.start for own in simplices]] = 1

    def neighbours(columns: NDArray) -> NDArray:
        X = np.where(columns[:, None] == np.arange(n_var), box.upper, corner)
        for own in simplices:
            X[(own.start < columns) & (columns < own.stop), own.start] = 0
        return X

    moving = np.flatnonzero(summable(functions.variables, n_var) & (width > 0))
    probes = _probes(box, simplices)
    with np.errstate(all="ignore"):
        found, at_corner = values(probes), values(corner[None])[0]
        A = np.zeros((len(at_corner), n_var))
        for start in range(0, len(moving), PROBES):
            columns = moving[start : start + PROBES]
            A[:, columns] = (values(neighbours(columns)) - at_corner).T / width[columns]
        size = np.abs(A) @ np.maximum(np.abs(box.lower), np.abs(box.upper)) + np.abs(at_corner)
        A[np.abs(A) * width < 1e-14 * size[:, None]] = 0  # what rounding left of a zero
        right = A @ corner - at_corner
        linear = (np.abs(probes @ A.T - right - found) <= 1e-11 * size).all(axis=0)
    rows = np.flatnonzero(linear & np.isfinite(size) & A.any(axis=1))
    if not len(rows):
        return None
    band = np.maximum(tolerance - np.maximum(4 * SINGLE_ERROR * size, ROUNDING_TOLERANCE), 0)
    names = np.array([f"equalities[{i}]" for i in range(len(A))])
    return Linear(*(own[rows] for own in (A, right - band, right + band, tolerance - band, names)))


def _evaluator(trace: Trace, data: Any) -> Callable[[NDArray], NDArray]:
    """Compiled, so that whatever else the function computes is left out."""
    leaves, compiled = jax.tree.leaves(data), jax.jit(trace.on_leaves)

    def values(X: NDArray) -> NDArray:
        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(compiled(np.resize(X, (PROBES, X.shape[1])), *leaves)[0])[: len(X)]

    return values


def _probes(box: Box, simplices: list[slice]) -> NDArray:
    """Points inside, and corners from the lowest to the highest, where a kink would show."""
    shares = np.random.default_rng(0).random((PROBES, len(box.lower)))
    shares[::2] = shares[::2] < np.linspace(0, 1, PROBES // 2)[:, None]
    offsets, grid = shares * (box.upper - box.lower), np.where(box.unit > 0, box.unit, 1)
    X = box.lower + np.where(box.unit > 0, np.round(offsets / grid) * grid, offsets)
    for own in simplices:
        X[~X[:, own].any(axis=1), own] = 1
        X[:, own] /= X[:, own].sum(axis=1, keepdims=True)
    return X
