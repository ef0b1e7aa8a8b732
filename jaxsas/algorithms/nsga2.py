"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.crowding import crowding_distance
from jaxsas._kernels.dominance import last_rank, pareto_ranks
from jaxsas._kernels.mating import tournament
from jaxsas._kernels.ordering import compact, count_true, magnitude_key, smallest, take
from jaxsas._kernels.population import Population, contenders, translate
from jaxsas._kernels.randomness import Draws
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import BinaryVariation


class NSGA2State(NamedTuple):
    population: Population
    rank: Array
    crowding: Array


@dataclass(frozen=True)
class NSGA2(BinaryVariation):
    """Survivors and tournaments go by nondominated rank, then by crowding distance."""

    label = "NSGA-II"

    crossover_rate: float = settings.probability(0.9)

    def init(self, setup: Setup, population: Population) -> NSGA2State:
        return self._select(population)

    def ask(self, setup: Setup, state: NSGA2State, key: Array) -> Array:
        draws = Draws.from_key(key)
        merits = (state.population.violation, state.rank, -state.crowding)
        parents = tournament(draws["mating"], merits, self.size + self.size % 2)
        return self._breed(draws, setup.space, take(state.population.X, parents), self.size)

    def tell(self, setup: Setup, state: NSGA2State, children: Population, key: Array) -> NSGA2State:
        return self._select(state.population.join(children))

    def _select(self, pool: Population) -> NSGA2State:
        f = translate(pool.F, jnp.zeros_like(pool.F[0]))
        rank = pareto_ranks(f, contenders(pool.violation, self.size)[0], self.size)
        crowding = crowding_distance(f, rank)
        kept, last = rank < last_rank(rank), rank == last_rank(rank)
        kept |= smallest(-magnitude_key(crowding), last, self.size - count_true(kept))
        chosen = compact(kept, self.size)
        return NSGA2State(pool.pick(chosen), take(rank, chosen), take(crowding, chosen))
