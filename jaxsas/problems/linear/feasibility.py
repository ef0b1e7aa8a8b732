"""From rows to a `Region`: whether it is empty, the bounds that it implies, and points inside."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.linear import Region
from jaxsas.core.space import SIMPLEX
from jaxsas.problems.linear.rows import Box, Linear
from jaxsas.problems.variables.codec import Variables

if TYPE_CHECKING:  # SciPy is slow to import
    from scipy.sparse import csr_array

NARROWING_PASSES = 5
RIDGE = 0.01
MOST_NODES = 20_000  # of the search for a point with whole values
ROWS_SHOWN = 8


def region_of(parts: list[Linear], box: Box, variables: Variables | None) -> Region:
    """The region in float64, or an error that names the rows which leave it empty."""
    rows = _joined(parts)
    rows = _joined([rows, *_sums_of_shares(rows, variables)])
    box = box._replace(unit=np.where(rows.matrix.any(axis=0), box.unit, 0))
    narrow = _narrowed(rows, box)
    point, blamed = _least_violating(rows, narrow)
    if (rows.excess(point) > rows.slack + 1e-9 * _norms(rows, narrow)).any():
        wide = _least_violating(rows, box)[1]  # the narrowing hides the rows that caused it
        raise _refusal("no point within the bounds meets", rows, wide if wide.any() else blamed)
    # Rows that repeat each other may disagree by a rounding.
    sums = rows.matrix @ point
    rows = rows._replace(low=np.minimum(rows.low, sums), high=np.maximum(rows.high, sums))
    anchor = centre = _centre(rows, narrow, point)
    if discrete := box.unit.any():
        point = _whole_point(rows, narrow)
        lower, upper = (np.where(box.unit > 0, point, end) for end in narrow[:2])
        anchor = _centre(rows, Box(lower, upper, box.unit), point)
    scale = 2.0 ** -np.round(np.log2(_norms(rows, narrow)))  # a power of two adds no rounding
    others = rows.low * scale, rows.high * scale, *narrow[:2], centre, anchor
    matrices = rows.matrix * scale[:, None], _decoupling(rows, narrow)
    arrays: list[Any] = [*matrices, *(vector[None] for vector in others)]
    return Region._make([*arrays, box.unit[None] if discrete else None])


def _joined(parts: list[Linear]) -> Linear:
    return Linear(*map(np.concatenate, zip(*parts, strict=True)))


def _sums_of_shares(rows: Linear, variables: Variables | None) -> list[Linear]:
    """A row for each `Simplex` that the rows involve, which keeps its sum at 1."""
    sums, one = [], np.ones(1)
    for leaf in variables.leaves if variables else ():
        if leaf.kind.block == SIMPLEX and rows.matrix[:, leaf.columns].any():
            row = np.zeros_like(rows.matrix[:1])
            row[:, leaf.columns] = 1
            sums.append(Linear(row, one, one, 0 * one, np.array([f"the sum of {leaf.name!r}"])))
    return sums


def _narrowed(rows: Linear, box: Box) -> Box:
    """The box, narrowed to the bounds that the rows imply, so that steps suit the region's size."""
    (lower, upper, unit), (row, column) = box, np.nonzero(rows.matrix)
    a, grid = rows.matrix[row, column], np.where(unit > 0, unit, 1)
    for _ in range(NARROWING_PASSES):
        least, most = np.sort([a * lower[column], a * upper[column]], axis=0)
        others = [np.bincount(row, terms, len(rows.low))[row] - terms for terms in (most, least)]
        ends = np.sort([(rows.low[row] - others[0]) / a, (rows.high[row] - others[1]) / a], axis=0)
        low, high = lower.copy(), upper.copy()
        np.maximum.at(low, column, ends[0])
        np.minimum.at(high, column, ends[1])
        low = np.where(unit > 0, lower + np.ceil((low - lower) / grid - 1e-6) * unit, low)
        high = np.where(unit > 0, upper - np.ceil((upper - high) / grid - 1e-6) * unit, high)
        lower, upper = np.where(low <= high, low, lower), np.where(low <= high, high, upper)
    return Box(lower, upper, unit)


def _norms(rows: Linear, box: Box) -> NDArray:
    norms = np.linalg.norm(rows.matrix * (box.upper - box.lower), axis=1)
    return np.where(norms > 0, norms, 1)


