"""UF1-10 of the CEC 2009 competition (Zhang et al.), with its official reference sets."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas.problems.benchmarks.surfaces import quarter_turn


def _phases(x: Array) -> NDArray:
    return np.arange(1, len(x) + 1) * np.pi / len(x)


def _wave(angle: Array, phases: NDArray) -> Array:
    """sin(angle + phases) by the addition formula: two sines per point, not one per variable."""
    sine, cosine = lax.optimization_barrier((jnp.sin(angle), jnp.cos(angle)))
    return sine * np.cos(phases).astype(angle.dtype) + cosine * np.sin(phases).astype(angle.dtype)


def _groups(values: Array, n_obj: int) -> list[Array]:
    """The entries that belong to each objective: J_1, J_2, ..."""
    values = lax.optimization_barrier(values)
    firsts = (2, 1) if n_obj == 2 else (3, 4, 2)
    return [values[first::n_obj] for first in firsts]


def _mean_penalty(terms: Array, n_obj: int) -> Array:
    return jnp.stack([2 / len(group) * group.sum() for group in _groups(terms, n_obj)])


def _cosine_penalty(y: Array) -> Array:
    ripple = jnp.cos((20 * np.pi / np.sqrt(np.arange(1, len(y) + 1))).astype(y.dtype) * y)
    products = jnp.stack([4 / len(group) * (1 - group.prod()) for group in _groups(ripple, 2)])
    return _mean_penalty(4 * y**2, 2) + products


def _offsets(x: Array) -> Array:
    return x - _wave(6 * np.pi * x[0], _phases(x))


def _offsets_3d(x: Array) -> Array:
    return x - 2 * x[1] * _wave(2 * np.pi * x[0], _phases(x))


def _convex(x: Array) -> Array:
    return jnp.stack([x[0], 1 - jnp.sqrt(x[0])])


def _sphere(x: Array) -> Array:
    cosine, sine = quarter_turn(x[:2])
    return jnp.stack([cosine[0] * cosine[1], cosine[0] * sine[1], sine[0]])


def uf1(x: Array) -> Array:
    return _convex(x) + _mean_penalty(_offsets(x) ** 2, 2)


def uf2(x: Array) -> Array:
    phases = _phases(x)
    size = 0.3 * x[0] ** 2 * _wave(24 * np.pi * x[0], 4 * phases + np.pi / 2) + 0.6 * x[0]
    odd = np.arange(1, len(x) + 1) % 2
    y = x - size * _wave(6 * np.pi * x[0], phases + odd * np.pi / 2)
    return _convex(x) + _mean_penalty(y**2, 2)


def uf3(x: Array) -> Array:
    exponents = (0.5 + 1.5 * np.maximum(np.arange(len(x)) - 1, 0) / (len(x) - 2)).astype(x.dtype)
    return _convex(x) + _cosine_penalty(
        x - jnp.exp(lax.optimization_barrier(jnp.log(x[0])) * exponents)
    )


def uf4(x: Array) -> Array:
    y = jnp.abs(_offsets(x))
    return jnp.stack([x[0], 1 - x[0] ** 2]) + _mean_penalty(y / (1 + jnp.exp(2 * y)), 2)


def uf5(x: Array) -> Array:
    y = _offsets(x)
    bump = 0.15 * jnp.abs(jnp.sin(20 * np.pi * x[0]))
    penalty = _mean_penalty(2 * y**2 - jnp.cos(4 * np.pi * y) + 1, 2)
    return jnp.stack([x[0], 1 - x[0]]) + bump + penalty


def uf6(x: Array) -> Array:
    bump = jnp.maximum(0, 0.7 * jnp.sin(4 * np.pi * x[0]))
    return jnp.stack([x[0], 1 - x[0]]) + bump + _cosine_penalty(_offsets(x))


def uf7(x: Array) -> Array:
    root = x[0] ** 0.2
    return jnp.stack([root, 1 - root]) + _mean_penalty(_offsets(x) ** 2, 2)


def uf8(x: Array) -> Array:
    return _sphere(x) + _mean_penalty(_offsets_3d(x) ** 2, 3)


def uf9(x: Array) -> Array:
    bump = jnp.maximum(0, 1.1 * (1 - 4 * (2 * x[0] - 1) ** 2)) / 2
    shape = jnp.stack([(bump + x[0]) * x[1], (bump + 1 - x[0]) * x[1], 1 - x[1]])
    return shape + _mean_penalty(_offsets_3d(x) ** 2, 3)


def uf10(x: Array) -> Array:
    y = _offsets_3d(x)
    return _sphere(x) + _mean_penalty(4 * y**2 - jnp.cos(8 * np.pi * y) + 1, 3)


FUNCTIONS: list[Callable[[Array], Array]] = [uf1, uf2, uf3, uf4, uf5, uf6, uf7, uf8, uf9, uf10]


def bounds(number: int, n_var: int) -> tuple[NDArray, NDArray]:
    radius = 2.0 if number in (4, 8, 9, 10) else 1.0
    lower, upper = np.full(n_var, 0.0 if number == 3 else -radius), np.full(n_var, radius)
    positions = 2 if number >= 8 else 1
    lower[:positions], upper[:positions] = 0, 1
    return lower, upper


def front(number: int) -> NDArray:
    """The official reference set. Its repeated points are kept, since they weight the IGD."""
    if number >= 8:
        steps = np.linspace(0, 1, 100)
        split = np.concatenate([np.linspace(0, 0.25, 50), np.linspace(0.75, 1, 50)])
        s, t = (a.ravel() for a in np.meshgrid(split if number == 9 else steps, steps))
        if number == 9:
            return np.column_stack([s * t, (1 - s) * t, 1 - t])
        s, t = s * np.pi / 2, t * np.pi / 2
        return np.column_stack([np.cos(s) * np.cos(t), np.cos(s) * np.sin(t), np.sin(s)])
    f1 = np.linspace(0, 1, 21 if number == 5 else 1000)
    if number == 6:
        f1 = np.concatenate([np.zeros(333), np.linspace(0.25, 0.5, 333), np.linspace(0.75, 1, 334)])
    exponent = 0.5 if number <= 3 else 2 if number == 4 else 1
    return np.column_stack([f1, 1 - f1**exponent])
