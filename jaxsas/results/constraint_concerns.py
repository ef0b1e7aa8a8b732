"""Noticing that constraints have kept a search from spreading."""

import numpy as np

from jaxsas.core.linear import ROUNDINGS
from jaxsas.core.rows import Rows, failed
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result

SLIVER = 0.05  # of the first population's range, in every objective


def constraint_concerns(result: Result, problem: Problem, first: Rows | None) -> list[str]:
    """Warnings about constraints that hindered the search. `first` is a first population."""
    if first is None or failed(first).all():
        return []
    found = _sliver(result, problem, first), _rounded_off(problem, first), _unmet(problem, first)
    return [text for text in found if text]


def _sliver(result: Result, problem: Problem, first: Rows) -> str | None:
    """Warn of a front that hardly spreads. Nearly every step from an equality breaks it."""
    if result.equalities.shape[2] <= len(problem.linear_region.equalities):
        return None
    fronts = [result.front(i)[1] for i in range(len(result.seeds))]
    spans = [np.ptp(F, axis=0) if len(F) else np.zeros(F.shape[1]) for F in fronts]
    low, high = np.percentile(first["F"][~failed(first)], [5, 95], axis=0)  # without penalties
    if (np.median(spans, axis=0) > SLIVER * (high - low)).any():
        return None
    return (
        f"the front spans under {SLIVER:.0%} of the first population's range in every objective, "
        "so the equalities have probably trapped the search. Pass linear ones as linear=; solve "
        "the others for one variable each, meet them in repair=, or raise tolerance"
    )


def _rounded_off(problem: Problem, first: Rows) -> str | None:
    """Warn if rounding errors in the linear equalities exceed the tolerance."""
    X = first["X"]
    sizes = np.abs(X) @ np.abs(problem.linear_region.equalities.T)
    error = 2 * ROUNDINGS * np.finfo(X.dtype).eps * sizes.max(initial=0)
    if error <= 2 * problem.tolerance or (first["violation"] == 0).mean() > 0.5:
        return None
    return (
        f"{X.dtype} cannot meet the linear equalities within tolerance={problem.tolerance:g}, so "
        f"rounding made points infeasible; use tolerance={10 ** np.ceil(np.log10(error)):g}"
    ) + " or dtype='float64'" * (X.dtype == np.float32)


def _unmet(problem: Problem, first: Rows) -> str | None:
    """Warn if most points fell back on the region's anchor, in a space that has room for more."""
    region = problem.linear_region.region
    if region is None or region.unit is None:
        return None
    discrete = np.asarray(region.unit[0] > 0)
    unit = region.unit[:, discrete]
    gaps = np.abs(first["X"] - region.anchor)[:, discrete] / unit
    log_count = np.log1p((region.upper - region.lower)[:, discrete] / unit).sum()
    if (gaps < 0.5).all(axis=1).mean() < 0.5 or log_count < np.log(len(gaps)):
        return None
    return (
        "few points with whole values were found that meet the linear constraints, so most "
        "candidates were replaced by the same one; widen the limits, or meet them in repair="
    )
