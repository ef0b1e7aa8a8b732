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
    for challenger, own in zip(challengers, take(utility, challengers), strict=True):
        wins = contested & (own > best)
        chosen, best = jnp.where(wins, challenger, chosen), jnp.where(wins, own, best)
    return chosen


def child_gains(g: Array, cell: Array, survived: Array) -> Array:
    """By what share each surviving child lowered the best g of the parents in its cell.

    `g` and `cell` cover N parents and then N children; `survived` covers the children.
    """
    size = len(survived)
    before = take(jnp.full(size, jnp.inf, g.dtype).at[cell[:size]].min(g[:size]), cell[size:])
    return jnp.where(survived & (g[size:] < before) & (before < jnp.inf), 1 - g[size:] / before, 0)


def cell_gains(gains: Array, born: Array) -> Array:
    """Per cell, the best gain of the children born into it, divided by their number."""
    births = jnp.maximum(histogram(born, jnp.ones(len(born), bool), len(born)), 1)
    return jnp.zeros_like(gains).at[born].max(gains) / births.astype(gains.dtype)
