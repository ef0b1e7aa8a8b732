"""MaF1-15 (Cheng, Li, Tian, Zhang, Yang, Jin and Yao, 2017), in the form that PlatEMO gives them.

MaF7 is DTLZ7, MaF10-12 are WFG1 with one value rounded, WFG2 and WFG9, and MaF14 is LSMOP3 with
two parts to a group.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.core.shapes import ArrayT
from jaxsas.problems.benchmarks import dtlz, fronts, lsmop
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn

AS_WFG = {10: 1, 11: 2, 12: 9}
POLYGONS = (8, 9)
POLYGON_BOUND = 10_000
PARTS = 2


def _doubling(n_obj: int) -> NDArray:
    return 2.0 ** np.arange(1, n_obj + 1)


def maf1(position: Array, tail: Array) -> Array:
    return (1 + dtlz.bowl(tail)) * (1 - cascade(position, 1 - position))


def maf2(position: Array, tail: Array) -> Array:
    n_obj = len(position) + 1
    groups = jnp.split((tail - 0.5) / 2, [len(tail) // n_obj * i for i in range(1, n_obj)])
    g = jnp.stack([(group**2).sum() for group in groups])
    return (1 + g) * cascade(*quarter_turn(position / 2 + 0.25))


def maf3(position: Array, tail: Array) -> Array:
    squares = dtlz.dtlz3(position, tail) ** 2
    return jnp.concatenate([squares[:-1] ** 2, squares[-1:]])


def maf4(position: Array, tail: Array) -> Array:
    inverted = (1 + dtlz.rippled_bowl(tail)) * (1 - cascade(*quarter_turn(position)))
    return inverted * _doubling(len(inverted)).astype(tail.dtype)


def maf5(position: Array, tail: Array) -> Array:
    return dtlz.dtlz4(position, tail) * _doubling(len(position) + 1)[::-1].astype(tail.dtype)


def maf6(position: Array, tail: Array) -> Array:
    g = dtlz.bowl(tail)
    return dtlz.dtlz5(position, tail) * ((1 + 100 * g) / (1 + g))


LIKE_DTLZ: list[Callable[[Array, Array], Array]] = [maf1, maf2, maf3, maf4, maf5, maf6, dtlz.dtlz7]


def _directions(n_obj: int, turned: float) -> NDArray:
    """Unit vectors [2, vertex] to a regular polygon's vertices, `turned` on by part of a side."""
    angle = np.pi / 2 - 2 * np.pi * (np.arange(1, n_obj + 1) + turned) / n_obj
    return np.array([np.cos(angle), np.sin(angle)])


def _to_vertices(xp: ModuleType, n_obj: int, x: ArrayT) -> ArrayT:
    u, v = _directions(n_obj, 0).astype(x.dtype)
    return xp.hypot(x[0] - u, x[1] - v)


def _beyond_sides(n_obj: int, x: ArrayT) -> ArrayT:
    """The signed distance to the line through each side: all are negative inside the polygon."""
    u, v = _directions(n_obj, 0.5).astype(x.dtype)
    return x[0] * u + x[1] * v - math.cos(np.pi / n_obj)


def maf9_constraint(n_obj: int, x: Array) -> Array:
    """Positive in the regions outside the polygon that would be Pareto optimal too.

    Take a run of sides, and the point where the lines of its two neighbours cross. The region
    lies between the run and its mirror image through that point.
    """
    beyond, depths = _beyond_sides(n_obj, x), []
    for sides in range(1, math.ceil(n_obj / 2 - 2) + 1):
        half_angle = np.pi * sides / n_obj
        crossing = math.cos(np.pi / n_obj) / math.cos(half_angle + np.pi / n_obj)
        axes = _directions(n_obj, sides / 2).astype(x.dtype)
        along, across = x[0] * axes[0] + x[1] * axes[1], x[1] * axes[0] - x[0] * axes[1]
        in_rectangle = jnp.minimum(
            crossing - math.cos(half_angle) - jnp.abs(along - crossing),
            math.sin(half_angle) - jnp.abs(across),
        )
        at_crossings = np.array([_beyond_sides(n_obj, crossing * axis) for axis in axes.T])
        beyond_mirror = (2 * at_crossings.astype(x.dtype) - beyond[None]).max(axis=1)
        depths.append(jnp.minimum(in_rectangle, beyond_mirror).max())
    return jnp.minimum(jnp.stack(depths).max(), beyond.max())


