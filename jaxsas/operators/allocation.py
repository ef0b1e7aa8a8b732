"""Utility-based resource allocation (Zhang, Liu and Li, 2009): who gets the next children."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._kernels.ordering import count_true, histogram, indices, marked_first, take
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.sampling import distinct_winners

TOURNAMENT = 10
CHALLENGERS = 3
STEPS_PER_GENERATION = 5


def step_size(pop_size: int) -> int:
    return max(1, pop_size // STEPS_PER_GENERATION)


def choose_subproblems(key: Array, utility: Array, on_axis: Array, count: int) -> Array:
    """The axis subproblems, then winners of tournaments among those not yet chosen.

    One place always goes to a tournament, so that a small population does not starve.
    """
    first, draws = jnp.minimum(count_true(on_axis), count - 1), Draws.named(key, "allocation")
    return distinct_winners(draws, utility, marked_first(on_axis), first, count, TOURNAMENT)


def updated_utility(utility: Array, earlier: Array, now: Array) -> Array:
    """From each subproblem's g at the last update and now: 1 while it improves, else decaying."""
    gain = (earlier - now) / jnp.maximum(earlier, 1e-12)
    gain = jnp.where(gain > 0, gain, 0)
    return jnp.where(gain > 0.001, 1, (0.95 + 50 * gain) * utility)


def favoured_members(key: Array, utility: Array, share: ArrayLike) -> Array:
    """Every member once, but `share` of them give way to any of a few more useful challengers."""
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
