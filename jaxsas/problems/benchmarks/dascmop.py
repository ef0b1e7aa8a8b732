"""DAS-CMOP1-9 (Fan et al., 2020), with pymoo's distance functions and constraints.

A difficulty is three numbers in [0, 1]. The first cuts the front into pieces, the second narrows
the feasible band of distances, and the third enlarges obstacles in objective space.
"""

import math
from functools import partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.core.shapes import AnyArray
from jaxsas.problems.benchmarks import fronts
from jaxsas.problems.benchmarks.fronts import Formulas
from jaxsas.problems.benchmarks.surfaces import tilted_ellipse, wave

Difficulty = tuple[float, ...]

NUMBERED_DIFFICULTIES = [
    *(row for v in (0.25, 0.5, 0.75) for row in ((v, 0, 0), (0, v, 0), (0, 0, v), (v, v, v))),
    *((0, 1, 0), (0.5, 1, 0), (0, 1, 0.5), (0.5, 1, 0.5)),
]
MOST_CUT = 0.95  # at 1 only isolated positions are feasible
BAND_START, EQUALITY_TOLERANCE = 0.5, 1e-4
ELLIPSES = [(p, diagonal - p + 0.5) for diagonal in (1, 2, 3) for p in range(diagonal + 1)]
BALLS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (3**-0.5,) * 3]


def checked_difficulty(number: int, given: Any) -> Difficulty:
    """The triplet of problem `number`: its default, one of the paper's 16, or the one given."""
    if given is None:
        return (0 if number <= 2 else 0.5, 0.5, 0.5)
    if np.ndim(given) == 0:
        return NUMBERED_DIFFICULTIES[checks.whole("difficulty", given, 1, 16) - 1]
    if len(given) != 3:
        raise ValueError(f"difficulty must be a number from 1 to 16 or a triplet, got {given!r}")
    return tuple(
        float(checks.real(f"difficulty[{i}]", value, 0, 1 if i else MOST_CUT))
        for i, value in enumerate(given)
    )


def _distance(number: int, x: Array) -> Array:
    if number <= 3:
        return ((x[1:] - jnp.sin(np.pi / 2 * x[0])) ** 2).sum()
    if number == 9:
        share = jnp.arange(3, len(x) + 1, dtype=x.dtype) / len(x)
        return ((x[2:] - jnp.cos(np.pi / 4 * share * (x[0] + x[1]))) ** 2).sum()
    offset = x[1 if number <= 6 else 2 :] - 0.5
    return (offset**2 + 2 * jnp.sin(10 * np.pi * offset) ** 2).sum()


def _band(zeta: float) -> tuple[float, float]:
    return (BAND_START, BAND_START - math.log(zeta)) if zeta else (0, 1e30)


def _outside_band(xp: ModuleType, g: AnyArray | float, zeta: float) -> AnyArray | float:
    low, high = _band(zeta)
    return xp.abs(g - low) - EQUALITY_TOLERANCE if zeta == 1 else (g - low) * (g - high)


def _curve(
    xp: ModuleType, number: int, difficulty: Difficulty, x: AnyArray, g: AnyArray
) -> Formulas:
    eta, zeta, gamma = difficulty
    drop = x**2 if number in (1, 4) else xp.sqrt(x)
    if number in (3, 6):
        drop = drop - 0.5 * xp.abs(wave(xp, 2.5 * x))
    f1, f2 = x + g, 1 - drop + g
    obstacles = [gamma / 2 - tilted_ellipse(f1 - p, f2 - q, 0.3, 1.2) for p, q in ELLIPSES]
    return [f1, f2], [2 * eta - 1 - wave(xp, 10 * x), _outside_band(xp, g, zeta), *obstacles]


def _surface(
    xp: ModuleType, number: int, difficulty: Difficulty, position: AnyArray, g: AnyArray | float
) -> Formulas:
    (eta, zeta, gamma), (a, b) = difficulty, position
    if number == 7:
        shape = [a * b, b * (1 - a), 1 - b]
    else:
        cos_a, cos_b, sin_a, sin_b = (xp.sin(np.pi / 2 * t) for t in (1 - a, 1 - b, a, b))
        shape = [cos_a * cos_b, cos_a * sin_b, sin_a]
    f = [value + g for value in shape]
    cuts = [2 * eta - 1 - wave(xp, 10 * a), 2 * eta - 1 - wave(xp, 10 * b + 0.25)]
    obstacles = [
        (gamma / 2) ** 2 - sum((value - c) ** 2 for value, c in zip(f, centre, strict=True))
        for centre in BALLS
    ]
    return f, [*cuts, _outside_band(xp, g, zeta), *obstacles]


def formulas(number: int, difficulty: Difficulty, x: Array) -> Formulas:
    if number <= 6:
        return _curve(jnp, number, difficulty, x[0], _distance(number, x))
    return _surface(jnp, number, difficulty, x[:2], _distance(number, x))


def optima(number: int, difficulty: Difficulty, size: int | None = None) -> tuple[NDArray, NDArray]:
    """The positions and distances on the front."""
    eta, zeta, _ = difficulty
    low, high = _band(zeta)
    if zeta == 1:
        low -= EQUALITY_TOLERANCE - fronts.ROUNDING
    distances = (low, min(high, low + 2))
    if number <= 6:
        return fronts.curve_optima(partial(_curve, np, number, difficulty), 1, distances, size)
    uncut_share = (math.acos(2 * eta - 1) / np.pi) ** 2
    tried = min(round((size or fronts.SURFACE_POINTS) / uncut_share), 2 * fronts.MAX_POINTS)
    if number == 7:
        f1, f2, f3 = fronts.simplex_sample(3, tried).T
        position = np.array([f1 / np.where(f3 < 1, f1 + f2, 1), 1 - f3])
    else:
        f1, f2, f3 = fronts.sphere_sample(3, tried).T
        position = np.array([np.arcsin(f3), np.arctan2(f2, f1)]) / (np.pi / 2)
    surface = partial(_surface, np, number, difficulty)
    uncut = np.max(surface(position, low)[1][:2], axis=0) <= 0
    return fronts.optima(surface, position[:, uncut], distances)


def front(number: int, difficulty: Difficulty, size: int | None) -> NDArray:
    surface = _curve if number <= 6 else _surface
    return np.column_stack(surface(np, number, difficulty, *optima(number, difficulty, size))[0])
