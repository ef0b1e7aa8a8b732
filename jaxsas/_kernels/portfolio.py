"""A mix of variation operators whose shares follow their success."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._kernels.ordering import count_true, indices
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import Space

LOCAL_DE, GLOBAL_DE, SPARSE_DE, SBX = range(4)
NO_OPERATOR = -1
LEAST_SHARES = np.array([0.12, 0.12, 0.01, 0.05], np.float32)
LEARNING_RATE = 0.03
SIDEWAYS_WORTH = 0.04  # of a gain by a child that does not dominate its base


def first_credit() -> Array:
    return jnp.full(len(LEAST_SHARES), 1e-9, jnp.float32)


def shares(credit: Array) -> Array:
    """Each operator's least share, and the remainder in proportion to its squared credit."""
    claims = (credit / credit.max()) ** 2
    return claims / claims.sum() * (1 - LEAST_SHARES.sum()) + LEAST_SHARES


def choose_operators(draws: Draws, credit: Array, count: int) -> Array:
    ends = jnp.cumsum(shares(credit))[:-1]
    return lax.optimization_barrier(
        count_true(draws.uniform((count,))[None] > ends[:, None], axis=0)
    )


def rewards(gains: Array, steps: Array, changes: Array, space: Space) -> Array:
    """What each child earns, from its gain and how its variables and objectives left its base's.

    Short steps gain most often, and rewarding the gain alone ends in premature convergence.
    A step along the front also gains, by nearing a weight vector, but converges nothing.
    """
    width = space.upper - space.lower
    length = jnp.sqrt(((steps / jnp.where(width > 0, width, 1)) ** 2).mean(axis=1))
    earned = gains * jnp.sqrt(length)
    return jnp.where((changes <= 0).all(axis=1), earned, SIDEWAYS_WORTH * earned)


def updated_credit(credit: Array, operators: Array, rewards: Array) -> Array:
    """Move each operator's credit towards the mean reward of its children."""
    rewards = lax.optimization_barrier(rewards.astype(credit.dtype))
    used = operators[None] == indices(len(credit))[:, None]
    uses = jnp.maximum(count_true(used), 1).astype(credit.dtype)
    mean = jnp.where(used, rewards[None], 0).sum(axis=1) / uses
    return credit + LEARNING_RATE * (mean + 1e-15 - credit)
