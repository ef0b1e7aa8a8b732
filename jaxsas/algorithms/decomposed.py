"""Settings that several algorithms share: decomposition, and the two kinds of variation."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.decomposition import DECOMPOSITIONS
from jaxsas._kernels.normalization import objective_scale
from jaxsas._kernels.population import Population
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import Space
from jaxsas._kernels.variation import REPAIRS, differential, repair, simulated_binary
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Algorithm, DirectedAlgorithm, Setup


@dataclass(frozen=True)
class Decomposed(DirectedAlgorithm):
    """An algorithm with scalar subproblems and neighbourhoods."""

    neighbors: int | None = settings.count(None, 2)
    decomposition: str = settings.option("tchebycheff", DECOMPOSITIONS)
    penalty: float = settings.rate(5.0)
    locality: float = settings.probability(0.9)
    normalize: bool = settings.switch(False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbors is not None and self.neighbors > self.size:
            raise ValueError(
                f"neighbors must be at most pop_size = {self.size}, got {self.neighbors}"
            )

    @property
    def sensitive_to_scale(self) -> bool:
        return not self.normalize

    def _decomposition(self, n_obj: int) -> str:
        return self.decomposition

    def _default_neighbors(self, n_obj: int) -> int:
        return 20

    def _neighbors(self, n_obj: int) -> int:
        return self.neighbors or min(self._default_neighbors(n_obj), self.size)

    def _places(self, n_obj: int, kernels: str) -> int:
        return self._neighbors(n_obj)

    def _scale(self, population: Population, ideal: Array) -> Array:
        return objective_scale(population, ideal) if self.normalize else jnp.ones_like(ideal)

    def _rescaled(self, setup: Setup, scale: Array, population: Population, ideal: Array) -> Array:
        """Members that seek a part of the front would drag the scale, and so themselves, away."""
        return self._scale(population, ideal) if setup.preferred is None else scale


@dataclass(frozen=True)
class DifferentialVariation(Algorithm):
    """DE, then repair, then polynomial mutation: plain after clipping, and bounded otherwise."""

    de_scale: float = settings.rate(0.5)
    crossover_rate: float = settings.probability(1.0)
    repair: str = settings.option("clip", REPAIRS)

    def _vary(self, draws: Draws, space: Space, base: Array, first: Array, second: Array) -> Array:
        X = differential(draws["de"], base, first, second, self.de_scale, self.crossover_rate)
        X = repair(draws["repair"], X, base, space, self.repair)
        return self._mutate(draws, X, space, bounded=self.repair != "clip")


@dataclass(frozen=True)
class BinaryVariation(Algorithm):
    """SBX, then bounded polynomial mutation."""

    crossover_rate: float = settings.probability(1.0)
    crossover_index: float = settings.rate(20.0)

    def _vary(self, draws: Draws, space: Space, base: Any, first: Array, second: Array) -> Array:
        """One child per pair. `base` is unused; it keeps the signature of the DE form."""
        X = simulated_binary(draws["sbx"], first, second, self.crossover_rate, self.crossover_index)
        return self._mutate(draws, jnp.clip(X, space.lower, space.upper), space)

    def _breed(self, draws: Draws, space: Space, parents: Array, count: int) -> Array:
        """Both children of each pair, which is one parent from each half of `parents`."""
        first, second = jnp.split(parents, 2)
        rates = (self.crossover_rate, self.crossover_index)
        siblings = [
            simulated_binary(draws["sbx"], *pair, *rates)
            for pair in ((first, second), (second, first))
        ]
        X = jnp.concatenate(siblings)[:count]
        return self._mutate(draws, jnp.clip(X, space.lower, space.upper), space)
