"""ZDT1-4 and ZDT6 (Zitzler, Deb and Thiele, 2000), and the binary ZDT5."""

from collections.abc import Callable

import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.problems.benchmarks.fronts import CURVE_POINTS

VARIABLES = {1: 30, 2: 30, 3: 30, 4: 10, 5: 80, 6: 10}
ZDT6_LEAST_F1 = 0.2807753188


def _linear(x: Array) -> Array:
    return 1 + 9 * x[1:].mean()


def zdt1(x: Array) -> Array:
    g = _linear(x)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt2(x: Array) -> Array:
    g = _linear(x)
    return jnp.stack([x[0], g - x[0] ** 2 / g])


def zdt3(x: Array) -> Array:
    g = _linear(x)
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * np.pi * x[0])])


def zdt4(x: Array) -> Array:
    g = 1 + (x[1:] ** 2 + 20 * jnp.sin(2 * np.pi * x[1:]) ** 2).sum()
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt5(x: Array) -> Array:
    ones = x[30:].reshape(-1, 5).sum(axis=1)
    f1 = 1 + x[:30].sum()
    return jnp.stack([f1, jnp.where(ones < 5, 2 + ones, 1).sum() / f1])


def zdt6(x: Array) -> Array:
    f1 = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return jnp.stack([f1, g - f1**2 / g])


FUNCTIONS: list[Callable[[Array], Array]] = [zdt1, zdt2, zdt3, zdt4, zdt5, zdt6]


def bounds(number: int, n_var: int) -> tuple[NDArray, NDArray]:
    lower, upper = np.zeros(n_var), np.ones(n_var)
    if number == 4:
        lower[1:], upper[1:] = -5, 5
    return lower, upper


def front(number: int, n_var: int, size: int | None) -> NDArray:
    if number == 5:
        f1 = np.arange(1.0, 32)
        return np.column_stack([f1, (n_var - 30) // 5 / f1])
    steps = (size or CURVE_POINTS) * (4 if number == 3 else 1)  # ZDT3 keeps about a quarter
    f1 = np.linspace(ZDT6_LEAST_F1 if number == 6 else 0, 1, steps)
    f2 = 1 - f1**2 if number in (2, 6) else 1 - np.sqrt(f1)
    if number == 3:
        return moocore.filter_dominated(np.column_stack([f1, f2 - f1 * np.sin(10 * np.pi * f1)]))
    return np.column_stack([f1, f2])
