"""GDE3 (Kukkonen and Lampinen, 2005)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.decomposed import DifferentialVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import DE, Population, Space, Variation, settings


class GDE3State(NamedTuple):
    population: Population


@dataclass(frozen=True)
class _MutateCopies(Variation):
    """DE alone could never leave a population of identical members."""

    de: Variation
    mutation: Variation

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        X = self.de(key, parents, space)
        copied = (parents[0] == X).all(axis=1, keepdims=True)
        return jnp.where(copied, self.mutation(key, (X,), space), X)


@dataclass(frozen=True)
class GDE3(DifferentialVariation):
    """Each member competes with its trial from DE/rand/1/bin, and both stay if neither wins.

    The population is then cut back by nondominated rank, and by crowding one member at a time.
    The settings of the mutation apply only to a trial that is a copy of its member.

    Crowding is measured again after each removal, as in the paper; pymoo measures it once.
    Infeasible members compare by their summed violation, where the paper goes constraint by
    constraint. The paper tunes F and CR for each problem.
    """

    crossover_rate: float = settings.probability(0.5)

    def default_variation(self) -> Variation:
        de = DE(scale=self.de_scale, rate=self.crossover_rate, repair=self.repair)
        return _MutateCopies(de, self._mutation())

    def init(self, setup: Setup, population: Population) -> GDE3State:
        return GDE3State(population)

    def ask(self, setup: Setup, state: GDE3State, key: Array) -> Array:
        X = state.population.X
        donors = [ops.take(X, others) for others in ops.other_members(key, self.size, 3)]
        return self.vary(setup, key, (X, *donors))

    def tell(self, setup: Setup, state: GDE3State, children: Population, key: Array) -> GDE3State:
        old = state.population
        pool, feasible = old.join(children), old.feasible & children.feasible
        F = ops.clear_rounding(pool.F)
        members, trials = jnp.split(F, 2)
        no_worse = (trials <= members).all(axis=1)
        wins = jnp.where(feasible, no_worse, children.violation <= old.violation)
        neither = feasible & ~wins & (trials < members).any(axis=1)

        left = jnp.concatenate([~wins, wins | neither])
        eligible, _ = ops.contenders(jnp.where(left, pool.violation, jnp.nan), self.size)
        f = ops.translate(F)
        kept, last = ops.split_fronts(ops.pareto_ranks(f, eligible, self.size))
        kept |= ops.drop_crowded(f, last, self.size - kept.sum(dtype=jnp.int32))
        return GDE3State(pool.pick(ops.compact(kept, self.size)))