def _with_copies(xp: ModuleType, n_obj: int, f: Sequence[ArrayT], g: ArrayT | float) -> ArrayT:
    return xp.stack([*f, *[f[0] ** 2 + f[1] ** 10 + f[2] ** 10 + g] * (n_obj - 3)], axis=-1)


def maf13(n_obj: int, x: Array) -> Array:
    share = jnp.arange(1, len(x) + 1, dtype=x.dtype) / len(x)
    errors = 2 * (x - 2 * x[1] * jnp.sin(2 * np.pi * x[0] + np.pi * share)) ** 2
    sphere = cascade(*quarter_turn(x[:2]))[::-1]
    f = [value + errors[first::3].mean() for value, first in zip(sphere, (3, 4, 2), strict=True)]
    return _with_copies(jnp, n_obj, f, errors[3:].mean())


def objectives(number: int, n_obj: int, x: Array) -> Array:
    if number <= 7:
        return LIKE_DTLZ[number - 1](x[: n_obj - 1], x[n_obj - 1 :])
    if number in POLYGONS:
        return _to_vertices(jnp, n_obj, x) if number == 8 else jnp.abs(_beyond_sides(n_obj, x))
    if number == 13:
        return maf13(n_obj, x)
    if number == 14:
        return lsmop.objectives(3, n_obj, PARTS, x)
    g = lsmop.overlapped(lsmop.distances(8, n_obj, PARTS, x))
    return (1 + g) * (1 - cascade(*quarter_turn(x[: n_obj - 1])))


def _middle_of_sphere(n_obj: int, size: int | None) -> NDArray:
    """Points whose angles are all from pi / 8 to 3 pi / 8, evenly by area."""
    angles = np.linspace(np.pi / 8, 3 * np.pi / 8, 1000)
    columns, through = [], 1.0
    for i, shares in enumerate(fronts.cube_sample(n_obj - 1, size).T):
        area = np.cumsum(np.cos(angles) ** (n_obj - 2 - i))
        angle = np.interp(area[0] + shares * np.ptp(area), area, angles)
        columns.append(through * np.sin(angle))
        through = through * np.cos(angle)
    return np.column_stack([through, *columns[::-1]])


def _polygon_front(number: int, n_obj: int, size: int | None) -> NDArray:
    covered = n_obj * math.sin(2 * np.pi / n_obj) / 8  # the polygon's share of its square
    grid = 2 * fronts.cube_sample(2, round((size or fronts.SURFACE_POINTS) / covered)) - 1
    inside = _beyond_sides(n_obj, grid.T[:, :, None]).max(axis=1) < -fronts.ROUNDING
    points = np.hstack([_directions(n_obj, 0), grid[inside].T])[:, :, None]
    return _to_vertices(np, n_obj, points) if number == 8 else np.abs(_beyond_sides(n_obj, points))


def front(number: int, n_obj: int, size: int | None) -> NDArray:
    if number == 2:
        return _middle_of_sphere(n_obj, size)
    if number in (6, 7):
        return dtlz.front(5 if number == 6 else 7, n_obj, size)
    if number in POLYGONS:
        return _polygon_front(number, n_obj, size)
    if number == 13:
        return _with_copies(np, n_obj, list(fronts.sphere_sample(3, size).T), 0)
    if number == 3:
        size = size or fronts.usual_size(n_obj)
        simplex, _ = fronts.candidates(n_obj, size)
        return fronts.thinned(np.column_stack([simplex[:, :-1] ** 2, simplex[:, -1]]), size)
    if number in (1, 14):
        simplex = fronts.simplex_sample(n_obj, size)
        return 1 - simplex if number == 1 else simplex
    sphere, scales = fronts.sphere_sample(n_obj, size), _doubling(n_obj)
    return {4: (1 - sphere) * scales, 5: sphere * scales[::-1], 15: 1 - sphere}[number]
