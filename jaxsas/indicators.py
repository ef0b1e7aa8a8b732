"""Quality indicators, computed on the host in float64."""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas import checks
from jaxsas.labels import by_name, text_labels

INDICATORS = ("igd", "igd_plus", "hypervolume")
MAX_HYPERVOLUME_OBJECTIVES = 31  # the most that moocore takes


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
    return _per_set(lambda f: moocore.igd_plus(f * signs, reference * signs), F, len(signs), np.inf)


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
