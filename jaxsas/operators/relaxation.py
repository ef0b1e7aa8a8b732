"""Constraints as a penalty whose weight rises and falls, so that a population can cross them."""

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.population import Population, translate
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import NUMBERS, SIMPLEX, Space

FIRST_WEIGHT = 0.1  # over the mean violation: at first, the objectives lead
FEASIBLE_SHARE = 0.15
GROWTH = 0.06  # per generation
LEAST_WEIGHT, MOST_WEIGHT = 1e-4, 1e6
SECANT_SHARE = 0.4
FARTHEST_SECANT = 2.0


def can_relax(space: Space) -> bool:
    """Bits and orders change a few at a time, so a detour costs them more than it gains."""
    numbers = (
        space.lower.shape[1] if space.kinds is None else len(space.kinds.columns(NUMBERS, SIMPLEX))
    )
    return 2 * numbers >= space.lower.shape[1]


def first_weight(population: Population) -> Array:
    broken = ~population.feasible & ~population.failed
    mean = population.violation.mean(where=broken)
    return FIRST_WEIGHT / jnp.where(broken.any(), mean, 1)


def updated_weight(weight: Array, population: Population) -> Array:
    """Heavier while too few members are feasible, so that they gather along the boundary."""
    too_few = population.feasible.sum() < int(FEASIBLE_SHARE * len(population.X) + 0.5)
    step = jnp.where(too_few, GROWTH, -GROWTH).astype(weight.dtype)
    return jnp.clip(weight * jnp.exp(step), LEAST_WEIGHT, MOST_WEIGHT)


def secants(key: Array, base: Array, mate: Array) -> Array:
    """For some infeasible pairs, how far from base to mate the violation should vanish, or else 0.

    The arguments are violations, which have no sign, so it is a guess whether the feasible region
    lies between the two or beyond one. For a linear equality, the right guess is exact.
    """
    draws = Draws.named(key, "secants")
    share = base / jnp.where(draws["between"].chance(base.shape, 0.5), base + mate, base - mate)
    usable = (mate > 0) & (jnp.abs(share) < FARTHEST_SECANT)
    return jnp.where(usable & draws["used"].chance(base.shape, SECANT_SHARE), share, 0)


def penalised(pool: Population, ideal: Array, scale: Array, weight: Array) -> tuple[Array, Array]:
    """f, with each row moved `weight` times its violation away from the pool's own ideal point.

    A row keeps its direction, and so its cell. Also returns the violation that remains, which is
    that of the rows without objectives.
    """
    least = jnp.where(pool.failed[:, None], jnp.inf, pool.F).min(axis=0)
    violation = jnp.where(pool.failed, 0, pool.violation)[:, None]
    f = translate(pool.F, jnp.minimum(ideal, least), scale).T
    moved = jnp.minimum(f, 1e12) + 1e-6  # a row at the ideal point has a direction too
    moved *= 1 + jnp.minimum(weight * violation, 1e12) / jnp.linalg.norm(
        moved, axis=1, keepdims=True
    )
    return jnp.where(violation > 0, moved, f), jnp.where(pool.failed, pool.violation, 0)
