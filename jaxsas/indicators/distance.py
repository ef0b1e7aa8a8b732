"""IGD and IGD+: how far a reference set is from a set of points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsas.core import checks
from jaxsas.core.labels import by_name, text_labels
from jaxsas.indicators.sets import fold_points, is_traced, per_set, per_traced_set, signs_of

ALL_PAIRS_UP_TO = 10**7
POINTS_PER_BOX, TARGETS_IN_CACHE = 64, 1024


def igd(F: ArrayLike, reference: ArrayLike) -> Any:
    """Inverted generational distance: the mean distance from a reference point to `F`.

    `F` is [point, objective]. Leading axes, such as seeds, give an array of values.
    Under `jit` or `vmap`, rows of `F` that are not finite are left out.

    >>> igd([[0, 1]], reference=[[0, 0], [0, 4]])
    2.0
    """
    targets = _checked_reference(F, reference)
    n_obj = targets.shape[1]
    if is_traced(F, targets):
        return per_traced_set(lambda f: _traced_igd(f, targets, -np.inf), F, np.ones(n_obj))
    from scipy.spatial import KDTree  # slow to import

    return per_set(lambda f: KDTree(f).query(targets)[0].mean(), F, np.ones(n_obj), np.inf)


def igd_plus(F: ArrayLike, reference: ArrayLike, *, maximize: ArrayLike | None = None) -> Any:
    """IGD that counts only the objectives in which a point is worse (Ishibuchi et al., 2015).

    >>> igd_plus([[0, 1]], reference=[[0, 0], [0, 4]])
    0.5
    """
    targets = _checked_reference(F, reference)
    signs = signs_of(maximize, targets.shape[1])
    targets = targets * signs[None]
    if is_traced(F, targets):
        return per_traced_set(lambda f: _traced_igd(f, targets, 0), F, signs)
    return per_set(lambda f: _igd_plus(f, targets), F, signs, np.inf)


def _checked_reference(F: Any, reference: Any) -> Any:
    if not is_traced(reference):
        return checks.matrix("reference", by_name("reference", reference, text_labels(F)))
    reference = jnp.asarray(reference)
    if reference.ndim != 2 or not reference.size:
        raise ValueError(f"reference must have shape (rows, columns), got {reference.shape}")
    return reference


def _traced_igd(F: Array, reference: Any, floor: float) -> Array:
    """Each difference is raised to `floor`, which is 0 for IGD+."""
    columns = list(jnp.asarray(reference, F.dtype).T)

    def nearer(least: Array, point: Array) -> Array:
        gaps = (jnp.maximum(point[k] - column, floor) for k, column in enumerate(columns))
        return jnp.minimum(least, sum(gap * gap for gap in gaps))

    least = fold_points(nearer, jnp.full_like(columns[0], jnp.inf), F)
    return jnp.sqrt(jnp.where(least == 0, 0, least)).mean()  # `where` keeps the gradient finite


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
