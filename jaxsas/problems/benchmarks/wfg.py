"""WFG1-9 (Huband, Hingston, Barone and While, 2006).

Each function takes variables scaled to [0, 1], with `k` position variables first, and returns
one value per position group and one distance value.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas.core.shapes import ArrayT
from jaxsas.problems.benchmarks import fronts
from jaxsas.problems.benchmarks.surfaces import cascade, quarter_turn

OPTIMUM = 0.35


def _unit(y: Array) -> Array:
    return jnp.clip(y, 0, 1)


def _linear_shift(y: Array) -> Array:
    return jnp.where(y <= OPTIMUM, (OPTIMUM - y) / OPTIMUM, (y - OPTIMUM) / (1 - OPTIMUM))


def _deceptive_shift(y: Array, width: float = 0.001, decoy: float = 0.05) -> Array:
    left, right = OPTIMUM - width, OPTIMUM + width
    well = jnp.abs(y - OPTIMUM) / width
    below = decoy + (1 - decoy) * y / left
    above = decoy + (1 - decoy) * (1 - y) / (1 - right)
    return _unit(jnp.where(y < left, below, jnp.where(y > right, above, well)))


def _multimodal_shift(y: Array, minima: int, hills: int) -> Array:
    offset = jnp.where(y <= OPTIMUM, 1, -1).astype(y.dtype) * _linear_shift(y) / 2
    ripple = jnp.cos((4 * minima + 2) * np.pi * (0.5 - offset))
    return _unit((1 + ripple + 4 * hills * offset**2) / (hills + 2))


def _flat_bias(y: Array, level: float = 0.8, start: float = 0.75, end: float = 0.85) -> Array:
    above = level + (1 - level) * (y - end) / (1 - end)
    return _unit(jnp.where(y < start, level * y / start, jnp.where(y > end, above, level)))


def _dependent_bias(y: Array, u: Array) -> Array:
    pivot = 0.98 / 49.98
    return y ** (0.02 + 49.98 * (pivot - (1 - 2 * u) * jnp.abs(jnp.floor(0.5 - u) + pivot)))


def _mean_of_later(y: Array) -> Array:
    return jnp.cumsum(y[::-1])[::-1][1:] / np.arange(len(y) - 1, 0, -1).astype(y.dtype)


def _nonseparable(y: Array) -> Array:
    """WFG's nonseparable reduction of the last axis, in which every two entries interact."""
    size = y.shape[-1]
    half = -(-size // 2)
    links = jnp.abs(y[..., :, None] - y[..., None, :]).sum(axis=(-1, -2))
    return _unit((y.sum(axis=-1) + links) / (half * (1 + 2 * size - 2 * half)))


def _by_group(reduce: Callable[[Array], Array], y: Array, k: int, n_obj: int) -> Array:
    return jnp.concatenate([reduce(y[:k].reshape(n_obj - 1, -1)), reduce(y[k:][None])])


def _means(y: Array, k: int, n_obj: int) -> Array:
    return _by_group(lambda group: group.mean(axis=-1), y, k, n_obj)


def _shift_distance(y: Array, k: int) -> Array:
    return jnp.concatenate([y[:k], _linear_shift(y[k:])])


def _wfg1(y: Array, k: int, n_obj: int, decimals: int | None = None) -> Array:
    flat = _flat_bias(_linear_shift(y[k:]))
    y = jnp.concatenate([y[:k], flat if decimals is None else flat.round(decimals)]) ** 0.02
    weights = jnp.arange(1, len(y) + 1, dtype=y.dtype)
    return _means(weights * y, k, n_obj) / _means(weights, k, n_obj)


def _wfg2(y: Array, k: int, n_obj: int) -> Array:
    pairs = _nonseparable(_linear_shift(y[k:]).reshape(-1, 2))
    return _means(jnp.concatenate([y[:k], pairs]), k, n_obj)


def _wfg4(y: Array, k: int, n_obj: int) -> Array:
    return _means(_multimodal_shift(y, 30, 10), k, n_obj)


def _wfg5(y: Array, k: int, n_obj: int) -> Array:
    return _means(_deceptive_shift(y), k, n_obj)


def _wfg6(y: Array, k: int, n_obj: int) -> Array:
    return _by_group(_nonseparable, _shift_distance(y, k), k, n_obj)


def _wfg7(y: Array, k: int, n_obj: int) -> Array:
    y = jnp.concatenate([_dependent_bias(y[:k], _mean_of_later(y)[:k]), y[k:]])
    return _means(_shift_distance(y, k), k, n_obj)


def _wfg8(y: Array, k: int, n_obj: int) -> Array:
    mean_of_earlier = _mean_of_later(y[::-1])[::-1]
    y = jnp.concatenate([y[:k], _dependent_bias(y[k:], mean_of_earlier[k - 1 :])])
    return _means(_shift_distance(y, k), k, n_obj)


def _wfg9(y: Array, k: int, n_obj: int) -> Array:
    y = jnp.concatenate([_dependent_bias(y[:-1], _mean_of_later(y)), y[-1:]])
    y = jnp.concatenate([_deceptive_shift(y[:k]), _multimodal_shift(y[k:], 30, 95)])
    return _by_group(_nonseparable, y, k, n_obj)


_TRANSITIONS: list[Callable[..., Array]]
_TRANSITIONS = [_wfg1, _wfg2, _wfg2, _wfg4, _wfg5, _wfg6, _wfg7, _wfg8, _wfg9]


def _shape(number: int, position: Array) -> Array:
    if number == 3:
        return cascade(position, 1 - position)
    cosine, sine = quarter_turn(position)
    if number > 3:
        return cascade(sine, cosine)
    return cascade(1 - cosine, 1 - sine).at[-1].set(_last_shape(jnp, number, position[0]))


def _last_shape(xp: ModuleType, number: int, x: ArrayT) -> ArrayT:
    """The last objective's shape, which is mixed in WFG1 and disconnected in WFG2."""
    if number == 1:
        return 1 - x + xp.sin(10 * np.pi * x) / (10 * np.pi)
    return 1 - x * xp.cos(5 * np.pi * x) ** 2


def objectives(number: int, n_obj: int, k: int, x: Array, **variant: int) -> Array:
    """The objectives of WFG `number`. For WFG1, `variant` may hold `decimals` for its flat bias."""
    y = _unit(x / upper_bounds(len(x)).astype(x.dtype))
    reduced = _unit(_TRANSITIONS[number - 1](y, k, n_obj, **variant))
    position, distance = reduced[:-1], reduced[-1]
    if number == 3:
        position = jnp.concatenate([position[:1], distance * (position[1:] - 0.5) + 0.5])
    return distance + upper_bounds(n_obj).astype(x.dtype) * _shape(number, position)


def upper_bounds(count: int) -> NDArray:
    return 2.0 * np.arange(1, count + 1)


def front(number: int, n_obj: int, size: int | None) -> NDArray:
    """The reference front. For WFG3 it is the usual line, which is whole only for 2 objectives."""
    if number > 3:
        shape = fronts.sphere_sample(n_obj, size)
    elif number == 3:
        x = np.linspace(0, 1, size or fronts.CURVE_POINTS)[:, None]
        shape = np.hstack([x / 2.0 ** np.minimum(np.arange(n_obj - 1, 0, -1), n_obj - 2), 1 - x])
    else:
        shape = _convex_front(number, n_obj, size or fronts.usual_size(n_obj))
    return shape * upper_bounds(n_obj)


def _convex_front(number: int, n_obj: int, size: int) -> NDArray:
    """The unscaled front of WFG1 or WFG2.

    The first position variable sets the last objective, and scales the surface of the others. Even
    positions would crowd at the last axis, so that surface is sampled along directions.
    """
    directions, x = fronts.candidates(n_obj - 1, size)
    # The arc (1 - cos, 1 - sin) meets the direction (a, b) at (a, b) / (a + b + sqrt(2 a b)).
    length = functools.reduce(lambda a, b: a + b + np.sqrt(2 * a * b), directions.T)
    last = functools.partial(_last_shape, np, number)
    if number == 2:
        x = fronts.record_lows(last, 1, x)
    others = directions * ((1 - np.cos(np.pi / 2 * x)) / length)[:, None]
    points = np.column_stack([others, np.maximum(last(x), 0)])
    return fronts.thinned(np.concatenate([np.eye(n_obj), points]), size)
