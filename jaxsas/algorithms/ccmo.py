"""CCMO (Tian, Zhang, Xiao, Zhang and Jin, 2021)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.algorithms.spea2 import select_by_strength
from jaxsas.operators import Population, settings


class CCMOState(NamedTuple):
    population: Population
    fitness: Array
    helper: Population  # selected without regard to the constraints
    helper_fitness: Array


@dataclass(frozen=True)
class CCMO(BinaryVariation):
    """Two populations share their children. One obeys the constraints, and one ignores them.

    Each makes half of the children, and selects as SPEA2 does. The first is reported.

    Both start from the same members, where the paper samples each. `variation=Chain(DE(),
    PolynomialMutation(bounded=False))` gives a form with DE.

    Args:
        normalize: Measure distances in units of the range of the nondominated members.
    """

    normalize: bool = settings.switch(False)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(sensitive_to_scale=not self.normalize, populations_held=24)

    def init(self, setup: Setup, population: Population) -> CCMOState:
        return self._select_both(population, population)

    def ask(self, setup: Setup, state: CCMOState, key: Array) -> Array:
        fitness = jnp.stack([state.fitness, state.helper_fitness])
        half = (self.size + 1) // 2
        main, other = (
            ops.tournament(ops.fork(key, side), fitness[side], 3 * half).reshape(3, half)
            for side in range(2)
        )
        parents = jnp.concatenate([main, other + self.size], axis=1)[:, : self.size]
        X = jnp.concatenate([state.population.X, state.helper.X])
        return self.vary(setup, key, [ops.take(X, rows) for rows in parents])

    def tell(self, setup: Setup, state: CCMOState, children: Population, key: Array) -> CCMOState:
        return self._select_both(state.population.join(children), state.helper.join(children))

    def _select_both(self, pool: Population, helpers: Population) -> CCMOState:
        failures = jnp.where(helpers.failed, helpers.violation, 0)
        return CCMOState(
            *select_by_strength(pool, pool.violation, self.size, self.normalize),
            *select_by_strength(helpers, failures, self.size, self.normalize),
        )
