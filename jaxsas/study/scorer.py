"""Scoring all the rivals on one problem in the same way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.indicators.volume import ranges, reference_point, samples_for
from jaxsas.results.result import Result
from jaxsas.study.indicator import Indicator, more_is_better
from jaxsas.study.references import MERGED, Reference
from jaxsas.study.scores import ESTIMATED, NORMALISED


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
        normalize: bool,
        samples: int | None,
    ) -> "Scorer":
        """The largest population decides for all whether hypervolume is exact."""
        signs = np.where(results[0].maximize, -1.0, 1.0)
        if indicator == "hypervolume":
            samples = samples or samples_for(max(own.F.shape[1] for own in results), len(signs))
            return cls(indicator, reference, signs, normalize, samples)
        normalize |= reference.source == MERGED and not isinstance(indicator, Indicator)
        return cls(indicator, reference, signs, normalize, None)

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
