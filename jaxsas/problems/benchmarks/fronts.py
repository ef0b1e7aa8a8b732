"""Reference sets: even samples of simple shapes, and the fronts that constraints cut from them.

Everything here is NumPy on the host, so that asking for a front compiles nothing.
"""

import math
from collections.abc import Callable, Sequence

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas.core.shapes import AnyArray
from jaxsas.operators.weights import divisions_for, lattice

CURVE_POINTS, SURFACE_POINTS, MAX_POINTS = 1000, 10_000, 1_000_000
DISTANCE_STEP = 0.002
HALVINGS = 40
CANDIDATES = 16  # for each point that thinning keeps
ROUNDING = 1e-12

# Lists of objectives and of constraints. The formulas that return them take their array library,
# `xp`, as an argument: jax.numpy in a run, and NumPy for a front.
Formulas = tuple[Sequence[AnyArray | float], Sequence[AnyArray | float]]
Surface = Callable[[NDArray, NDArray], Formulas]  # of positions and distances


def usual_size(n_obj: int) -> int:
    return CURVE_POINTS if n_obj == 2 else SURFACE_POINTS


def simplex_sample(n_obj: int, size: int | None = None) -> NDArray:
    """At least `size` even points on the simplex: a lattice where that has interior points."""
    size = size or usual_size(n_obj)
    divisions = divisions_for(size, n_obj)
    if divisions >= 2 * n_obj:
        return lattice(divisions, n_obj)
    spacings = -np.log1p(-_sobol(n_obj, size)[1:])
    return np.concatenate([np.eye(n_obj), spacings / spacings.sum(axis=1, keepdims=True)])


def sphere_sample(n_obj: int, size: int | None = None) -> NDArray:
    points = simplex_sample(n_obj, size)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def cube_sample(dimensions: int, size: int | None = None) -> NDArray:
    """At least `size` points of the unit cube: a grid in up to four dimensions.

    They include the corners that are ones and then zeros, or the reverse. Objectives that are
    products or sums over the position variables have their extremes there.
    """
    if dimensions > 4:
        steps = np.tri(dimensions)
        return np.concatenate([_sobol(dimensions, size or SURFACE_POINTS), steps, 1 - steps[:-1]])
    root = (size or usual_size(dimensions + 1)) ** (1 / dimensions)
    axes = np.meshgrid(*[np.linspace(0, 1, math.ceil(root - 1e-9))] * dimensions, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimensions)


def candidates(n_obj: int, size: int) -> tuple[NDArray, NDArray]:
    """Points of the simplex for `thinned` to choose from, each with a spare share in [0, 1].

    The axes come first, with a share of 1. The rest lie ever nearer to the faces and edges, which
    hold nearly all the extent of a strongly convex front.
    """
    cube = _sobol(n_obj + 2, min(CANDIDATES * size, 2 * MAX_POINTS))[1:]
    weights = (-np.log1p(-cube[:, 2:])) ** (n_obj ** cube[:, 1:2])
    points = np.concatenate([np.eye(n_obj), weights / weights.sum(axis=1, keepdims=True)])
    return points, np.concatenate([np.ones(n_obj), cube[:, 0]])


def thinned(points: NDArray, size: int) -> NDArray:
    """The first point in each cell of a grid on the unit cube that leaves about `size` of them."""
    codes = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64)

    def firsts(cells: float) -> NDArray:
        return np.unique((points * cells).astype(np.uint64) @ codes, return_index=True)[1]

    few, many = 1.0, 2.0 * size
    while many > 1.005 * few:
        middle = math.sqrt(few * many)
        few, many = (middle, many) if len(firsts(middle)) < size else (few, middle)
    return points[np.sort(firsts(many))]


def _sobol(dimensions: int, size: int) -> NDArray:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(size)))[:size]


def record_lows(height: Callable[[NDArray], NDArray], extent: float, shares: NDArray) -> NDArray:
    """Maps shares in [0, 1] onto the places in [0, extent] where `height` is at a new low."""
    steps = np.linspace(0, extent, 1_000_000)
    heights = height(steps)
    lows = steps[heights == np.minimum.accumulate(heights)]
    return lows[np.rint(shares * (len(lows) - 1)).astype(int)]


def curve_optima(
    surface: Surface, extent: float, distances: tuple[float, float], size: int | None
) -> tuple[NDArray, NDArray]:
    """The positions in [0, extent] and distances of a two-objective front, evenly spaced on it."""
    size = size or CURVE_POINTS
    # Positions crowd at both ends, where square roots make a front steep. Round numbers join
    # them, since isolated optima lie there.
    crowded = np.sin(np.linspace(0, np.pi / 2, 8 * max(size, CURVE_POINTS))) ** 2
    position = extent * np.union1d(crowded, np.arange(21) / 20)
    position, distance = optima(surface, position, distances)
    chosen = evenly(np.column_stack(surface(position, distance)[0]), size)
    return position[chosen], distance[chosen]


def optima(
    surface: Surface, position: NDArray, distances: tuple[float, float]
) -> tuple[NDArray, NDArray]:
    """The positions [..., point] that reach the constrained front, and their distances.

    `surface(position, distance)` must never improve an objective as the distance grows, so only
    the least feasible distance of each position matters. A scan finds the steps over which all
    broken constraints come to hold, and bisection finds where. That also catches a feasible
    wedge between two constraints which is thinner than a step.
    """

    def values(at: NDArray, distance: NDArray | float) -> NDArray:
        return np.array(surface(position[..., at], distance + np.zeros(len(at)))[1])

    waiting, steps = np.arange(position.shape[-1]), []
    before = values(waiting, distances[0]) > 0
    for distance in np.arange(*distances, DISTANCE_STEP):
        broken = values(waiting, distance) > 0
        mended = ~(before & broken).any(axis=0)
        steps.append((waiting[mended], np.full(mended.sum(), distance), before[:, mended]))
        waiting, before = waiting[broken.any(axis=0)], broken[:, broken.any(axis=0)]
        if not len(waiting):
            break
    at, high, watched = (np.concatenate(part, axis=-1) for part in zip(*steps, strict=True))
    low = np.maximum(high - DISTANCE_STEP, distances[0])
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        broken = (watched & (values(at, middle) > 0)).any(axis=0)
        low, high = np.where(broken, middle, low), np.where(broken, high, middle)
    feasible = values(at, high).max(axis=0) <= ROUNDING
    position, high = position[..., at[feasible]], high[feasible]
    kept = moocore.is_nondominated(np.column_stack(surface(position, high)[0]))
    return position[..., kept], high[kept]


def evenly(curve: NDArray, size: int) -> NDArray:
    """The indices of about `size` points at equal steps along a front of two objectives.

    A front that is nearly all gaps gets a point or a few on each piece instead, or else one
    short arc would outweigh all its isolated points.
    """
    order = np.argsort(curve[:, 0])
    steps = np.linalg.norm(np.diff(curve[order], axis=0), axis=1)
    span, along = steps.sum(), np.concatenate([[0], np.cumsum(steps)])
    gap = steps > span / 200
    length = steps[~gap].sum()
    spacing = length / size if length > span / 10 else span / 100
    chosen = []
    for piece in np.split(np.arange(len(order)), np.flatnonzero(gap) + 1):
        start, end = along[piece[[0, -1]]]
        count = round((end - start) / spacing)
        marks = np.linspace(start, end, count + 1) if count > 1 else [(start + end) / 2]
        chosen.append(np.searchsorted(along, marks))
    return order[np.unique(np.concatenate(chosen))]
