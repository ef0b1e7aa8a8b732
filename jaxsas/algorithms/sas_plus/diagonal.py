"""The proposer whose cost is linear in the number of variables."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas.algorithms.sas_plus.strategy import Searches, Strategy
from jaxsas.core import settings

BEYOND_BOUNDS = 2  # standard deviations


@dataclass(frozen=True)
class Diagonal(Strategy):
    """An evolution strategy for thousands of variables, which learns a step size for each.

    A child costs time in proportion to the number of variables. The samples stay near the centre,
    where they measure its slope, and the centre then moves several times as far as their mean.
    Its floor is high, because breeding takes the credit for joining up what it finds.
    """

    children_per_search = 100

    floor: float = settings.probability(0.5)

    def _stride(self, n_var: int, samples: int) -> float:
        return math.sqrt(1 + n_var / samples)

    def _bounded(self, U: Array, centres_of: Searches | None = None) -> Array:
        """Clipped. A centre may lie a little outside, which holds its variable on the bound."""
        if centres_of is None:
            return jnp.clip(U, 0, 1)
        beyond = BEYOND_BOUNDS * centres_of.step[:, None] * centres_of.shape[None]
        return jnp.clip(U, -beyond, 1 + beyond)

    def _entries_per_variable(self, n_var: int) -> float:
        return 1

    def _first_shape(self, n_var: int, dtype: np.dtype) -> Array:
        return jnp.ones(n_var, dtype)

    def _shaped(self, shape: Array, z: Array) -> Array:
        return z * jnp.expand_dims(shape, range(z.ndim - 1))

    def _learned(self, shape: Array, z: Array, votes: Array) -> Array:
        change = jnp.matmul(votes, z**2, precision="highest")
        return shape * jnp.exp(change - change.mean())
