"""Giving more children to the cells that are improving.

It pays under linear constraints, where no search helps breeding to reach the ends of a front.
"""

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import histogram, indices, mark, take
from jaxsas.algorithms.sas_plus.context import Feedback
from jaxsas.core.draws import Draws

CHALLENGERS, CONTESTED_SHARE = 3, 0.6
UTILITY_RATE = 0.03
UNARCHIVED_GAIN = 0.1  # what progress counts for when it does not reach the archive


def favoured_members(key: Array, utility: Array, active: Array) -> Array:
    """A base for each child: its own member, or if `active`, often a tournament's winner."""
    size, draws = len(utility), Draws.named(key, "bases")
    challengers = draws["challengers"].below((CHALLENGERS, size), size)
    contested = active & draws["contested"].chance((size,), CONTESTED_SHARE)
    chosen, best = indices(size), utility
    for challenger, merit in zip(challengers, take(utility, challengers), strict=True):
        wins = contested & (merit > best)
        chosen, best = jnp.where(wins, challenger, chosen), jnp.where(wins, merit, best)
    return chosen


def updated_utility(utility: Array, feedback: Feedback) -> Array:
    """Each cell's utility moves towards the best gain of its children, over their number."""
    size, born = len(utility), feedback.cell
    births = jnp.maximum(histogram(born, jnp.ones(len(born), bool), size), 1)
    gains = jnp.zeros_like(utility).at[born].max(feedback.gain) / births.astype(utility.dtype)
    gains = jnp.where(mark(born, feedback.archived, size), gains, UNARCHIVED_GAIN * gains)
    return utility + UTILITY_RATE * (gains - utility)
