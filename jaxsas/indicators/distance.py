"""IGD and IGD+: how far a reference set is from a set of points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from jaxsas._backend.arrays import largest, total
from jaxsas.core import checks, shapes
from jaxsas.core.labels import by_name, text_labels
from jaxsas.core.shapes import AnyArray
from jaxsas.indicators.sets import (
    fold_points,
    in_precision_of,
    is_traced,
    on_host,
    per_set,
    per_traced_set,
    signs_of,
)

ALL_PAIRS_UP_TO = 10**7
POINTS_PER_BOX, TARGETS_IN_CACHE = 64, 1024


def igd(F: ArrayLike, reference: ArrayLike) -> Any:
    """Inverted generational distance: the mean distance from a reference point to `F`.

    `F` is [point, objective]. Leading axes, such as seeds, give an array of values.
    Under `jit` or `vmap`, rows of `F` that are not finite are left out. An empty set gives inf.

    >>> igd([[0, 1]], reference=[[0, 0], [0, 4]])
    2.0
    """
    targets = _checked_reference(F, reference)
    n_obj = targets.shape[1]
    if is_traced(F, targets):
        return per_traced_set(lambda f: _traced_igd(f, targets, -np.inf), F, np.ones(n_obj))
    return per_set(lambda f: _in_range(_igd, f, targets), F, np.ones(n_obj), np.inf)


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
    return per_set(lambda f: _in_range(_igd_plus, f, targets), F, signs, np.inf)


def _checked_reference(F: ArrayLike, reference: ArrayLike) -> Any:
    if not is_traced(reference):
        reference = by_name("reference", reference, text_labels(F))
        return checks.matrix("reference", on_host("reference", reference))
    reference = shapes.floats("reference", reference)
    if reference.ndim != 2 or not reference.size:
        raise ValueError(f"reference must have shape (rows, columns), got {reference.shape}")
    return reference


def _in_range(distance: Callable[[NDArray, NDArray], float], F: NDArray, targets: NDArray) -> float:
    """The distance, in other units if its squares overflow or all vanish in the given ones."""
    size = max(np.abs(F).max(), np.abs(targets).max())
    with np.errstate(over="ignore"):
        found = distance(F, targets)
    lost = found == np.inf or 0 < size < np.finfo(float).tiny ** 0.25
    return distance(F / size, targets / size) * size if lost else found


def _traced_igd(F: Array, reference: AnyArray, floor: float) -> Array:
    """IGD of traced points. Each difference is raised to `floor`, which is 0 for IGD+.

    A first pass finds each reference point's distance in the maximum norm. In that unit, the
    squares of the nearest point's differences can neither overflow nor vanish.
    """
    columns, limits = list(in_precision_of(F, "reference", reference).T), np.finfo(F.dtype)

    def least(measure: Callable[[list[Array]], Array]) -> Array:
        def nearer(so_far: Array, point: Array) -> Array:
            gaps = [jnp.maximum(point[k] - column, floor) for k, column in enumerate(columns)]
            return jnp.minimum(so_far, measure(gaps))

        return fold_points(nearer, jnp.full_like(columns[0], jnp.inf), F)

    rough = lax.stop_gradient(least(lambda gaps: largest(map(jnp.abs, gaps))))
    unit = jnp.where(rough > 0, jnp.minimum(rough, 1 / limits.tiny), 1)
    shrink, far = 1 / unit, limits.max**0.25  # a point that is `far` is not the nearest
    squares = least(lambda gaps: total(jnp.clip(gap * shrink, -far, far) ** 2 for gap in gaps))
    distances = jnp.sqrt(jnp.where(squares == 0, 0, squares))  # `where` keeps the gradient finite
    return jnp.where(rough < jnp.inf, distances * (unit / len(unit)), jnp.inf).sum()


def _igd(F: NDArray, reference: NDArray) -> float:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(F).query(reference)[0].mean()


def _igd_plus(F: NDArray, reference: NDArray) -> float:
    """IGD+ on the host. Large sets are halved into boxes, as in a k-d tree.

    No point in a box is nearer to a reference point than the box's best corner is, so most boxes
    are never opened.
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
