"""Scouts: points that each search along coordinates by themselves, and so cannot crowd together.

Selection lets the first good region take over a population. Nothing competes with a scout, so
regions that are slow to converge are still on offer later.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.space import Space

PERIOD = 3  # one generation in this many goes to the scouts, so the population never stands still
TRIALS_PER_VARIABLE = 60
FIRST_RADIUS, LAST_RADIUS = 0.7, 0.005  # as shares of a variable's range
FIRST_REDRAWN_SHARE = 0.6  # of the trials, which draw from the whole range; it falls to 0


def trials_per_round(scouts: int, children: int, n_var: int) -> int:
    """How many trials a scout makes in a generation. One more child evaluates the scout itself."""
    return min(children // scouts - 1, n_var)


def duration(trials: int, n_var: int) -> int:
    """The generation at which scouting ends."""
    return PERIOD * math.ceil(TRIALS_PER_VARIABLE * n_var / trials)


def is_due(generation: Array, trials: int, n_var: int) -> Array:
    return (generation % PERIOD == 0) & (generation < duration(trials, n_var))


def probes(key: Array, scouts: Array, generation: Array, trials: int, space: Space) -> Array:
    """What to evaluate: the scouts, then a copy of them per trial with a variable changed."""
    (count, n_var), draws = scouts.shape, Draws.named(key, "scouts")
    progress = generation.astype(scouts.dtype) / duration(trials, n_var)
    radius = FIRST_RADIUS * jnp.exp(math.log(LAST_RADIUS / FIRST_RADIUS) * progress)
    trial = jnp.arange((trials + 1) * count, dtype=generation.dtype)[:, None] // count - 1
    column = (generation // PERIOD * trials + trial) % n_var
    changed = (trial >= 0) & (column == jnp.arange(n_var, dtype=column.dtype)[None])

    X, share = jnp.tile(scouts, (trials + 1, 1)), draws["step"].uniform(trial.shape, scouts.dtype)
    redrawn = draws["redrawn"].chance(trial.shape, FIRST_REDRAWN_SHARE * (1 - progress))
    width = space.upper - space.lower
    tried = jnp.where(redrawn, space.lower + share * width, X + (2 * share - 1) * radius * width)
    return space.snap(jnp.where(changed, tried, X))


def advanced(count: int, trials: int, told: Population) -> Array:
    """The scouts, each with every change that improved it. `told` begins with their probes."""
    X, F, violation = (a[: (trials + 1) * count].reshape(trials + 1, count, -1) for a in told)
    no_worse, ahead = (F[:1] >= F).all(axis=2, keepdims=True), (F[:1] > F).any(2, keepdims=True)
    better = (violation < violation[:1]) | ((violation == violation[:1]) & no_worse & ahead)
    changed = better & (X[:1] != X)
    # A repair can make several trials change one variable. Any one of its values is in the box.
    return jnp.where(changed.any(axis=0), jnp.where(changed, X, -jnp.inf).max(axis=0), X[0])
