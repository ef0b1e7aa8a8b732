"""LIR-CMOP1-14 (Fan et al., 2019), whose fronts lie beyond large infeasible regions.

With two objectives, the odd variables give f1 its distance and the even ones give f2 its own.
Variables count from 1, as in PlatEMO. LIR-CMOP2-4 have the sine and cosine linkage of LIR-CMOP1,
as in EvoMO, where PlatEMO's is linear.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.core.shapes import AnyArray
from jaxsas.problems.benchmarks import fronts
from jaxsas.problems.benchmarks.fronts import Formulas
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn, tilted_ellipse, wave

CONCAVE = (1, 3, 6, 8, 9, 12)
BAND = (0.5, 0.51)
SHIFT, SCALE = 0.7057, 1.7057
# Each ellipse is its centre in f1 and f2, then its two axes.
_THREE_ELLIPSES = [(1.2, 1.2, 2, 6), (2.25, 2.25, 2.5, 12), (3.5, 3.5, 2.5, 10)]
ELLIPSES: dict[int, Sequence[tuple[float, ...]]] = {
    5: [(1.6, 1.6, 2, 4), (2.5, 2.5, 2, 8)],
    6: [(1.8, 1.8, 2, 8), (2.8, 2.8, 2, 8)],
    7: _THREE_ELLIPSES,
    8: _THREE_ELLIPSES,
    9: [(1.4, 1.4, 1.5, 6)],
    10: [(1.1, 1.2, 2, 4)],
    11: [(1.2, 1.2, 1.5, 5)],
    12: [(1.6, 1.6, 1.5, 6)],
}
WAVE_LEVELS = {9: 2, 10: 1, 11: 2.1, 12: 2.5}
SHELLS = [(2, 3), (1.8, 1.9), (1.6, 1.75)]  # infeasible radii; LIR-CMOP13 has the first two


def _height(xp: ModuleType, number: int, x: AnyArray) -> AnyArray:
    return 1 - x**2 if number in CONCAVE else 1 - xp.sqrt(x)


def _curve(xp: ModuleType, number: int, x: AnyArray, g1: AnyArray, g2: AnyArray) -> Formulas:
    height = _height(xp, number, x)
    if number <= 4:
        bands = [(g - BAND[0]) * (g - BAND[1]) for g in (g1, g2)]
        return [x + g1, height + g2], bands + ([0.5 - wave(xp, 10 * x)] if number > 2 else [])
    if number <= 8:
        f1, f2 = x + 10 * g1 + SHIFT, height + 10 * g2 + SHIFT
    else:
        f1, f2 = SCALE * x * (1 + 10 * g1), SCALE * height * (1 + 10 * g2)
    constraints = [
        0.1 - tilted_ellipse(f1 - p, f2 - q, a**2, b**2) for p, q, a, b in ELLIPSES[number]
    ]
    if number in WAVE_LEVELS:
        constraints.append(WAVE_LEVELS[number] - (f1 + f2) / 2**0.5 + wave(xp, 2**0.5 * (f1 - f2)))
    return [f1, f2], constraints


def formulas(number: int, x: Array) -> Formulas:
    if number >= 13:
        radius = SCALE + 10 * ((x[2:] - 0.5) ** 2).sum()
        shells = [(radius**2 - a**2) * (b**2 - radius**2) for a, b in SHELLS[: number - 11]]
        return list(radius * cascade(*quarter_turn(x[:2]))), shells
    share = jnp.arange(1, len(x) + 1, dtype=x.dtype) / len(x)
    angle = np.pi / 2 * x[0] * (share if number > 4 else jnp.ones_like(share))
    g1 = ((x[2::2] - jnp.sin(angle[2::2])) ** 2).sum()
    g2 = ((x[1::2] - jnp.cos(angle[1::2])) ** 2).sum()
    return _curve(jnp, number, x[0], g1, g2)


def _along_ray(number: int, x: NDArray, distance: NDArray) -> Formulas:
    """The formulas along rays from the ideal point, so that one distance stands for g1 and g2."""
    if 5 <= number <= 8:
        return _curve(np, number, x, distance * x / 10, distance * _height(np, number, x) / 10)
    g = distance if number <= 4 else distance / 10
    return _curve(np, number, x, g, g)


def front(number: int, size: int | None) -> NDArray:
    if number >= 13:
        return fronts.sphere_sample(3, size) * (SCALE if number == 13 else SHELLS[2][1])
    surface = partial(_along_ray, number)
    optima = fronts.curve_optima(surface, 1, BAND if number <= 4 else (0, 2), size)
    return np.column_stack(surface(*optima)[0])
