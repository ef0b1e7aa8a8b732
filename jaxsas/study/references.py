"""What runs are scored against, and scoring all the rivals on a problem against it.

A reference is a set of points for IGD, or one point for hypervolume.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.core import checks
from jaxsas.indicators.volume import ranges, reference_point, samples_for
from jaxsas.problems.objective_count import counted, objective_count
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import UNEQUAL_RANGES, ResultWarning
from jaxsas.results.result import Result
from jaxsas.study.indicator import Indicator, more_is_better
from jaxsas.study.scores import ESTIMATED, NORMALISED

__all__ = ["MERGED", "Reference", "Scorer", "check_widths", "choose_reference", "reference_point"]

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
        """Warn if some objective's range is so small that IGD in these units hardly sees it."""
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
    front = np.concatenate([result.front()[1] for result in results]).astype(float)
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


class Scorer(NamedTuple):
    """An indicator with all that it needs on one problem."""

    indicator: str | Indicator
    reference: Reference  # a set, or the user's point for hypervolume
    signs: NDArray
    normalize: bool
    samples: int | None  # if it is an estimate

    @classmethod
    def fitted(
        cls,
        indicator: str | Indicator,
        reference: Reference,
        results: Sequence[Result],
        normalize: bool | None,
        samples: int | None,
    ) -> "Scorer":
        """The scorer for these rivals. Their largest population decides if hypervolume is exact."""
        signs = np.where(results[0].maximize, -1.0, 1.0)
        if indicator == "hypervolume":
            samples = samples or samples_for(
                max(result.F.shape[1] for result in results), len(signs)
            )
            normalize = reference.values.ndim == 2 if normalize is None else normalize
            return cls(indicator, reference, signs, normalize, samples)
        merged = reference.source == MERGED and not isinstance(indicator, Indicator)
        return cls(indicator, reference, signs, normalize or merged, None)

    @property
    def label(self) -> str:
        return self.indicator.label if isinstance(self.indicator, Indicator) else self.indicator

    def describe(self) -> str:
        """Text that differs between ways of scoring, so that their scores are never mixed."""
        values, source = self.reference
        source = NORMALISED * self.normalize + source.removeprefix(NORMALISED)
        if self._needs_point and len(values):
            values, source = reference_point(values, self.signs), f"beyond {source}"
        estimate = f"{ESTIMATED}{self.samples:,} samples" if self.samples else ""
        return Reference(values, source).describe() + estimate

    def score(self, result: Result, *, over_time: bool = False) -> NDArray:
        """One value per seed, or [seed, record] over the history."""
        source = result.history if over_time else result
        assert source is not None
        worst = 0.0 if self.indicator == "hypervolume" else np.inf
        worst = -worst if worst and more_is_better(self.label) else worst
        values, reference = np.full(source.violation.shape[:-1], worst), self.reference.values
        if not reference.size:  # a merged front, and no run found anything feasible
            return values
        if isinstance(self.indicator, str):
            if self._needs_point and not self.normalize:
                reference = reference_point(reference, self.signs)
            return result.score(
                reference,
                self.indicator,
                over_time=over_time,
                normalize=self.normalize,
                samples=self.samples,
            )
        unit = ranges(reference) if self.normalize else 1
        for at in np.ndindex(values.shape):
            if len(F := source.F[at][source.violation[at] == 0]):
                values[at] = self.indicator.value(F / unit, reference / unit)
                if not np.isfinite(values[at]):
                    raise ValueError(
                        f"indicator {self.indicator.name!r} must be finite, got {values[at]} for "
                        f"seed {result.seeds[at[0]]} of {result.algorithm} on {result.problem}"
                    )
        return values

    @property
    def _needs_point(self) -> bool:
        return self.indicator == "hypervolume" and self.reference.values.ndim == 2
