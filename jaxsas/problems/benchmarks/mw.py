"""MW1-14 (Ma and Wang, 2019), with the bounds and the order of constraints that pymoo has.

Each problem maps position variables and a distance g >= 1 to objectives and constraints.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.core.shapes import AnyArray, ArrayT
from jaxsas.problems.benchmarks import fronts
from jaxsas.problems.benchmarks.fronts import Formulas
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn

SCALABLE = (4, 8, 14)
UPPER = {6: 1.1, 11: 2**0.5, 13: 1.5, 14: 1.5}
FRONT_DISTANCES = (1.0, 2.0)


def _biased(x: Array, n_obj: int) -> Array:
    target = 0.5 + jnp.arange(n_obj - 1, len(x), dtype=x.dtype) / (2 * len(x))
    return 1 - jnp.expm1(-10 * (x[n_obj - 1 :] ** (len(x) - n_obj) - target) ** 2).sum()


def _multimodal(x: Array, n_obj: int) -> Array:
    target = jnp.arange(n_obj - 1, len(x), dtype=x.dtype) / len(x)
    z = -jnp.expm1(-10 * (x[n_obj - 1 :] - target) ** 2)
    # 1.5 - 1.5 cos 2a is written 3 sin^2 a, which does not cancel near the optimum in float32.
    return 1 + (0.1 / len(x) * z**2 + 3 * jnp.sin(np.pi * z) ** 2).sum()


def _linked(x: Array, n_obj: int) -> Array:
    return 1 + 2 * ((x[n_obj - 1 :] + (x[n_obj - 2 : -1] - 0.5) ** 2 - 1) ** 2).sum()


def _arc(xp: ModuleType, x: AnyArray, g: AnyArray, radius: float) -> tuple[AnyArray, AnyArray]:
    return g * x, g * xp.sqrt(xp.maximum((radius - x) * (radius + x), 0))


def _ripple(xp: ModuleType, f1: AnyArray, f2: AnyArray, frequency: float) -> AnyArray:
    return xp.sin(frequency * np.pi * 2**0.5 * (f2 - f1))


def mw1(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f2 = g - 0.85 * x
    return [x, f2], [x + f2 - 1 - 0.5 * _ripple(xp, x, f2, 2) ** 8]


def mw2(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    return [x, g - x], [g - 1 - 0.5 * _ripple(xp, x, g - x, 3) ** 8]


def mw3(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    ripple = _ripple(xp, x, g - x, 0.75)
    return [x, g - x], [g - 1.05 - 0.45 * ripple**6, 0.85 - g + 0.3 * ripple**2]


def mw4(xp: ModuleType, position: Array, g: Array) -> Formulas:
    f = g * cascade(1 - position, position)
    return list(f), [g - 1 - 0.4 * xp.sin(2.5 * np.pi * (2 * f[-1] - g)) ** 8]


def mw5(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = _arc(xp, x, g, 1)
    angle = xp.arctan2(f2, f1)
    ripple = xp.sin(6 * (np.pi / 2 - 2 * xp.abs(angle - np.pi / 4)) ** 3)
    outer = 1.7 - 0.2 * xp.sin(2 * angle)
    inner = [1 + 0.5 * ripple, 1 - 0.45 * ripple]
    return [f1, f2], [g**2 - outer**2, *(radius**2 - g**2 for radius in inner)]


def mw6(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = _arc(xp, x, g, UPPER[6])
    ripple = xp.cos(6 * xp.arctan2(f2, f1) ** 4) ** 10
    return [f1, f2], [(f1 / (1 + 0.15 * ripple)) ** 2 + (f2 / (1 + 0.75 * ripple)) ** 2 - 1]


def mw7(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = _arc(xp, x, g, 1)
    ripple = xp.sin(4 * xp.arctan2(f2, f1)) ** 8
    return [f1, f2], [g**2 - (1.2 + 0.4 * ripple**2) ** 2, (1.15 - 0.2 * ripple) ** 2 - g**2]


def mw8(xp: ModuleType, position: Array, g: Array) -> Formulas:
    radius = 1.25 - 0.5 * xp.sin(3 * np.pi * position[0]) ** 2
    return list(g * cascade(*quarter_turn(position))), [g**2 - radius**2]


def mw9(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = g * x, g * (1 - x**0.6)
    first = (1 - 0.64 * f1**2 - f2) * (1 - 0.36 * f1**2 - f2)
    second = (1.35**2 - (f1 + 0.35) ** 2 - f2) * (1.15**2 - (f1 + 0.15) ** 2 - f2)
    return [f1, f2], [xp.minimum(first, second)]


def _between(
    f1: AnyArray, f2: AnyArray, first: tuple[float, float], second: tuple[float, float]
) -> AnyArray:
    """Negative between two parabolas f2 = height - bend f1^2, each given as (height, bend)."""
    return (first[0] - first[1] * f1**2 - f2) * (second[0] - second[1] * f1**2 - f2)


def mw10(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    """Here x is the first variable raised to the power n_var."""
    f1, f2 = g * x, g * (1 - x**2)
    between = partial(_between, f1, f2)
    return [f1, f2], [
        -between((2, 4), (2, 8)),
        between((2, 2), (2, 16)),
        between((1, 1), (1.2, 1.2)),
    ]


def mw11(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    # Not `_arc`: the isolated optimum (1, 1) is feasible only if the root is exactly 1.
    f1, f2 = g * x, g * xp.sqrt(xp.maximum(2 - x**2, 0))
    between = partial(_between, f1, f2)
    return [f1, f2], [
        -between((3, 1), (3, 2)),
        between((3, 0.625), (3, 7)),
        -between((1.62, 0.18), (1.125, 0.125)),
        between((2.07, 0.23), (0.63, 0.07)),
    ]


def mw12(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = g * x, g * (0.85 - 0.8 * x - 0.08 * xp.abs(xp.sin(3.2 * np.pi * x)))

    def below(height: float, slope: float, period: float) -> AnyArray:
        return height - slope * f1 - f2 + 0.08 * xp.sin(2 * np.pi * (f2 / height - f1 / period))

    return [f1, f2], [
        -below(1, 0.625, 1.6) * below(1.4, 0.875, 1.6),
        below(1, 0.8, 1.5) * below(1.8, 1.125, 1.6),
    ]


def mw13(xp: ModuleType, x: AnyArray, g: AnyArray) -> Formulas:
    f1, f2 = g * x, g * (5 - xp.exp(x) - 0.5 * xp.abs(xp.sin(3 * np.pi * x)))
    room = 5 - 0.5 * xp.sin(3 * np.pi * f1) - f2
    return [f1, f2], [
        -(room - 1 - f1 - f1**2 / 2) * (room - 1 - 0.7 * f1),
        (room - xp.exp(f1)) * (room - 1 - 0.4 * f1),
    ]


def _mw14_height(xp: ModuleType, position: ArrayT) -> ArrayT:
    return 6 - xp.exp(position) - 1.5 * xp.sin(1.1 * np.pi * position**2)


def mw14(xp: ModuleType, position: Array, g: Array) -> Formulas:
    height = _mw14_height(xp, position)
    ceiling = height + xp.exp(position) - 0.9 - position - position**2 / 2
    return [*position, g * height.mean()], [g * height.mean() - ceiling.mean()]


PROBLEMS: dict[int, tuple[Callable[..., Formulas], Callable[[Array, int], Array]]] = {
    1: (mw1, _biased),
    2: (mw2, _multimodal),
    3: (mw3, _linked),
    4: (mw4, _biased),
    5: (mw5, _biased),
    6: (mw6, _multimodal),
    7: (mw7, _linked),
    8: (mw8, _multimodal),
    9: (mw9, _biased),
    10: (mw10, _multimodal),
    11: (mw11, _linked),
    12: (mw12, _biased),
    13: (mw13, _multimodal),
    14: (mw14, _linked),
}


def formulas(number: int, n_obj: int, x: Array) -> Formulas:
    surface, distance = PROBLEMS[number]
    position = x[: n_obj - 1] if number in SCALABLE else x[0] ** (len(x) if number == 10 else 1)
    return surface(jnp, position, distance(x, n_obj))


def optima(number: int, size: int | None = None) -> tuple[NDArray, NDArray]:
    """The positions and distances on the front of a problem with two objectives."""
    if number == 5:  # where both inner radii are 1
        angle = (np.arange(8) * np.pi / 6) ** (1 / 3) / 2
        return np.concatenate([np.sin(angle), np.cos(angle[::-1])]), np.ones(16)
    surface = partial(PROBLEMS[number][0], np)
    position, g = fronts.curve_optima(surface, UPPER.get(number, 1), FRONT_DISTANCES, size)
    if number == 11:  # the isolated optimum (1, 1), which no scan hits, dominates a piece
        kept = np.min(surface(position, g)[0], axis=0) < 1
        return np.append(position[kept], 1), np.append(g[kept], 1)
    return position, g


def front(number: int, n_obj: int, size: int | None) -> NDArray:
    if number == 4:
        return fronts.simplex_sample(n_obj, size)
    if number == 8:
        sphere = fronts.sphere_sample(n_obj, 2 * (size or fronts.usual_size(n_obj)))
        return sphere[np.sin(6 * np.arcsin(sphere[:, -1])) ** 2 <= 0.5]
    if number == 14:
        height = partial(_mw14_height, np)
        position = fronts.record_lows(height, UPPER[14], fronts.cube_sample(n_obj - 1, size))
        return np.column_stack([position, height(position).mean(axis=1)])
    return np.column_stack(PROBLEMS[number][0](np, *optima(number, size))[0])
