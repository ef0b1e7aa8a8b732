"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings


class NSGA2State(NamedTuple):
    population: Population
    rank: Array
    crowding: Array


@dataclass(frozen=True)
class NSGA2(BinaryVariation):
    """Survivors and tournaments go by nondominated rank, then by crowding distance.

    As in PlatEMO, SBX has a rate of 0.9 and clips to the bounds, and contestants are drawn afresh.
    In pymoo and Deb's program, SBX narrows its spread, a contestant that dominates wins, and every
    member plays twice, which lowers the IGD of a short run on ZDT1 by about an eighth.
    """

    label = "NSGA-II"

    crossover_rate: float = settings.probability(0.9)

    def init(self, setup: Setup, population: Population) -> NSGA2State:
        return self._select(population)

    def ask(self, setup: Setup, state: NSGA2State, key: Array) -> Array:
        merits = (state.population.violation, state.rank, -state.crowding)
        return self.breed(setup, key, state.population.X, merits)

    def tell(self, setup: Setup, state: NSGA2State, children: Population, key: Array) -> NSGA2State:
        return self._select(state.population.join(children))

    def _select(self, pool: Population) -> NSGA2State:
        f = ops.translate(ops.clear_rounding(pool.F))
        eligible, _ = ops.contenders(pool.violation, self.size)
        rank = ops.pareto_ranks(f, eligible, self.size)
        crowding = ops.crowding_distance(f, rank)
        kept = ops.fill_least(-crowding, *ops.split_fronts(rank), self.size)
        chosen = ops.compact(kept, self.size)
        return NSGA2State(pool.pick(chosen), ops.take(rank, chosen), ops.take(crowding, chosen))
