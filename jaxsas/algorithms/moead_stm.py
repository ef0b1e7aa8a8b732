"""MOEA/D-STM (Li, Zhang, Kwong, Li and Wang, 2014)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.allocation import choose_subproblems, step_size, updated_utility
from jaxsas._kernels.decomposition import scalarize
from jaxsas._kernels.geometry import squared_ray_distance
from jaxsas._kernels.matching import stable_matching
from jaxsas._kernels.mating import neighbor_donors
from jaxsas._kernels.normalization import extent
from jaxsas._kernels.ordering import indices, magnitude_key, take
from jaxsas._kernels.population import Population, contenders, lowest, translate
from jaxsas._kernels.randomness import Draws
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import Decomposed, DifferentialVariation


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
    loop_bound = True

    allocate: bool = settings.switch(True)
    utility_period: int = settings.count(30, 1)

    @property
    def batch_size(self) -> int:
        return step_size(self.size) if self.allocate else self.size

    @property
    def name(self) -> str:
        return self.label if self.allocate else f"{self.label}(all)"

    def init(self, setup: Setup, population: Population) -> STMState:
        utility, ideal = jnp.ones_like(population.violation), lowest(population)
        scale = self._scale(population, ideal)
        return STMState(population, ideal, utility, population.F, jnp.int32(0), scale)

    def ask(self, setup: Setup, state: STMState, key: Array) -> Array:
        draws, subproblems = Draws.from_key(key), setup.subproblems
        chosen = indices(self.size)
        if self.allocate:
            on_axis = subproblems.weights.max(axis=0) > 1 - 1e-4
            chosen = choose_subproblems(
                draws["allocation"], state.utility, on_axis, self.batch_size
            )
        donors, _ = neighbor_donors(draws["mating"], chosen, subproblems.order, self.locality)
        return self._vary(
            draws, setup.space, *(take(state.population.X, i) for i in (chosen, *donors))
        )

    def tell(self, setup: Setup, state: STMState, children: Population, key: Array) -> STMState:
        subproblems = setup.subproblems
        pool = state.population.join(children)
        ideal = lowest(children, state.ideal)
        scale = self._rescaled(setup, state.scale, pool, ideal)
        eligible, _ = contenders(pool.violation, self.size)
        f = translate(pool.F, ideal, scale)
        normalized = f / extent(f, eligible, 1.0)[:, None]

        def g(f: Array, coefficients: Array) -> Array:
            return scalarize(f, coefficients, self.decomposition, self.penalty)

        def preferences(i: Array) -> tuple[Array, Array]:
            wish = jnp.abs(g(f, subproblems.coefficients[:, i]))
            appeal = jnp.abs(squared_ray_distance(normalized, subproblems.directions[:, i]))
            return magnitude_key(jnp.fmin(wish, jnp.inf)), magnitude_key(jnp.fmin(appeal, jnp.inf))

        population = pool.pick(stable_matching(preferences, self.size, eligible))
        scores = (
            g(translate(F, ideal, scale), subproblems.coefficients)
            for F in (state.earlier, population.F)
        )
        due = (state.step + 1) % self.utility_period == 0
        utility = jnp.where(due, updated_utility(state.utility, *scores), state.utility)
        earlier = jnp.where(due, population.F, state.earlier)
        return STMState(population, ideal, utility, earlier, state.step + 1, scale)
