"""An algorithm with weight vectors, written from the public operators and compared with NSGA-III.

It is a plain form of theta-DEA (Yuan, Xu, Wang and Yao, 2016). Members are grouped by their
nearest weight vector, and ranked within each group by PBI.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

import jaxsas
from jaxsas import operators as ops


class State(NamedTuple):
    population: ops.Population
    ideal: Array


@dataclass(frozen=True)
class ThetaDEA(jaxsas.DirectedAlgorithm):
    theta: float = 5.0

    def init(self, setup: jaxsas.Setup, population: ops.Population) -> State:
        return State(population, ops.ideal_point(population))

    def ask(self, setup: jaxsas.Setup, state: State, key: Array) -> Array:
        return self.breed(setup, key, state.population.X)

    def tell(
        self, setup: jaxsas.Setup, state: State, children: ops.Population, key: Array
    ) -> State:
        pool, ideal = state.population.join(children), ops.ideal_point(children, state.ideal)
        eligible, _ = ops.contenders(pool.violation, self.size)
        rank = ops.pareto_ranks(pool.F, eligible, self.size)
        ranked = jnp.logical_or(*ops.split_fronts(rank))

        f = ops.translate(pool.F, ideal, ops.extent(ops.translate(pool.F, ideal), rank == 1))
        cell = ops.associate(f, setup.weights)
        g = ops.scalarize(f, setup.weights[cell], "pbi", self.theta)
        ahead = ranked[None] & (cell[None] == cell[:, None]) & (g[None] < g[:, None])
        kept = ops.fill_least(ahead.sum(axis=1), jnp.zeros_like(ranked), ranked, self.size)
        return State(pool.pick(ops.compact(kept, self.size)), ideal)


study = jaxsas.compare(
    [ThetaDEA(91), jaxsas.NSGA3(91)], jaxsas.get_problem("dtlz2"), seeds=10, evaluations=10_000
)
print(study)
