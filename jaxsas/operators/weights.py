"""Weight vectors on the unit simplex, for any population size."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks

AXIS_LEAD = 5
INNER_SHARE = 0.1  # the least share of the vectors that an inner layer holds
RELAXED_UP_TO = 2000
RELAXATION_STEPS = 120


def weight_vectors(pop_size: int, n_obj: int, *, lattice: bool = False) -> NDArray[np.float64]:
    """`pop_size` well-spread vectors [vector, objective] that sum to one and include the axes.

    The simplex lattice (Das and Dennis, 1998) is used where the size fits one. A lattice too
    coarse to have interior points makes room for a second, half-size layer (Deb and Jain, 2014).
    Otherwise the next lattice is thinned, and its points repel one another until even. Above
    2,000 vectors some of its slices are made coarser instead, and with many objectives at least
    half of the vectors form an inner layer.

    Args:
        lattice: Give the plain lattice even if it has no interior. The size must fit one.

    >>> weight_vectors(3, 2).tolist()
    [[0.0, 1.0], [0.5, 0.5], [1.0, 0.0]]
    """
    n_obj = checks.whole("n_obj", n_obj, 2, checks.MAX_OBJECTIVES)
    size = checks.whole("pop_size", pop_size, 1, checks.MAX_POPULATION)
    return _plain(size, n_obj) if checks.flag("lattice", lattice) else _spread(size, n_obj).copy()


def nested_weights(size: int, subset: int, n_obj: int) -> NDArray[np.float64]:
    """`size` well-spread vectors that include `weight_vectors(subset, n_obj)`.

    Each of those takes the place of the nearest vector that no nearer one has taken.
    """
    vectors = weight_vectors(size, n_obj)
    if subset == size:
        return vectors
    from scipy.spatial import KDTree  # slow to import

    waiting, free = weight_vectors(subset, n_obj), np.arange(size)
    while len(waiting):
        distance, nearest = KDTree(vectors[free]).query(waiting)
        order = np.argsort(distance, kind="stable")
        taken, first = np.unique(nearest[order], return_index=True)
        vectors[free[taken]] = waiting[order[first]]
        waiting, free = np.delete(waiting, order[first], axis=0), np.delete(free, taken)
    return vectors


def reaches_every_axis(weights: NDArray) -> bool:
    """Whether each objective leads some vector by far, so that the ends of a front are sought."""
    second = np.sort(weights, axis=1)[:, -2:-1]
    return bool((weights >= AXIS_LEAD * second).any(axis=0).all())


def lattice(divisions: int, n_obj: int) -> NDArray[np.float64]:
    """All vectors of multiples of 1 / divisions that sum to one."""
    slots = divisions + n_obj - 1
    bars = np.array(list(itertools.combinations(range(slots), n_obj - 1)))
    return (np.diff(bars, axis=1, prepend=-1, append=slots) - 1) / divisions


def lattice_size(divisions: int, n_obj: int) -> int:
    return math.comb(divisions + n_obj - 1, n_obj - 1)


def divisions_for(size: int, n_obj: int) -> int:
    """Of the coarsest lattice with at least `size` points."""
    return next(h for h in itertools.count(1) if lattice_size(h, n_obj) >= size)


def _plain(size: int, n_obj: int) -> NDArray[np.float64]:
    divisions = divisions_for(size, n_obj)
    if (fitting := lattice_size(divisions, n_obj)) != size:
        raise ValueError(
            f"pop_size must fit a lattice of {n_obj} objectives, as {fitting} does, got {size}"
        )
    return lattice(divisions, n_obj)


@functools.lru_cache(maxsize=32)
def _spread(size: int, n_obj: int) -> NDArray[np.float64]:
    divisions = divisions_for(size, n_obj)
    if size > RELAXED_UP_TO:
        return _two_layers(size, n_obj) if divisions < 2 * n_obj else _in_slices(size, n_obj)
    if divisions == 1 or (divisions >= n_obj and lattice_size(divisions, n_obj) == size):
        return lattice(divisions, n_obj)[:size]
    if divisions <= n_obj:
        outer = _lattice_within(size - math.ceil(INNER_SHARE * size), n_obj)
        missing = size - len(outer)
        inner = _thin(lattice(divisions_for(missing, n_obj), n_obj), missing)
        return np.concatenate([outer, inner / 2 + 1 / (2 * n_obj)])
    return _relax(_thin(lattice(divisions, n_obj), size))


def _in_slices(size: int, n_obj: int) -> NDArray:
    """The next lattice, with its largest slices one division coarser, which leaves no holes.

    A slice holds the vectors with the same first weight, and is a lattice of the other weights.
    """
    divisions = divisions_for(size, n_obj)
    surplus = lattice_size(divisions, n_obj) - size
    if not surplus or divisions == 1:
        return lattice(divisions, n_obj)[:size]
    slices = []
    for rest in range(divisions, 0, -1):
        full = lattice_size(rest, n_obj - 1)
        spared = min(surplus, full - lattice_size(rest - 1, n_obj - 1))
        surplus -= spared
        others = _in_slices(full - spared, n_obj - 1) * rest / divisions
        slices.append(np.insert(others, 0, 1 - rest / divisions, axis=1))
    return np.concatenate([*slices, np.eye(1, n_obj)])


def _two_layers(size: int, n_obj: int) -> NDArray:
    """The boundary of a lattice of up to half the size, around a lattice of the rest.

    The inner one keeps half a division from the boundary, but shrinks by no more than half.
    """
    outer = _lattice_within(size // 2, n_obj)
    outer = outer[outer.min(axis=1) == 0]
    divisions = divisions_for(size - len(outer), n_obj)
    inner = _thin(lattice(divisions, n_obj), size - len(outer))
    scale = max(0.5, divisions / (divisions + n_obj / 2))
    return np.concatenate([outer, scale * inner + (1 - scale) / n_obj])


def _lattice_within(size: int, n_obj: int) -> NDArray:
    """The finest lattice of at most `size` points, or else the axes."""
    return lattice(max(1, divisions_for(size + 1, n_obj) - 1), n_obj)


def _thin(points: NDArray, size: int) -> NDArray:
    """Keep the axes, and of the rest a subset spaced by the golden ratio."""
    priority = np.where(points.max(axis=1) == 1, -1, np.arange(len(points)) * 0.6180339887 % 1)
    return points[np.sort(np.argsort(priority, kind="stable")[:size])]


def _relax(points: NDArray) -> NDArray:
    from scipy.spatial import KDTree  # slow to import, and most sizes fit a lattice

    free = (points.max(axis=1) < 1)[:, None]
    neighbors = min(len(points) - 1, 4 * points.shape[1])
    for step in np.linspace(0.2, 0.01, RELAXATION_STEPS):
        distance, index = KDTree(points).query(points, list(range(2, neighbors + 2)))
        spacing = distance[:, 0].mean()
        closeness = spacing / np.maximum(distance, spacing / 100)
        push = ((points[:, None] - points[index]) / spacing * closeness[:, :, None] ** 7).sum(
            axis=1
        )
        push /= np.maximum(np.linalg.norm(push, axis=1, keepdims=True), 1)
        points = np.where(free, _onto_simplex(points + step * spacing * push), points)
    return points


def _onto_simplex(points: NDArray) -> NDArray:
    """Euclidean projection: lower every component alike, and clip at zero."""
    sums = np.cumsum(-np.sort(-points, axis=1), axis=1)
    shift = ((sums - 1) / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.maximum(points - shift, 0)
