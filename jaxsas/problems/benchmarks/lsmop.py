"""LSMOP1-9 (Cheng, Jin, Olhofer and Sendhoff, 2017), for hundreds or thousands of variables.

The distance variables form one group per objective, and each group is cut into equal parts.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.problems.benchmarks import dtlz, fronts
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn

PARTS = 5

# Each landscape maps [part, variable] to [part]. Where the textbook form subtracts two nearly
# equal terms at the optimum, it is rewritten for float32.


def _sphere(y: Array) -> Array:
    return (y**2).sum(axis=1)


def _schwefel(y: Array) -> Array:
    return jnp.abs(y).max(axis=1)


def _rosenbrock(y: Array) -> Array:
    return (100 * (y[:, :-1] ** 2 - y[:, 1:]) ** 2 + (y[:, :-1] - 1) ** 2).sum(axis=1)


def _rastrigin(y: Array) -> Array:
    return (y**2 + 20 * jnp.sin(np.pi * y) ** 2).sum(axis=1)


def _griewank(y: Array) -> Array:
    roots = jnp.sqrt(jnp.arange(1, y.shape[1] + 1, dtype=y.dtype))
    return _sphere(y) / 4000 + (1 - jnp.cos(y / roots[None]).prod(axis=1))


def _ackley(y: Array) -> Array:
    funnel = jnp.expm1(-0.2 * jnp.sqrt((y**2).mean(axis=1)))
    return -20 * funnel - math.e * jnp.expm1(-2 * (jnp.sin(np.pi * y) ** 2).mean(axis=1))


# The groups alternate between two landscapes.
LANDSCAPES: dict[int, tuple[Callable[[Array], Array], ...]] = {
    1: (_sphere, _sphere),
    2: (_griewank, _schwefel),
    3: (_rastrigin, _rosenbrock),
    4: (_ackley, _griewank),
    5: (_sphere, _sphere),
    6: (_rosenbrock, _schwefel),
    7: (_ackley, _rosenbrock),
    8: (_griewank, _sphere),
    9: (_sphere, _ackley),
}


def _shares(n_obj: int) -> NDArray:
    """Each group's share of the distance variables, from the logistic map."""
    chaos = [0.1]
    for _ in range(n_obj):
        chaos.append(3.8 * chaos[-1] * (1 - chaos[-1]))
    return np.array(chaos[1:]) / sum(chaos[1:])


def least_variables(n_obj: int, parts: int) -> int:
    """The fewest variables that leave no part empty."""
    return n_obj - 1 + math.ceil(parts / _shares(n_obj).min())


def upper_bounds(n_obj: int, n_var: int) -> NDArray:
    return np.where(np.arange(n_var) < n_obj - 1, 1.0, 10.0)


def distances(number: int, n_obj: int, parts: int, x: Array) -> Array:
    """One distance per objective. The few variables that fill no part are ignored."""
    share = jnp.arange(n_obj, len(x) + 1, dtype=x.dtype) / len(x)
    y = (1 + (share if number <= 4 else jnp.cos(np.pi / 2 * share))) * x[n_obj - 1 :] - 10 * x[0]
    lengths = (_shares(n_obj) * len(y) / parts).astype(int)
    groups = jnp.split(y, np.cumsum(parts * lengths).tolist())[:-1]
    return jnp.stack(
        [
            LANDSCAPES[number][i % 2](group.reshape(parts, -1)).sum() / len(group)
            for i, group in enumerate(groups)
        ]
    )


def overlapped(g: Array) -> Array:
    """Add to each objective's distance that of the next objective."""
    return g + jnp.pad(g[1:], (0, 1))


def objectives(number: int, n_obj: int, parts: int, x: Array) -> Array:
    position, g = x[: n_obj - 1], distances(number, n_obj, parts, x)
    if number <= 4:
        return (1 + g) * cascade(position, 1 - position)
    if number <= 8:
        return (1 + overlapped(g)) * cascade(*quarter_turn(position))
    return dtlz.disconnected(position, 1 + g.sum())


def front(number: int, n_obj: int, size: int | None) -> NDArray:
    """The usual reference front. Where x1 > 0.9, Rosenbrock's optimum lies outside the box."""
    if number == 9:
        return dtlz.front(7, n_obj, size)
    return (fronts.simplex_sample if number <= 4 else fronts.sphere_sample)(n_obj, size)
