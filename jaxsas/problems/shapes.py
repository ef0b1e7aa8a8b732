"""Front shapes and sampling that several benchmark suites share."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas._kernels.weights import divisions_for, lattice

REFERENCE_POINTS = 10_000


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


def simplex_sample(n_obj: int) -> NDArray:
    """At least 10,000 even points on the simplex: a lattice where that has interior points."""
    divisions = divisions_for(1000 if n_obj == 2 else REFERENCE_POINTS, n_obj)
    if divisions >= 2 * n_obj:
        return lattice(divisions, n_obj)
    spacings = -np.log1p(-cube_sample(n_obj, grid=False)[1:])
    return np.concatenate([np.eye(n_obj), spacings / spacings.sum(axis=1, keepdims=True)])


def sphere_sample(n_obj: int) -> NDArray:
    points = simplex_sample(n_obj)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def cube_sample(dimensions: int, *, grid: bool) -> NDArray:
    """About 10,000 points of the unit cube: a grid, or the unscrambled Sobol sequence."""
    if grid:
        steps = min(1000, round(REFERENCE_POINTS ** (1 / dimensions)))
        axes = np.meshgrid(*[np.linspace(0, 1, steps)] * dimensions, indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, dimensions)
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimensions, scramble=False).random_base2(14)[:REFERENCE_POINTS]
