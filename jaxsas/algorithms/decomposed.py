"""Settings that several algorithms share: decomposition, and the two kinds of variation."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsas.algorithms.base import Algorithm, Traits
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import DE, SBX, Chain, Population, Variation, settings
from jaxsas.operators.formulas import REPAIRS
from jaxsas.operators.normalization import objective_scale
from jaxsas.operators.subproblems import DECOMPOSITIONS


@dataclass(frozen=True)
class Decomposed(DirectedAlgorithm):
    """An algorithm with scalar subproblems and neighbourhoods.

    `neighbors` is T, by default 20. `locality` is how often mates come from the neighbourhood, and
    `penalty` is that of PBI. `normalize` divides the objectives by their extent over the
    nondominated members.
    """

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
    def traits(self) -> Traits:
        return super().traits._replace(sensitive_to_scale=not self.normalize)

    def _decomposition(self, n_obj: int) -> str:
        return self.decomposition

    def _default_neighbors(self, n_obj: int) -> int:
        return 20

    def _neighbors(self, n_obj: int) -> int:
        return self.neighbors or min(self._default_neighbors(n_obj), self.size)

    def _places(self, n_obj: int) -> int:
        return self._neighbors(n_obj)

    def _scale(self, population: Population, ideal: Array) -> Array:
        return objective_scale(population, ideal) if self.normalize else jnp.ones_like(ideal)

    def _rescaled(self, setup: Setup, scale: Array, population: Population, ideal: Array) -> Array:
        """Members that seek a part of the front would drag the scale, and so themselves, away."""
        return self._scale(population, ideal) if setup.preferred is None else scale


@dataclass(frozen=True)
class DifferentialVariation(Algorithm):
    """DE, then repair, then polynomial mutation: plain after clipping, and bounded otherwise.

    `repair="between"` redraws a stray variable between the parent and the bound, and `"reset"`
    anywhere.
    """

    _variation_settings = (*Algorithm._variation_settings, "de_scale", "crossover_rate", "repair")

    de_scale: float = settings.rate(0.5)
    crossover_rate: float = settings.probability(1.0)
    repair: str = settings.option("clip", REPAIRS)

    def default_variation(self) -> Variation:
        de = DE(scale=self.de_scale, rate=self.crossover_rate, repair=self.repair)
        return Chain(de, self._mutation(bounded=self.repair != "clip"))


@dataclass(frozen=True)
class BinaryVariation(Algorithm):
    """SBX, then bounded polynomial mutation."""

    _variation_settings = (*Algorithm._variation_settings, "crossover_rate", "crossover_index")

    crossover_rate: float = settings.probability(1.0)
    crossover_index: float = settings.rate(20.0)

    def default_variation(self) -> Variation:
        return Chain(SBX(rate=self.crossover_rate, index=self.crossover_index), self._mutation())
