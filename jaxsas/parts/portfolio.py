"""A mix of variation operators whose shares follow their success."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas.parts.ordering import count_true, indices
from jaxsas.parts.randomness import Draws
from jaxsas.parts.space import Space

LOCAL_DE, GLOBAL_DE, SPARSE_DE, SBX = range(4)
LEAST_SHARES = np.array([0.16, 0.25, 0.01, 0.02], np.float32)
LEARNING_RATE = 0.1


def first_credit() -> Array:
    return jnp.full(len(LEAST_SHARES), 1e-9, jnp.float32)


def shares(credit: Array) -> Array:
    """Each operator's least share, and the remainder in proportion to credit."""
    return credit / credit.sum() * (1 - LEAST_SHARES.sum()) + LEAST_SHARES


def choose_operators(draws: Draws, credit: Array, count: int) -> Array:
    ends = jnp.cumsum(shares(credit))[:-1]
    return lax.optimization_barrier(
        count_true(draws.uniform((count,))[None] > ends[:, None], axis=0)
    )


def updated_credit(
    credit: Array, operators: Array, steps: Array, gains: Array, space: Space
) -> Array:
    """Move each operator's credit towards the mean reward of its children.

    A child earns its gain times the length of its step. Short steps gain most often, and
    rewarding the gain alone ends in premature convergence.
    """
    width = space.upper - space.lower
    length = jnp.sqrt(((steps / jnp.where(width > 0, width, 1)) ** 2).mean(axis=1))
    reward = lax.optimization_barrier((gains * length).astype(credit.dtype))
    used = operators[None] == indices(len(credit))[:, None]
    mean = jnp.where(used, reward[None], 0).sum(axis=1) / jnp.maximum(count_true(used), 1).astype(
        credit.dtype
    )
    return credit + LEARNING_RATE * (mean + 1e-15 - credit)
