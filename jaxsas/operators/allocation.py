"""Utility-based resource allocation (Zhang, Liu and Li, 2009): who gets the next children."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, marked_first, materialize
from jaxsas.core.draws import Draws

TOURNAMENT = 10
STEPS_PER_GENERATION = 5


def step_size(pop_size: int) -> int:
    return max(1, pop_size // STEPS_PER_GENERATION)


def choose_subproblems(key: Array, utility: Array, on_axis: Array, count: int) -> Array:
    """The indices of `count` subproblems: those on the axes, then winners by their utility.

    Each tournament is among those not yet chosen. One place always goes to a tournament, so that
    a small population does not starve.
    """
    first, draws = jnp.minimum(count_true(on_axis), count - 1), Draws.named(key, "allocation")
    return _distinct_winners(draws, utility, marked_first(on_axis), first, count, TOURNAMENT)


def updated_utility(utility: Array, earlier: Array, now: Array) -> Array:
    """The new utilities, from g at the last update and now: 1 while g improves, else decaying."""
    gain = (earlier - now) / jnp.maximum(earlier, 1e-12)
    gain = jnp.where(gain > 0, gain, 0)
    return jnp.where(gain > 0.001, 1, (0.95 + 50 * gain) * utility)


def _distinct_winners(
    draws: Draws, merit: Array, queue: Array, first: Array, count: int, entrants: int
) -> Array:
    """The first `count` places of `queue`, where those from `first` on are won in tournaments.

    Each place goes to the greatest merit of some entrants that have no place yet.
    """
    place = indices(count)[:, None]
    drawn = place + draws.below((count, entrants), len(merit) - place)

    def fill(place: Array, queue: Array) -> Array:
        winner = drawn[place, jnp.argmax(merit[queue[drawn[place]]])]
        chosen, displaced = materialize((queue[winner], queue[place]))
        return queue.at[winner].set(displaced).at[place].set(chosen)

    return lax.fori_loop(first, count, fill, queue)[:count]
