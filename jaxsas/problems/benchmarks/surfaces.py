"""Front shapes that several benchmark suites share."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas.core.shapes import AnyArray


def quarter_turn(x: Array) -> tuple[Array, Array]:
    """cos and sin of pi x / 2, both exactly 0 at the ends.

    In float32 cos(pi / 2) is negative, and would reward points for being far from the front.
    """
    return lax.optimization_barrier((jnp.sin(np.pi / 2 * (1 - x)), jnp.sin(np.pi / 2 * x)))


def cascade(through: Array, turn: Array) -> Array:
    """f_1 is the product of `through`. Each later f has one factor fewer, and one of `turn`."""
    product, shape = jnp.ones((), through.dtype), []
    for passing, turning in zip(through, turn, strict=True):
        shape.append(product * turning)
        product = product * passing
    return jnp.stack([product, *reversed(shape)])


def wave(xp: ModuleType, turns: AnyArray) -> AnyArray:
    """sin(2 pi turns), exactly 0 at whole turns, where a benchmark may have an isolated optimum."""
    return xp.sin(2 * np.pi * (turns - xp.round(turns)))


def tilted_ellipse(u: AnyArray, v: AnyArray, a_squared: float, b_squared: float) -> AnyArray:
    """The quadratic form of an ellipse with axis a along (1, 1) and axis b along (1, -1)."""
    return (u + v) ** 2 / (2 * a_squared) + (u - v) ** 2 / (2 * b_squared)
