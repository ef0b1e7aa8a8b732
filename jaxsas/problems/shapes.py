"""Front shapes that several benchmark suites share."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def quarter_turn(x: Array) -> tuple[Array, Array]:
    """cos and sin of pi x / 2, both exactly 0 at the ends.

    In float32 cos(pi / 2) is negative, and would reward points for being far from the front.
    """
    return lax.optimization_barrier((jnp.sin(np.pi / 2 * (1 - x)), jnp.sin(np.pi / 2 * x)))


def cascade(through: Array, turn: Array) -> Array:
    """f_1 is the product of all of `through`; each later f stops one sooner and takes `turn`."""
    product, shape = jnp.ones((), through.dtype), []
    for passing, turning in zip(through, turn, strict=True):
        shape.append(product * turning)
        product = product * passing
    return jnp.stack([product, *reversed(shape)])
