"""The box of decision variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.randomness import Draws


class Space(NamedTuple):
    """Bounds as rows [1, variable]. `integer` is None when every variable is real."""

    lower: Array
    upper: Array
    integer: Array | None = None

    def snap(self, X: Array) -> Array:
        """The nearest points that a problem may be asked to evaluate."""
        if self.integer is not None:
            X = jnp.where(self.integer, jnp.round(X), X)
        return jnp.clip(X, self.lower, self.upper)

    def sample(self, draws: Draws, count: int) -> Array:
        return self.at(draws.uniform((count, self.lower.shape[1]), self.lower.dtype))

    def at(self, share: Array) -> Array:
        """Points that share of the way through the box. Each integer gets an equal share."""
        lower, upper = self.lower, self.upper
        if self.integer is not None:
            lower = jnp.where(self.integer, lower - 0.5, lower)
            upper = jnp.where(self.integer, upper + 0.5, upper)
        return self.snap(lower + share * (upper - lower))
