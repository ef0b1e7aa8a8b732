"""Generated problems: valleys, knapsacks, and fronts with rugged or noisy objectives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

import jaxsas

EXACT_HYPERVOLUME = 5 / 6  # of sqrt(f1) + sqrt(f2) = 1, up to its nadir point (1, 1)


def _valley(x: Array, data: dict[str, Array]) -> Array:
    y = (data["R"] @ (x - data["c"]) if "R" in data else x - data["c"]) * data["S"]
    h = data["h"]
    return jnp.stack([((y - h) ** 2).sum(), ((y + h) ** 2).sum()]) / (4 * h @ h)


def valley(n_var: int, condition: float, instance: int = 0) -> jaxsas.Problem:
    """|S R (x - c) - h|^2 and |S R (x - c) + h|^2 in [-5, 5], over the front's range.

    R is a rotation, and S is diagonal and log-spaced from 1. With a condition of 1 the objectives
    are two spheres, and R is left out.
    """
    random = np.random.default_rng([n_var, instance])
    data: dict[str, Any] = {"c": random.uniform(-2, 2, n_var), "h": random.uniform(-2, 2, n_var)}
    data["S"] = condition ** np.linspace(0, 0.5, n_var)
    if condition > 1:
        data["R"] = np.linalg.qr(random.normal(size=(n_var, n_var)))[0]
    return jaxsas.Problem(_valley, [-5] * n_var, [5] * n_var, data=data, name=f"valley{n_var}")


def _curved(x: Array, data: dict[str, Array]) -> Array:
    y = data["R"] @ (x[1:] - data["c"]) + 1
    distance = (100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum() / 20
    return 0.5 + jnp.stack([x[0], -x[0]]) / 10 + distance


def curved_valley(n_var: int = 20, instance: int = 0) -> jaxsas.Problem:
    """The front f1 + f2 = 1, plus a twentieth of Rosenbrock's function, rotated and shifted."""
    random, count = np.random.default_rng([n_var, instance]), n_var - 1
    rotation = np.linalg.qr(random.normal(size=(count, count)))[0]
    data = {"R": rotation, "c": random.uniform(-2, 2, count)}
    return jaxsas.Problem(_curved, [-5] * n_var, [5] * n_var, data=data, name="curved valley")


def _rugged(x: Array, shift: Array) -> Array:
    y = x[1:] - shift
    g = 1 + (y**2 + 20 * jnp.sin(np.pi * y) ** 2).sum()
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


def shifted_rastrigin(n_var: int = 10, instance: int = 0) -> jaxsas.Problem:
    """ZDT4, with the optimum of its Rastrigin distance moved off the centre of the box."""
    shift = np.random.default_rng([n_var, instance]).uniform(-4, 4, n_var - 1)
    lower, upper = [0] + [-5] * (n_var - 1), [1] + [5] * (n_var - 1)
    front = jaxsas.get_problem("zdt4").pareto_front
    return jaxsas.Problem(_rugged, lower, upper, data=shift, front=front, name="shifted Rastrigin")


def _curve(x: Array) -> Array:
    g = 1 + 9 * jnp.mean((x[1:] - 0.3) ** 2)
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


def noisy_curve(deviation: float) -> jaxsas.Problem:
    """ZDT1's front with a smooth distance in 10 variables, and normal noise on each objective."""

    def noisy(x: Array, key: Array) -> Array:
        return _curve(x) + deviation * jax.random.normal(key, (2,))

    return jaxsas.Problem(noisy, [0] * 10, [1] * 10, stochastic=True)


def reported_and_true(result: jaxsas.Result) -> NDArray:
    """Per seed, the hypervolume of a `noisy_curve`'s front as reported, and without the noise."""
    fronts = [result.front(at) for at in range(len(result.seeds))]
    pairs = [(F, np.asarray(jax.vmap(_curve)(jnp.asarray(X)))) for X, F in fronts]
    return np.array([[jaxsas.hypervolume(F, [1.1, 1.1]) for F in pair] for pair in pairs])


def knapsack(items: int, n_obj: int, instance: int = 0, room: float = 0.5) -> jaxsas.Problem:
    """Values and weights from 1 to 300. Its front is the exact best packing for 300 weightings."""
    table = np.random.default_rng([items, n_obj, instance]).integers(1, 301, (items, n_obj + 1))
    values, weights, capacity = table[:, :-1], table[:, -1], int(room * table[:, -1].sum())

    def best_packing(importance: NDArray) -> NDArray:
        worth, packed = np.zeros(capacity + 1), np.zeros((items, capacity + 1), bool)
        for item, (value, weight) in enumerate(zip(values @ importance, weights, strict=True)):
            with_it = worth[:-weight] + value
            packed[item, weight:] = with_it > worth[weight:]
            np.maximum(worth[weight:], with_it, out=worth[weight:])
        chosen, left = np.zeros(items, bool), capacity
        for item in reversed(range(items)):
            chosen[item] = packed[item, left]
            left -= int(weights[item] * chosen[item])
        return chosen @ values

    def outcome(design: Any, table: Array) -> jaxsas.Outcome:
        sums = design["packed"].astype(table.dtype) @ table
        return jaxsas.Outcome(sums[:-1], constraints=sums[-1:] - capacity)

    return jaxsas.Problem(
        outcome,
        variables={"packed": jaxsas.Binary(items)},
        maximize=[True] * n_obj,
        data=table.astype(float),
        front=np.array([best_packing(row) for row in jaxsas.weight_vectors(300, n_obj)], float),
        name=f"knapsack{items}",
    )


def share_of_front(result: jaxsas.Result, front: NDArray) -> NDArray:
    """Per seed, the share of a maximised front's hypervolume, up to its nadir point."""
    nadir = front.min(axis=0)
    return result.score(nadir, "hypervolume") / jaxsas.hypervolume(-front, -nadir)
