"""MOEA/D-STM (Li, Zhang, Kwong, Li and Wang, 2014)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import Decomposed, DifferentialVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.operators.allocation import choose_subproblems, step_size, updated_utility
from jaxsas.operators.replacement import match_subproblems


class STMState(NamedTuple):
    population: Population
    ideal: Array
    utility: Array
    earlier: Array  # F at the last update of the utilities
    step: Array
    scale: Array


@dataclass(frozen=True)
class MOEADSTM(DifferentialVariation, Decomposed):
    """Survivors are a stable matching: subproblems want a low g, and solutions a near ray.

    Args:
        allocate: Each step makes children for the fifth of the subproblems chosen by utility.
            False makes one for every subproblem, and needs a fifth as many matchings.
        utility_period: Steps between updates of the utilities.
    """

    label = "MOEA/D-STM"

    allocate: bool = settings.switch(True)
    utility_period: int = settings.count(30, 1)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            loop_bound=True, accelerator_remedy="MOEADSAS or MOEADDE(generational=True)"
        )

    @property
    def batch_size(self) -> int:
        return step_size(self.size) if self.allocate else self.size

    @property
    def name(self) -> str:
        return self.label if self.allocate else f"{self.label}(all)"

    def init(self, setup: Setup, population: Population) -> STMState:
        utility, ideal = jnp.ones_like(population.violation), ops.ideal_point(population)
        scale = self._scale(population, ideal)
        return STMState(population, ideal, utility, population.F, jnp.int32(0), scale)

    def ask(self, setup: Setup, state: STMState, key: Array) -> Array:
        chosen = jnp.arange(self.size, dtype=jnp.int32)
        if self.allocate:
            on_axis = setup.weights.max(axis=1) > 1 - 1e-4
            chosen = choose_subproblems(key, state.utility, on_axis, self.batch_size)
        donors, _ = ops.neighbor_donors(key, chosen, setup.subproblems, self.locality)
        return self.vary(setup, key, [ops.take(state.population.X, i) for i in (chosen, *donors)])

    def tell(self, setup: Setup, state: STMState, children: Population, key: Array) -> STMState:
        subproblems = setup.subproblems
        pool = state.population.join(children)
        ideal = ops.ideal_point(children, state.ideal)
        scale = self._rescaled(setup, state.scale, pool, ideal)
        eligible, _ = ops.contenders(pool.violation, self.size)
        f = ops.translate(pool.F, ideal, scale)
        form = (subproblems, self.decomposition, self.penalty)
        population = pool.pick(match_subproblems(f, eligible, *form))
        scores = (
            ops.scalarize(ops.translate(F, ideal, scale), *form)
            for F in (state.earlier, population.F)
        )
        due = (state.step + 1) % self.utility_period == 0
        utility = jnp.where(due, updated_utility(state.utility, *scores), state.utility)
        earlier = jnp.where(due, population.F, state.earlier)
        return STMState(population, ideal, utility, earlier, state.step + 1, scale)
