"""A problem's region: that of `linear`, and of the equalities that turn out to be linear.

The equalities of a JAX problem are probed, so that the linear ones can be met by construction.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core.linear import Region
from jaxsas.core.space import NUMBERS, SIMPLEX, Block, Kinds, Space
from jaxsas.core.traces import Trace
from jaxsas.problems.functions import Functions
from jaxsas.problems.linear.feasibility import region_of
from jaxsas.problems.linear.rows import SINGLE_ERROR, Box, Linear, summable
from jaxsas.problems.variables.codec import Variables

PROBES = 64  # points in each call
MOST_COEFFICIENTS = 2**20  # a larger dense matrix would cost more than it saves
ROUNDING_TOLERANCE = 1e-4  # so much of a problem's tolerance is taken to allow for rounding


class LinearRegion:
    """Finds the region, and finds it again whenever the equalities trace differently.

    `probed` holds the functions and the float64 data of a JAX problem that has equalities.
    The attribute `equalities` has the coefficients of those that are linear.
    """

    def __init__(
        self,
        declared: Linear | None,
        box: Box,
        variables: Variables | None,
        probed: tuple[Functions, PyTree] | None,
        tolerance: float,
    ) -> None:
        self._declared, self._box, self._variables = declared, box, variables
        self._probed, self._tolerance = probed, tolerance
        self._digest: str | None = None
        self._use(None)

    def added_to(self, space: Space) -> Space:
        """The space with the region in its precision, or as it is if there are no rows."""
        self._follow_equalities()
        if self.region is None:
            return space
        dtype, n_var = space.lower.dtype, space.lower.shape[1]
        with np.errstate(over="ignore"):  # a limit that is too large is as good as none
            region = Region._make(None if a is None else a.astype(dtype) for a in self.region)
        inside: dict[str, Any] = {
            name: np.clip(getattr(region, name), space.lower, space.upper)
            for name in ("lower", "upper", "centre", "anchor")
        }
        kinds = space.kinds or Kinds((Block(NUMBERS, 0, n_var),))
        return space._replace(kinds=dataclasses.replace(kinds, region=region._replace(**inside)))

    def _follow_equalities(self) -> None:
        """Find the region again if the equalities have changed, as through a global they read."""
        if self._probed is None:
            return
        functions, data = self._probed
        trace = traced_equalities(functions, data, len(self._box.lower))
        if (digest := trace.digest if trace else None) != self._digest:
            arguments = data, functions, self._box, self._tolerance
            self._use(linear_rows(trace, *arguments) if trace else None)
            self._digest = digest

    def _use(self, found: Linear | None) -> None:
        parts = [rows for rows in (self._declared, found) if rows is not None]
        self.region = region_of(parts, self._box, self._variables) if parts else None
        self.equalities = np.zeros((0, len(self._box.lower))) if found is None else found.matrix


def traced_equalities(functions: Functions, data: PyTree, n_var: int) -> Trace | None:
    """A trace of the equalities in float64, or None if probing them is not cheap and harmless."""
    if functions.equalities is not None:
        blank = np.zeros((PROBES, 2) if functions.vectorized else 2)
        functions = dataclasses.replace(functions, fn=lambda *_: blank)
    with jax.enable_x64(True):
        try:
            trace = Trace(
                lambda *arguments: functions.traced(*arguments).H, np.zeros((PROBES, n_var)), data
            )
        except TypeError:  # it works in float32 only
            return None
    return None if trace.callbacks or trace.output.shape[1] * n_var > MOST_COEFFICIENTS else trace


def linear_rows(
    trace: Trace, data: PyTree, functions: Functions, box: Box, tolerance: float
) -> Linear | None:
    """The equalities that a plane through one corner and its neighbours predicts at all probes.

    They are still evaluated in the run, so a mistake here cannot make a point count as feasible.
    """
    n_var, leaves = len(box.lower), functions.variables.leaves if functions.variables else []
    simplices = [leaf.columns for leaf in leaves if leaf.kind.block == SIMPLEX]
    values, width = _evaluator(trace, data), box.upper - box.lower
    corner = box.lower.copy()
    corner[[simplex.start for simplex in simplices]] = 1

    def neighbours(columns: NDArray) -> NDArray:
        X = np.where(columns[:, None] == np.arange(n_var), box.upper, corner)
        for simplex in simplices:
            X[(simplex.start < columns) & (columns < simplex.stop), simplex.start] = 0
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
    return Linear(*(a[rows] for a in (A, right - band, right + band, tolerance - band, names)))


def _evaluator(trace: Trace, data: PyTree) -> Callable[[NDArray], NDArray]:
    """The trace as a function of NumPy points. Compiling drops whatever else it computes."""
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
    for simplex in simplices:
        X[~X[:, simplex].any(axis=1), simplex] = 1
        X[:, simplex] /= X[:, simplex].sum(axis=1, keepdims=True)
    return X
