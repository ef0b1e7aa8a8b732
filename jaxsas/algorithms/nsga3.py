"""NSGA-III (Deb and Jain, 2014)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.dominance import last_rank, pareto_ranks
from jaxsas._kernels.filling import fill_niches
from jaxsas._kernels.geometry import nearest, squared_ray_distance, unit_vectors
from jaxsas._kernels.mating import tournament
from jaxsas._kernels.normalization import extent, extreme_points, intercepts
from jaxsas._kernels.ordering import compact, histogram, take
from jaxsas._kernels.population import Population, contenders, lowest, origin, translate
from jaxsas._kernels.randomness import Draws
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import DirectedAlgorithm, Setup
from jaxsas.algorithms.decomposed import BinaryVariation


class NSGA3State(NamedTuple):
    population: Population
    ideal: Array
    worst: Array  # the greatest feasible value seen of each objective
    extremes: Population  # one per objective


@dataclass(frozen=True)
class NSGA3(BinaryVariation, DirectedAlgorithm):
    """Survivors go by nondominated rank, then to the least crowded reference directions.

    Objectives are always normalised, by the hyperplane through the extreme points.
    """

    label = "NSGA-III"

    crossover_index: float = settings.rate(30.0)

    def init(self, setup: Setup, population: Population) -> NSGA3State:
        blank = population.pick(jnp.zeros(population.F.shape[1], jnp.int32))
        extremes = blank._replace(violation=jnp.full_like(blank.violation, jnp.inf))
        return NSGA3State(population, lowest(population), _highest(population), extremes)

    def ask(self, setup: Setup, state: NSGA3State, key: Array) -> Array:
        draws = Draws.from_key(key)
        # Among feasible members every tournament is a tie, so parents are uniform.
        parents = tournament(
            draws["mating"], (state.population.violation,), self.size + self.size % 2
        )
        return self._breed(draws, setup.space, take(state.population.X, parents), self.size)

    def tell(self, setup: Setup, state: NSGA3State, children: Population, key: Array) -> NSGA3State:
        size, directions = self.size, setup.subproblems.directions
        pool = state.population.join(children)
        ideal, worst = lowest(children, state.ideal), jnp.maximum(state.worst, _highest(children))
        eligible, _ = contenders(pool.violation, size)
        f = translate(pool.F, ideal)
        rank = pareto_ranks(f, eligible, size)

        seen = state.extremes.join(pool)
        among = seen.feasible & jnp.concatenate([state.extremes.feasible, rank == 1])
        extremes = seen.pick(extreme_points(translate(seen.F, ideal), among))
        scale, solved = intercepts(translate(extremes.F, ideal))
        scale = jnp.where(
            solved, jnp.minimum(scale, worst - origin(ideal)), extent(f, rank == 1, 0.0)
        )
        f = translate(pool.F, ideal, jnp.where(scale > 1e-6, scale, extent(f, eligible, 1.0)))

        cell = nearest(unit_vectors(f), directions)
        offset = squared_ray_distance(f, take(directions.T, cell).T)
        kept, last = rank < last_rank(rank), rank == last_rank(rank)
        least = jnp.full(size, jnp.inf, f.dtype).at[cell].min(jnp.where(last, offset, jnp.inf))
        head = (offset <= take(least, cell)) & (take(histogram(cell, kept, size), cell) == 0)
        kept = fill_niches(Draws.from_key(key)["niches"], cell, size, kept, last, size, head)
        return NSGA3State(pool.pick(compact(kept, size)), ideal, worst, extremes)


def _highest(population: Population) -> Array:
    return -lowest(population._replace(F=-population.F))
