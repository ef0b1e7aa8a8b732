"""The ideal point and the extent of the front, so that objectives of any size count alike."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import largest, materialize
from jaxsas._backend.keys import least_index
from jaxsas._backend.pairs.pareto import unbeaten
from jaxsas.core import shapes
from jaxsas.core.population import Population, origin

LEAST_PENALTY, PENALTY_SPREAD, PENALTY_GAP = 1e5, 1e2, 1e6
ROUNDINGS = 128  # how many times eps an error of rounding may be


def ideal_point(population: Population, previous: Array | None = None) -> Array:
    """The least feasible value of each objective, here or in `previous`; infinite before any.

    >>> F = jnp.array([[1.0, 4.0], [3.0, 2.0]])
    >>> ideal_point(Population.from_values(F, F)).tolist()
    [1.0, 2.0]
    """
    if not isinstance(population, Population):
        raise TypeError(f"population must be a Population, got {type(population).__name__}")
    least = jnp.where(population.feasible[:, None], population.F, jnp.inf).min(axis=0)
    return least if previous is None else jnp.minimum(previous, least)


def translate(
    F: ArrayLike, ideal: ArrayLike | None = None, scale: ArrayLike | None = None
) -> Array:
    """f = (F - ideal) / scale, limited so that a sum over the objectives cannot overflow.

    An ideal point that is left out, or is still infinite, counts as zero.

    >>> translate([[3.0, 8.0]], ideal=[1, 2], scale=[2, 3]).tolist()
    [[1.0, 2.0]]
    """
    F = shapes.points("F", F)
    n_obj = F.shape[1]
    ideal = shapes.vector("ideal", [0] * n_obj if ideal is None else ideal, n_obj, F.dtype)
    scale = None if scale is None else shapes.vector("scale", scale, n_obj, F.dtype)
    columns = F.T - origin(ideal)[:, None]  # the layout in which the backend reads them
    if scale is not None:
        columns = columns / scale[:, None]
    limit = jnp.finfo(F.dtype).max / 1024
    return materialize(jnp.clip(columns, -limit, limit)).T


def extent(f: ArrayLike, among: ArrayLike | None = None, fallback: ArrayLike = 1.0) -> Array:
    """Per objective, the greatest f of the marked rows, or `fallback` if that is zero.

    `f` is measured from the ideal point, in the objectives' own units. Penalties, such as 1e30
    for a design that cannot be built, are left out: large values with an empty gap of several
    decades below them.

    >>> extent([[0.0, 2.0], [5.0, 0.0], [1e30, 1e30]]).tolist()
    [5.0, 2.0]
    """
    f = shapes.points("f", f)
    f = jnp.where(shapes.among(among, f)[None], f.T, 0)
    top = f.max(axis=1)
    rest = jnp.where(f < top[:, None] / PENALTY_SPREAD, f, 0).max(axis=1)
    reach = jnp.where((top > LEAST_PENALTY) & (rest > 0) & (rest < top / PENALTY_GAP), rest, top)
    return jnp.where(reach > 1e-30, reach, fallback)


def objective_scale(population: Population, ideal: Array) -> Array:
    """The extent of the feasible nondominated members; failing that of all feasible ones, or 1."""
    f = translate(population.F, ideal)
    feasible = population.feasible
    return extent(f, unbeaten(f.T, feasible), extent(f, feasible, 1.0))


def ranges(population: Population, fallback: ArrayLike = 1.0) -> Array:
    """The greatest less the least value of each objective, or `fallback` if that is zero.

    Infeasible members count. Those without values are left out, and so are penalties, as in
    `extent`.

    >>> F = jnp.array([[1.0, 4.0], [3.0, 4.0]])
    >>> ranges(Population.from_values(F, F)).tolist()
    [2.0, 1.0]
    """
    return _spans(population.F, ~population.failed, fallback)


def _spans(F: Array, among: Array, fallback: ArrayLike) -> Array:
    least = jnp.where(among[:, None], F, jnp.inf).min(axis=0)
    return extent(translate(F, least), among, fallback)


def clear_rounding(F: ArrayLike) -> Array:
    """The objectives with 0 in place of each value that only rounding has made negative.

    In float32 cos(pi / 2) is -4e-8, so g cos(pi / 2) improves as g grows. Nothing dominates such
    points, however far from the front, and they crowd the others out. A value counts as rounding
    if it is negligible beside both its own row and its objective's range.

    >>> clear_rounding([[-1e-7, 3.0], [-0.5, 4.0], [1.0, 0.0]]).tolist()
    [[0.0, 3.0], [-0.5, 4.0], [1.0, 0.0]]
    """
    F = shapes.points("F", F)
    spans = _spans(F, jnp.isfinite(F).all(axis=1), 0.0)
    size = jnp.minimum(jnp.abs(F).max(axis=1, keepdims=True), spans[None])
    return jnp.where((F < 0) & (ROUNDINGS * jnp.finfo(F.dtype).eps * size > -F), 0, F)


def extreme_points(f: ArrayLike, among: ArrayLike | None = None) -> Array:
    """For each axis, the index of the marked row that lies closest along it.

    That row has the least max f / w, where w is 1 for the axis and 1e-6 for the others (Deb and
    Jain, 2014). Values below 0.001 count as zero (Blank, Deb and Roy, 2019).

    >>> extreme_points([[0.0, 2.0], [1.0, 1.0], [3.0, 0.0]]).tolist()
    [2, 0]
    """
    f = shapes.points("f", f)
    among, f = shapes.among(among, f), f.T
    weights = jnp.where(jnp.eye(len(f), dtype=bool), 1, 1e6).astype(f.dtype)
    f = jnp.where(f < 1e-3, 0, f)
    scores = largest(w[:, None] * fk[None] for w, fk in zip(weights, f, strict=True))
    return least_index(scores, among[None])


def intercepts(extremes: ArrayLike) -> tuple[Array, Array]:
    """Where the hyperplane through the rows meets the axes, and whether that can be trusted.

    The intercepts are 1 / a, where `extremes` a = 1 (Deb and Jain, 2014). They cannot be trusted
    if rows coincide, or if the plane meets an axis at or below zero.

    >>> cuts, trusted = intercepts([[2.0, 0.0], [1.0, 2.0]])
    >>> cuts.tolist(), bool(trusted)
    ([2.0, 4.0], True)
    """
    extremes = shapes.points("extremes", extremes)
    extremes = shapes.points("extremes", extremes, len(extremes)).T
    normal = jnp.linalg.solve(extremes.T, jnp.ones_like(extremes[0]))
    residual = (extremes * normal[:, None]).sum(axis=0) - 1
    cuts = 1 / normal
    distinct = (extremes[:, :, None] != extremes[:, None, :]).any(axis=0) | jnp.eye(
        len(cuts), dtype=bool
    )
    return cuts, (
        (jnp.abs(residual) < 1e-3) & jnp.isfinite(cuts) & (cuts > 1e-6)
    ).all() & distinct.all()