def _decoupling(rows: Linear, box: Box) -> NDArray:
    """The inverse of the rows' correlations, [row, row].

    A ridge keeps it regular where rows repeat each other. An inequality's movable target adds 1.
    """
    A = rows.matrix * (box.upper - box.lower) / _norms(rows, box)[:, None]
    ridge = np.where(rows.low < rows.high, 1, RIDGE)
    return np.linalg.inv(A @ A.T + np.diag(ridge)) * np.sqrt(np.outer(1 + ridge, 1 + ridge))


def _sides(rows: Linear, box: Box) -> tuple["csr_array", NDArray, NDArray]:
    """The rows as G @ u <= h for shares u of the box, and the row from which each side comes."""
    from scipy import sparse

    norms, offset = _norms(rows, box), rows.matrix @ box.lower
    A = sparse.csr_array(rows.matrix * (box.upper - box.lower) / norms[:, None])
    h = np.concatenate([rows.high - offset, offset - rows.low]) / np.tile(norms, 2)
    finite = np.flatnonzero(np.isfinite(h))
    return sparse.vstack([A, -A], "csr")[finite], h[finite], finite % len(norms)


def _deepest(
    G: "csr_array", h: NDArray, counted: NDArray, box: Box, most: float
) -> tuple[NDArray, NDArray] | tuple[None, None]:
    """The point with the most room on the `counted` sides of G @ u <= h, and each side's price.

    The room is at most `most`. Both are None if the solver finds no point.
    """
    from scipy import optimize, sparse

    found = optimize.linprog(
        np.append(np.zeros(G.shape[1]), -1),
        sparse.hstack([G, counted[:, None].astype(float)]),
        h,
        bounds=[*[(0, 1)] * G.shape[1], (None, most)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if found.x is None:
        return None, None
    point = box.lower + found.x[:-1] * (box.upper - box.lower)
    return np.clip(point, box.lower, box.upper), found.ineqlin.marginals


def _least_violating(rows: Linear, box: Box) -> tuple[NDArray, NDArray]:
    """The point whose worst violation is least, and a mask of the rows that conflict there."""
    G, h, source = _sides(rows, box)
    point, prices = _deepest(G, h, np.ones(len(h)), box, 0)
    if point is None or prices is None:
        raise _refusal("SciPy's linprog failed on", rows, np.ones(len(rows.low), bool))
    return point, np.isin(np.arange(len(rows.low)), source[np.abs(prices) > 1e-9])


def _centre(rows: Linear, box: Box, otherwise: NDArray) -> NDArray:
    """The point that is farthest from the bounds and from the limits of the inequalities."""
    from scipy import sparse

    G, h, source = _sides(rows, box)
    roomy = rows.high - rows.low > 1e-6 * _norms(rows, box)
    roomy &= (rows.matrix * (box.upper - box.lower)).any(axis=1)
    each, ones = sparse.identity(G.shape[1]), np.ones(G.shape[1])
    G, h = sparse.vstack([G, each, -each]), np.concatenate([h, ones, 0 * ones])
    point, _ = _deepest(G, h, np.concatenate([roomy[source], ones, ones]), box, 1)
    return otherwise if point is None else point


def _whole_point(rows: Linear, box: Box) -> NDArray:
    from scipy import optimize

    discrete, width = box.unit > 0, box.upper - box.lower
    unit = np.where(discrete, box.unit, np.where(width > 0, width, 1))
    A, offset = rows.matrix * unit, rows.matrix @ box.lower
    size = np.where(A.any(axis=1), np.abs(A).max(axis=1), 1)
    limits = ((end - offset) / size for end in (rows.low, rows.high))
    found = optimize.milp(
        np.zeros(len(unit)),
        constraints=optimize.LinearConstraint(A / size[:, None], *limits),
        integrality=discrete,
        bounds=optimize.Bounds(0, np.round(width / unit)),
        options={"node_limit": MOST_NODES},
    )
    if found.x is None:
        words = "no point with whole values " + ("meets" if found.status == 2 else "was found for")
        raise _refusal(words, rows, np.count_nonzero(rows.matrix[:, discrete], axis=1) > 0)
    point = box.lower + np.where(discrete, np.round(found.x), found.x) * unit
    return np.clip(point, box.lower, box.upper)


def _refusal(words: str, rows: Linear, blamed: NDArray) -> ValueError:
    names = rows.names[blamed].tolist()
    more = f" and {len(names) - ROWS_SHOWN} more" * (len(names) > ROWS_SHOWN)
    listing = ", ".join(names[:ROWS_SHOWN]) + more + " together" * (len(names) > 1)
    return ValueError(f"{words} {listing}; check their limits and the bounds")
