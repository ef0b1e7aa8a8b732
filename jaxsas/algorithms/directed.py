"""Algorithms with one weight vector per member."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.lists.pool import Subproblems
from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks, settings
from jaxsas.operators.subproblems import subproblems_of
from jaxsas.operators.weights import reaches_every_axis, weight_vectors
from jaxsas.problems.problem import Problem


@dataclass(frozen=True)
class DirectedAlgorithm(Algorithm):
    """An algorithm with one weight vector per member.

    `weights` is [member, objective], by default `weight_vectors(pop_size, n_obj)`. Rows are scaled
    to sum to one, and a zero counts as 1e-6. If they leave out an end of the front, only `SASPlus`
    can normalise the objectives; the others keep the first population's scale, and warn.
    """

    weights: Any = settings.weight_table()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and self.pop_size not in (None, len(self.weights)):
            raise ValueError(
                f"weights must have pop_size = {self.pop_size} rows, got {len(self.weights)}"
            )

    @property
    def size(self) -> int:
        return super().size if self.pop_size or self.weights is None else len(self.weights)

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        fitted = super().for_run(n_var, evaluations, problem, least)
        return fitted._by_objective_names("weights", problem)

    def _by_objective_names(self, name: str, problem: Problem | None) -> Self:
        """With the columns of the setting `name`, a table, in the order of the objectives."""
        if problem is None or (table := getattr(self, name)) is None:
            return self
        numbers = checks.matrix(name, table, problem.n_obj)
        columns = dict(zip(getattr(table, "labels", ()), numbers.T, strict=False))
        ordered = problem.objectives_by_name(name, columns)
        return self if ordered is columns else dataclasses.replace(self, **{name: ordered})

    def _weight_vectors(self, n_obj: int) -> NDArray:
        if self.weights is None:
            return weight_vectors(self.size, n_obj)
        return checks.matrix("weights", self.weights, n_obj)

    @property
    def seeks_whole_front(self) -> bool:
        """False if given weights leave out an end of the front."""
        return self.weights is None or reaches_every_axis(np.array(self.weights))

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None if self.seeks_whole_front else checks.matrix("weights", self.weights, n_obj)

    def _decomposition(self, n_obj: int) -> str:
        return "tchebycheff"

    def _places(self, n_obj: int) -> int:
        """How many nearest weight vectors to list for each."""
        return 1

    def _subproblems(self, n_obj: int, dtype: np.dtype) -> Subproblems:
        weights = self._weight_vectors(n_obj).astype(dtype)
        return subproblems_of(weights, self._decomposition(n_obj), self._places(n_obj))
