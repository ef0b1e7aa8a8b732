"""DTLZ1-7 (Deb, Thiele, Laumanns and Zitzler), for any number of objectives."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas.problems.benchmarks.fronts import (
    CURVE_POINTS,
    cube_sample,
    simplex_sample,
    sphere_sample,
)
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn

DISTANCE_VARIABLES = {1: 5, 2: 10, 3: 10, 4: 10, 5: 10, 6: 10, 7: 20}

# DTLZ7's front has each f_i in [0, FIRST_PEAK] or (RECOVERY, SECOND_PEAK]: the two local maxima
# of t (1 + sin 3 pi t), and the point where it regains the height of the first.
FIRST_PEAK, RECOVERY, SECOND_PEAK = 0.2514118361, 0.6316265307, 0.8594008566


def _sum(terms: Array) -> Array:
    """A sum that XLA computes once, and does not fuse into each of the objectives."""
    return lax.optimization_barrier(lax.optimization_barrier(terms).sum())


def bowl(tail: Array) -> Array:
    return _sum((tail - 0.5) ** 2)


def rippled_bowl(tail: Array) -> Array:
    # 1 - cos 2a is written 2 sin^2 a, which does not cancel near the optimum in float32.
    return 100 * _sum((tail - 0.5) ** 2 + 2 * jnp.sin(10 * np.pi * (tail - 0.5)) ** 2)


def _sphere(position: Array, g: Array) -> Array:
    return (1 + g) * cascade(*quarter_turn(position))


def _curve(position: Array, g: Array) -> Array:
    return _sphere(jnp.concatenate([position[:1], (0.5 + g * position[1:]) / (1 + g)]), g)


def dtlz1(position: Array, tail: Array) -> Array:
    return 0.5 * (1 + rippled_bowl(tail)) * cascade(position, 1 - position)


def dtlz2(position: Array, tail: Array) -> Array:
    return _sphere(position, bowl(tail))


def dtlz3(position: Array, tail: Array) -> Array:
    return _sphere(position, rippled_bowl(tail))


def dtlz4(position: Array, tail: Array) -> Array:
    return _sphere(position**100, bowl(tail))


def dtlz5(position: Array, tail: Array) -> Array:
    return _curve(position, bowl(tail))


def dtlz6(position: Array, tail: Array) -> Array:
    return _curve(position, _sum(tail**0.1))


def dtlz7(position: Array, tail: Array) -> Array:
    return disconnected(position, 1 + 9 / len(tail) * _sum(tail))


def disconnected(position: Array, g: Array) -> Array:
    last = (1 + g) * (len(position) + 1) - _sum(position * (1 + jnp.sin(3 * np.pi * position)))
    return jnp.concatenate([position, last[None]])


FUNCTIONS: list[Callable[[Array, Array], Array]] = [dtlz1, dtlz2, dtlz3, dtlz4, dtlz5, dtlz6, dtlz7]


def objectives(number: int, n_obj: int, x: Array) -> Array:
    return FUNCTIONS[number - 1](x[: n_obj - 1], x[n_obj - 1 :])


def front(number: int, n_obj: int, size: int | None) -> NDArray:
    """The reference front. For DTLZ5 and 6 it is the usual curve, whole only up to 3 objectives."""
    if number == 1:
        return simplex_sample(n_obj, size) / 2
    if number <= 4:
        return sphere_sample(n_obj, size)
    if number <= 6:
        angle = np.linspace(0, np.pi / 2, size or CURVE_POINTS)
        halvings = np.minimum(np.arange(n_obj - 1, 0, -1), n_obj - 2)
        return np.column_stack([np.cos(angle)[:, None] * 2.0 ** (-halvings / 2), np.sin(angle)])
    t = cube_sample(n_obj - 1, size) * (FIRST_PEAK + SECOND_PEAK - RECOVERY)
    f = np.where(t <= FIRST_PEAK, t, t + RECOVERY - FIRST_PEAK)
    return np.column_stack([f, 2 * n_obj - (f * (1 + np.sin(3 * np.pi * f))).sum(axis=1)])
