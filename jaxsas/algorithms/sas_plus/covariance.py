"""The proposer that learns how variables are coupled."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas.algorithms.sas_plus.strategy import Searches, Strategy
from jaxsas.core import settings


@dataclass(frozen=True)
class Covariance(Strategy):
    """An evolution strategy that learns how the variables are coupled, as CMA-ES does.

    It follows narrow valleys in any direction. A child costs the square of the number of
    variables. The factor of the covariance matrix is updated directly, so nothing is decomposed
    (Beyer and Sendhoff, 2017).
    """

    children_per_search = 50

    floor: float = settings.probability(0.05)

    def _bounded(self, U: Array, centres_of: Searches | None = None) -> Array:
        """Mirrored. Wide steps that were clipped would draw the population into the corners."""
        return jnp.abs(U - 2 * jnp.round(U / 2))

    def _entries_per_variable(self, n_var: int) -> float:
        return (n_var + 1) / 2

    def _first_shape(self, n_var: int, dtype: np.dtype) -> Array:
        return jnp.eye(n_var, dtype=dtype)

    def _shaped(self, shape: Array, z: Array) -> Array:
        return jnp.matmul(z, shape.T, precision="highest")

    def _learned(self, shape: Array, z: Array, votes: Array) -> Array:
        identity = jnp.eye(len(shape), dtype=shape.dtype)
        change = jnp.matmul(z.T * votes[None], z, precision="highest")
        change -= jnp.trace(change) / len(shape) * identity
        return shape + jnp.matmul(shape, change, precision="highest")
