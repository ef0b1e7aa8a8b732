"""Quality indicators, computed on the host in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas.core import checks
from jaxsas.core.labels import by_name, text_labels

INDICATORS = ("igd", "igd_plus", "hypervolume")
MAX_HYPERVOLUME_OBJECTIVES = 31  # the most that moocore takes
ALL_PAIRS_UP_TO = 10**7
POINTS_PER_BOX, TARGETS_IN_CACHE = 64, 1024


def igd(F: ArrayLike, reference: ArrayLike) -> Any:
    """Inverted generational distance: the mean distance from a reference point to `F`.

    `F` is [point, objective]. Leading axes, such as seeds, give an array of values.

    >>> igd([[0, 1]], reference=[[0, 0], [0, 4]])
    2.0
    """
    from scipy.spatial import KDTree  # slow to import

    reference = checks.matrix("reference", by_name("reference", reference, text_labels(F)))
    return _per_set(lambda f: KDTree(f).query(reference)[0].mean(), F, reference.shape[1], np.inf)


def igd_plus(F: ArrayLike, reference: ArrayLike, *, maximize: ArrayLike | None = None) -> Any:
    """IGD that counts only the objectives in which a point is worse (Ishibuchi et al., 2015).

    >>> igd_plus([[0, 1]], reference=[[0, 0], [0, 4]])
    0.5
    """
    reference = checks.matrix("reference", by_name("reference", reference, text_labels(F)))
    signs = _signs(maximize, reference.shape[1])
    return _per_set(lambda f: _igd_plus(f * signs, reference * signs), F, len(signs), np.inf)


def hypervolume(
    F: ArrayLike, reference_point: ArrayLike, *, maximize: ArrayLike | None = None
) -> Any:
    """The exact volume that `F` dominates, up to the reference point.

    The cost grows exponentially with the objectives; beyond about eight, prefer `igd_plus`.
    More than 31 are refused.

    >>> hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5])
    9.25
    """
    reference_point = by_name("reference_point", reference_point, text_labels(F))
    point = checks.finite("reference_point", checks.array("reference_point", reference_point))
    if point.ndim != 1 or not len(point):
        raise ValueError(f"reference_point must have one value per objective, got {point.shape}")
    check_objectives("hypervolume", len(point))
    signs = _signs(maximize, len(point))
    return _per_set(lambda f: moocore.hypervolume(f * signs, ref=point * signs), F, len(point), 0.0)


def check_objectives(indicator: str, n_obj: int) -> None:
    if indicator == "hypervolume" and n_obj > MAX_HYPERVOLUME_OBJECTIVES:
        raise ValueError(
            f"hypervolume takes at most {MAX_HYPERVOLUME_OBJECTIVES} objectives, got {n_obj}; "
            "use igd_plus"
        )


def measure(
    indicator: str, F: NDArray, reference: ArrayLike, maximize: ArrayLike, normalize: bool = False
) -> float:
    """One of INDICATORS by name. For hypervolume the reference is a point."""
    if checks.choice("indicator", indicator, INDICATORS) == "hypervolume":
        if normalize:
            raise ValueError("normalize needs a reference set, so it does not apply to hypervolume")
        return hypervolume(F, reference, maximize=maximize)
    if normalize:
        reference = checks.matrix("reference", reference, F.shape[-1])
        span = np.ptp(reference, axis=0)
        F, reference = (points / np.where(span > 0, span, 1) for points in (F, reference))
    return igd(F, reference) if indicator == "igd" else igd_plus(F, reference, maximize=maximize)


def _igd_plus(F: NDArray, reference: NDArray) -> float:
    """Large sets are halved into boxes, as in a k-d tree, and most boxes are never opened.

    No point in a box is nearer to a reference point than the box's best corner is.
    """
    if len(F) * len(reference) <= ALL_PAIRS_UP_TO:
        return moocore.igd_plus(F, reference)
    targets, least = reference.T.copy(), np.full(len(reference), np.inf)

    def search(box: _Box, among: NDArray, every_chance: bool) -> None:
        if not len(among):
            return
        if not box.halves:
            for start in range(0, len(among), TARGETS_IN_CACHE):
                some = among[start : start + TARGETS_IN_CACHE]
                least[some] = np.minimum(least[some], _excess(box.points, targets[:, some]).min(0))
            return
        corners = np.stack([half.corner for half in box.halves], axis=1)
        bounds = _excess(corners, targets[:, among])
        for number, half in enumerate(box.halves):
            hopeful = bounds[number] < least[among] if every_chance else bounds.argmin(0) == number
            search(half, among[hopeful], every_chance)

    root = _boxed(F.T)
    for every_chance in (False, True):  # the likeliest box first, which rules out most others
        search(root, np.arange(len(reference)), every_chance)
    return np.sqrt(least).mean()


class _Box(NamedTuple):
    points: NDArray  # [objective, point]
    corner: NDArray
    halves: tuple["_Box", ...]


def _boxed(points: NDArray) -> _Box:
    halves: list[NDArray] = []
    if points.shape[1] > POINTS_PER_BOX:
        order = np.argsort(points[points.var(axis=1).argmax()])
        halves = np.array_split(points[:, order], 2, axis=1)
    return _Box(points[:, :0] if halves else points.copy(), points.min(1), (*map(_boxed, halves),))


def _excess(points: NDArray, targets: NDArray) -> NDArray:
    """[point, target]: the squared distance in the objectives where the point is worse."""
    total = np.zeros((points.shape[1], targets.shape[1]))
    for point, target in zip(points, targets, strict=True):
        worse = point[:, None] - target
        total += np.square(np.maximum(worse, 0, out=worse), out=worse)
    return total


def _signs(maximize: ArrayLike | None, n_obj: int) -> NDArray:
    if maximize is None:
        return np.ones(n_obj)
    if np.shape(maximize) != (n_obj,):
        raise ValueError(f"maximize must have one entry per objective ({n_obj}), got {maximize!r}")
    return np.where(maximize, -1.0, 1.0)


def _per_set(function: Callable[[NDArray], float], F: ArrayLike, n_obj: int, empty: float) -> Any:
    points = checks.array("F", F)
    if points.ndim == 1 and len(points) in (0, n_obj):
        points = points.reshape(-1, n_obj)
    if points.ndim < 2 or points.shape[-1] != n_obj:
        raise ValueError(
            f"F must have shape (points, {n_obj}) like the reference, got {points.shape}"
        )
    checks.finite("F", points)
    values = np.full(points.shape[:-2], empty)
    if points.shape[-2]:
        for at in np.ndindex(values.shape):
            values[at] = function(points[at])
    return values if values.ndim else float(values)
