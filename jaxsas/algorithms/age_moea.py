"""AGE-MOEA (Panichella, 2019)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings


class AGEState(NamedTuple):
    population: Population
    rank: Array
    score: Array


@dataclass(frozen=True)
class AGEMOEA(BinaryVariation):
    """NSGA-II with a survival score in the p-norm that fits the shape of the first front.

    In the first front the score is diversity over distance from the ideal point. In the others
    it is closeness to the ideal point. Objectives are always normalised.

    The corners are the members nearest to the axes, once the front is divided by its ranges. One
    member may serve several axes, where pymoo takes another for each. pymoo also picks by position
    when the cut falls in a later front.
    """

    label = "AGE-MOEA"

    crossover_index: float = settings.rate(30.0)

    def init(self, setup: Setup, population: Population) -> AGEState:
        return self._select(population)

    def ask(self, setup: Setup, state: AGEState, key: Array) -> Array:
        merits = (state.population.violation, state.rank, -state.score)
        return self.breed(setup, key, state.population.X, merits)

    def tell(self, setup: Setup, state: AGEState, children: Population, key: Array) -> AGEState:
        return self._select(state.population.join(children))

    def _select(self, pool: Population) -> AGEState:
        eligible, _ = ops.contenders(pool.violation, self.size)
        rank = ops.pareto_ranks(ops.clear_rounding(pool.F), eligible, self.size)
        f, p, corners = ops.fit_front(pool.F, rank == 1)
        score = ops.survival_scores(f, rank == 1, corners, p, self.size)
        kept = ops.fill_least(-score, *ops.split_fronts(rank), self.size)
        chosen = ops.compact(kept, self.size)
        return AGEState(pool.pick(chosen), ops.take(rank, chosen), ops.take(score, chosen))
