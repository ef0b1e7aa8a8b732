"""NSGA-III (Deb and Jain, 2014)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import origin
from jaxsas.operators import Population, settings


class NSGA3State(NamedTuple):
    population: Population
    ideal: Array
    worst: Array  # the greatest feasible value seen of each objective
    extremes: Population  # one per objective


@dataclass(frozen=True)
class NSGA3(BinaryVariation, DirectedAlgorithm):
    """Survivors go by nondominated rank, then to the least crowded reference directions.

    Objectives are always normalised, by the hyperplane through the extreme points.

    It has pymoo's safeguards for that. With constraints, parents win a tournament on violation.
    """

    label = "NSGA-III"

    crossover_index: float = settings.rate(30.0)

    def init(self, setup: Setup, population: Population) -> NSGA3State:
        blank = population.pick(jnp.zeros(population.F.shape[1], jnp.int32))
        extremes = blank._replace(violation=jnp.full_like(blank.violation, jnp.inf))
        return NSGA3State(population, ops.ideal_point(population), _highest(population), extremes)

    def ask(self, setup: Setup, state: NSGA3State, key: Array) -> Array:
        # Among feasible members every tournament is a tie, so parents are uniform.
        return self.breed(setup, key, state.population.X, state.population.violation)

    def tell(self, setup: Setup, state: NSGA3State, children: Population, key: Array) -> NSGA3State:
        size = self.size
        pool = state.population.join(children)
        ideal, worst = (
            ops.ideal_point(children, state.ideal),
            jnp.maximum(state.worst, _highest(children)),
        )
        eligible, _ = ops.contenders(pool.violation, size)
        f = ops.translate(pool.F, ideal)
        rank = ops.pareto_ranks(ops.clear_rounding(pool.F), eligible, size)

        seen = state.extremes.join(pool)
        among = seen.feasible & jnp.concatenate([state.extremes.feasible, rank == 1])
        extremes = seen.pick(ops.extreme_points(ops.translate(seen.F, ideal), among))
        scale, solved = ops.intercepts(ops.translate(extremes.F, ideal))
        scale = jnp.where(
            solved,
            jnp.minimum(scale, worst - origin(ideal)),
            ops.extent(f, rank == 1, 0.0),
        )
        f = ops.translate(
            pool.F, ideal, jnp.where(scale > 1e-6, scale, ops.extent(f, eligible, 1.0))
        )

        cell = ops.associate(f, setup.subproblems)
        distance = ops.ray_distance(f, setup.subproblems, cell)
        kept = ops.fill_niches(key, cell, *ops.split_fronts(rank), size, distance)
        return NSGA3State(pool.pick(ops.compact(kept, size)), ideal, worst, extremes)


def _highest(population: Population) -> Array:
    return -ops.ideal_point(population._replace(F=-population.F))
