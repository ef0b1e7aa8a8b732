"""Giving more children to the cells that are improving."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import histogram, indices, take
from jaxsas.core.draws import Draws

CHALLENGERS = 3


def favoured_members(key: Array, utility: Array, share: ArrayLike) -> Array:
    """A base for each child: its own member, or for `share` of them a tournament's winner."""
    size, draws = len(utility), Draws.named(key, "bases")
    challengers = draws["challengers"].below((CHALLENGERS, size), size)
    contested = draws["contested"].chance((size,), share)
    chosen, best = indices(size), utility
    for challenger, merit in zip(challengers, take(utility, challengers), strict=True):
        wins = contested & (merit > best)
        chosen, best = jnp.where(wins, challenger, chosen), jnp.where(wins, merit, best)
    return chosen


def cell_gains(gains: Array, born: Array, size: int) -> Array:
    """Per cell, the best gain of the children born into it, divided by their number."""
    births = jnp.maximum(histogram(born, jnp.ones(len(born), bool), size), 1)
    return jnp.zeros(size, gains.dtype).at[born].max(gains) / births.astype(gains.dtype)
