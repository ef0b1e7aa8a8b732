"""SPEA2 (Zitzler, Laumanns and Thiele, 2001)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings


class SPEA2State(NamedTuple):
    population: Population  # the paper's archive
    fitness: Array


@dataclass(frozen=True)
class SPEA2(BinaryVariation):
    """Members rank by the strength of those that dominate them, and then by their density.

    Density comes from the exact distance to the k-th nearest, with k the root of the number of
    parents and children. In thinning, a tie in the two nearest distances goes by the index.

    Args:
        normalize: Measure distances in units of the range of the nondominated members.
    """

    normalize: bool = settings.switch(False)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(sensitive_to_scale=not self.normalize)

    def init(self, setup: Setup, population: Population) -> SPEA2State:
        return select_by_strength(population, population.violation, self.size, self.normalize)

    def ask(self, setup: Setup, state: SPEA2State, key: Array) -> Array:
        return self.breed(setup, key, state.population.X, state.fitness)

    def tell(self, setup: Setup, state: SPEA2State, children: Population, key: Array) -> SPEA2State:
        pool = state.population.join(children)
        return select_by_strength(pool, pool.violation, self.size, self.normalize)


def select_by_strength(
    pool: Population, violation: Array, size: int, normalize: bool
) -> SPEA2State:
    """The nondominated members, thinned or filled up to `size`, with their fitness."""
    raw = ops.strength_fitness(ops.clear_rounding(pool.F), violation)
    best = raw == 0
    ideal = jnp.where(best[:, None], pool.F, jnp.inf).min(axis=0)
    scale = ops.extent(ops.translate(pool.F, ideal), best) if normalize else None
    f = ops.translate(pool.F, ideal, scale)
    fitness = raw + 1 / (ops.neighbor_distance(f, math.isqrt(len(f)), ~pool.failed) + 2)
    kept = ops.fill_least(fitness, ops.drop_nearest(f, best, size), ~best, size)
    chosen = ops.compact(kept, size)
    return SPEA2State(pool.pick(chosen), ops.take(fitness, chosen))
