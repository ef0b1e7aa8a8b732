"""Constraints as a penalty whose weight rises and falls, so that a population can cross them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.space import NUMBERS, SIMPLEX, Space
from jaxsas.operators.normalization import extent, translate

FIRST_WEIGHT = 0.1  # at first, the objectives lead
FEASIBLE_SHARE = 0.15
GROWTH = 0.06  # per generation
LEAST_WEIGHT, MOST_WEIGHT = 1e-5, 1e7
LARGEST_UNIT = 1e20  # a larger violation stands for a failure, and measures nothing
SECANT_SHARE = 0.4
FARTHEST_SECANT = 2.0


class Penalty(NamedTuple):
    """A weight per unit of violation, so that the constraints' own units do not matter."""

    weight: Array
    unit: Array  # the mean of the first violations that the run met, and 0 until then


def can_relax(space: Space) -> bool:
    """Whether at least half the variables are numbers.

    Bits and orders change too slowly for a detour through infeasible points to pay.
    """
    numbers = (
        space.lower.shape[1] if space.kinds is None else len(space.kinds.columns(NUMBERS, SIMPLEX))
    )
    return 2 * numbers >= space.lower.shape[1]


def first_penalty(population: Population) -> Penalty:
    weight = jnp.asarray(FIRST_WEIGHT, population.violation.dtype)
    return Penalty(weight, _mean_violation(population))


def updated_penalty(penalty: Penalty, population: Population, children: Population) -> Penalty:
    """Raise the weight if too few members are feasible, and otherwise lower it."""
    too_few = population.feasible.sum() < int(FEASIBLE_SHARE * len(population.X) + 0.5)
    step = jnp.where(too_few, GROWTH, -GROWTH).astype(penalty.weight.dtype)
    weight = jnp.clip(penalty.weight * jnp.exp(step), LEAST_WEIGHT, MOST_WEIGHT)
    return Penalty(weight, jnp.where(penalty.unit > 0, penalty.unit, _mean_violation(children)))


def _mean_violation(members: Population) -> Array:
    violation = members.violation
    broken = ~members.feasible & ~members.failed & (violation < LARGEST_UNIT)
    broken &= violation <= extent(violation[:, None], broken)[0]
    return jnp.where(broken.any(), violation.mean(where=broken), 0)


def secants(key: Array, base: Array, mate: Array) -> Array:
    """For some infeasible pairs, how far from base to mate the violation should vanish, or else 0.

    The arguments are violations, which have no sign, so it is a guess whether the feasible region
    lies between the two or beyond one. For a linear equality, the right guess is exact.
    """
    draws = Draws.named(key, "secants")
    share = base / jnp.where(draws["between"].chance(base.shape, 0.5), base + mate, base - mate)
    usable = (mate > 0) & (jnp.abs(share) < FARTHEST_SECANT)
    return jnp.where(usable & draws["used"].chance(base.shape, SECANT_SHARE), share, 0)


def penalised(
    pool: Population, ideal: Array, scale: Array, penalty: Penalty
) -> tuple[Array, Array]:
    """f, with each row moved by its weighted violation away from the pool's own ideal point.

    A row keeps its direction, and so its cell. Also returns the violation that remains, which is
    that of the rows without objectives. Until there is a unit, any violation moves a row far.
    """
    least = jnp.where(pool.failed[:, None], jnp.inf, pool.F).min(axis=0)
    violation = jnp.where(pool.failed, 0, pool.violation)[:, None]
    f = translate(pool.F, jnp.minimum(ideal, least), scale)
    moved = jnp.minimum(f, 1e12) + 1e-6  # a row at the ideal point has a direction too
    distance = jnp.minimum(penalty.weight * (violation / penalty.unit), 1e12)
    moved *= 1 + distance / jnp.linalg.norm(moved, axis=1, keepdims=True)
    return jnp.where(violation > 0, moved, f), jnp.where(pool.failed, pool.violation, 0)
