"""What runs are scored against: a reference set for IGD, or a point for hypervolume."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.core import checks
from jaxsas.indicators.volume import reference_point
from jaxsas.problems.objective_count import counted, objective_count
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import UNEQUAL_RANGES, ResultWarning
from jaxsas.results.result import Result

__all__ = ["MERGED", "Reference", "check_widths", "choose_reference", "reference_point"]

MERGED = "normalised merged front"  # no published figure uses it, so its scale is ours to choose


class Reference(NamedTuple):
    """A set [point, objective] or a single point, and where it came from."""

    values: NDArray
    source: str

    def describe(self) -> str:
        """Text that differs between references, so that their scores are never mixed."""
        if self.values.ndim == 1:
            return f"point ({' '.join(f'{v:.8g}' for v in self.values)}) {self.source}"
        digest = checks.digest(self.values.round(8) + 0.0)[:8]
        return f"{self.source} {len(self.values)} points #{digest}"

    def score(self, result: Result) -> NDArray:
        """Each seed's IGD."""
        return result.score(self.values, normalize=self.source == MERGED)

    def warn_if_ranges_differ(self, result: Result) -> None:
        """IGD in the objectives' own units sees only those with a large range."""
        if self.values.ndim == 1 or self.source == MERGED:
            return
        span = np.ptp(self.values, axis=0)
        narrow = np.where(span > 0, span, np.inf).argmin()
        if 0 < UNEQUAL_RANGES * span[narrow] < span.max():
            warnings.warn(
                f"{result.problem}: IGD hardly sees {result.objective_names[narrow]}, whose range "
                f"on the reference set is {span.max() / span[narrow]:,.0f} times less than the "
                "largest; use hypervolume, or normalize=True in compare or Result.score",
                ResultWarning,
                stacklevel=3,
            )


def choose_reference(
    given: NDArray | None, problem: Problem, results: Sequence[Result]
) -> Reference:
    """The given one, or else the problem's known front, or else the front of all the results."""
    if given is not None:
        return Reference(given, "given")
    if problem.has_front:
        return Reference(problem.pareto_front(), "known front")
    front = np.concatenate([own.front()[1] for own in results]).astype(float)
    signs = problem.signs(front.shape[1])
    return Reference(front[moocore.is_nondominated(front * signs)] if len(front) else front, MERGED)


def check_widths(
    label: str,
    problem: Problem,
    algorithms: Sequence[Algorithm],
    indicator: str,
    reference: NDArray | None,
) -> None:
    """Refuse a reference or weights that do not suit the number of objectives."""
    name = f"references[{label!r}]"
    weights = [a.weights for a in algorithms if isinstance(a, DirectedAlgorithm) and a.weights]
    front = problem.pareto_front() if reference is None and problem.has_front else None
    if reference is None and front is None and not weights:
        return
    n_obj = objective_count(counted(problem))
    for table in weights:
        checks.matrix("weights", table, n_obj)
    if front is not None:
        checks.matrix("front", front, n_obj)
    elif reference is not None and indicator == "hypervolume" and reference.ndim < 2:
        point = checks.finite(name, reference)
        if point.shape != (n_obj or point.size,):
            raise ValueError(
                f"{name} must be a point of {n_obj or 'all'} objectives for hypervolume, "
                f"got shape {point.shape}"
            )
    elif reference is not None:
        checks.matrix(name, reference, n_obj)
