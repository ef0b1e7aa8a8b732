"""The settings of SASPlus, and what they become for a problem and a budget."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.lists.neighbors import places_to_list
from jaxsas.algorithms.decomposed import Decomposed
from jaxsas.algorithms.sas_plus import budget, relaxation
from jaxsas.algorithms.setup import Setup
from jaxsas.core import checks, settings
from jaxsas.operators.subproblems import DECOMPOSITIONS
from jaxsas.operators.weights import nested_weights, weight_vectors
from jaxsas.problems.problem import Problem

ARCHIVE_PERIOD = 10


@dataclass(frozen=True)
class PlusSettings(Decomposed):
    """The docstring of `SASPlus` describes each field."""

    decomposition: str = settings.option(None, DECOMPOSITIONS)
    locality: float = settings.probability(0.8)
    aspiration: Any = settings.point_table()
    batch: int | None = settings.count(None, 1)
    screening: int | None = settings.count(None, 0, 1000)
    scouts: int | None = settings.count(None, 0)
    normalize: bool = settings.switch(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.aspiration is not None and self.weights is not None:
            raise ValueError("aspiration and weights each choose a region; give one or the other")

    def setup(self, problem: Problem, **options: Any) -> Setup:
        # Ordinary Python shows that it has constraints only once it is called.
        possible = problem.constrained or not problem.traceable
        setup = super().setup(problem, **options)
        relaxed = possible and relaxation.can_relax(setup.space)
        kinds = setup.space.kinds
        bits = kinds is not None and kinds.bits is not None and bool(np.all(kinds.bits))
        setup = dataclasses.replace(setup, relaxed=relaxed, noisy=problem.stochastic, bits=bits)
        if self.aspiration is None:
            return setup
        weights = setup.subproblems.weights
        points = checks.matrix("aspiration", self.aspiration, len(weights)) * problem.signs(
            len(weights)
        )
        with jax.enable_x64(weights.dtype == np.float64):
            return dataclasses.replace(
                setup, preferred=jax.device_put(points.T.astype(weights.dtype))
            )

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        sized = self
        if problem is not None and evaluations and self.pop_size is self.weights is None:
            sized = self._sized(problem, evaluations, least)
        most = checks.MAX_POPULATION if self.weights is self.aspiration is None else sized.size
        checks.whole("batch", sized.batch_size, 1, most)
        if self.aspiration is not None:
            checks.whole("the number of aspiration points", len(self.aspiration), 1, sized.size)
        checks.whole("scouts", self.scouts or 0, 0, min(sized.size, sized.batch_size // 2))
        fitted = super(PlusSettings, sized).for_run(n_var, evaluations, problem, least)
        return fitted._by_objective_names("aspiration", problem)

    @property
    def _members(self) -> int:
        return max(self.size, self.batch_size)

    def _units(self, scale: Array) -> Array:
        return scale if self.normalize else jnp.ones_like(scale)

    @property
    def batch_size(self) -> int:
        return self.batch or self.size

    @property
    def steps(self) -> int:
        """Each batch counts as a generation, however short, so that a checkpoint can follow it."""
        return 1

    def _sized(self, problem: Problem, evaluations: int, least: int) -> Self:
        least = max(least, 4, self.neighbors or 0, self.batch or 0, problem.n_obj or 0)
        screen, larger = self.screening != 0, self.aspiration is None
        suited = budget.suited_settings(
            problem, evaluations, least, self.batch, screen=screen, larger=larger
        )
        unset = {name: value for name, value in suited.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset)

    @property
    def _period(self) -> int:
        """Generations between updates of the archive. It must be fresh where it leads the search.

        That is so with a surrogate, which judges by it, and near aspiration points.
        """
        return 1 if self.screening or self.aspiration is not None else ARCHIVE_PERIOD

    @property
    def seeks_whole_front(self) -> bool:
        return self.aspiration is None and super().seeks_whole_front

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None if self.weights is None else super()._preferred(n_obj)

    def _weight_vectors(self, n_obj: int) -> NDArray:
        if self.weights is None:  # the result's own directions must be among those searched
            return nested_weights(self._members, self.size, n_obj)
        given = super()._weight_vectors(n_obj)
        return given if self._preferred(n_obj) is None else weight_vectors(self.size, n_obj)

    def _decomposition(self, n_obj: int) -> str:
        return self.decomposition or ("tchebycheff" if n_obj <= 3 else "pbi")

    def _default_neighbors(self, n_obj: int) -> int:
        return 15 if n_obj == 2 else 20

    def _places(self, n_obj: int) -> int:
        return places_to_list(self._members, self._neighbors(n_obj))
