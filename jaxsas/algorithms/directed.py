"""Algorithms with one weight vector per member."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.pool import Subproblems
from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks, settings
from jaxsas.operators.subproblems import subproblems_of
from jaxsas.operators.weights import reaches_every_axis, weight_vectors
from jaxsas.problems.problem import Problem


@dataclass(frozen=True)
class DirectedAlgorithm(Algorithm):
    """An algorithm with one weight vector per member."""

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

    def for_problem(self, problem: Problem) -> Self:
        if self.weights is None:
            return self
        table = checks.matrix("weights", self.weights, problem.n_obj)
        columns = dict(zip(getattr(self.weights, "labels", ()), table.T, strict=False))
        ordered = problem.objectives_by_name("weights", columns)
        return self if ordered is columns else dataclasses.replace(self, weights=ordered)

    def _weight_vectors(self, n_obj: int) -> NDArray:
        if self.weights is None:
            return weight_vectors(self.size, n_obj)
        return checks.matrix("weights", self.weights, n_obj)

    def caveat(self, n_obj: int) -> str | None:
        if self.sensitive_to_scale or self._preferred(n_obj) is None:
            return None
        return (
            f"the weights leave out an end of the front, so {self.name} could not measure the "
            "front's extent, and the region that they select is approximate; add the axes as "
            "rows of weights, or use SASPlus"
        )

    @property
    def seeks_whole_front(self) -> bool:
        return self.weights is None or reaches_every_axis(np.array(self.weights))

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None if self.seeks_whole_front else checks.matrix("weights", self.weights, n_obj)

    def _decomposition(self, n_obj: int) -> str:
        return "tchebycheff"

    def _places(self, n_obj: int, kernels: str) -> int:
        """How many nearest weight vectors to list for each."""
        return 1

    def _subproblems(self, n_obj: int, dtype: np.dtype, kernels: str) -> Subproblems:
        weights = self._weight_vectors(n_obj).astype(dtype)
        return subproblems_of(weights, self._decomposition(n_obj), self._places(n_obj, kernels))
