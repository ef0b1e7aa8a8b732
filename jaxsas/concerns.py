"""Warning about a result that is probably not what was wanted."""

import warnings
from typing import Any

import numpy as np

from jaxsas.algorithms.base import Algorithm
from jaxsas.parts.population import Population
from jaxsas.result import STATUSES, Result

UNEQUAL_RANGES = 200


class ResultWarning(UserWarning):
    """A run finished, but its result is probably not what was wanted."""


def warn_about(result: Result, algorithm: Algorithm, probe: Population | None) -> None:
    """`probe` is a first population. The warnings point at the caller of our caller."""
    for text in _concerns(result, algorithm, probe):
        warnings.warn(f"{result.problem}: {text}", ResultWarning, stacklevel=3)


def _concerns(result: Result, algorithm: Algorithm, probe: Population | None) -> list[str]:
    concerns = [
        f"{result.status.count(status)} of {len(result.seeds)} runs: {STATUSES[status]}"
        for status in ("failed", "infeasible")
        if status in result.status
    ]
    concerns += filter(None, [algorithm.caveat(result.F.shape[2])])
    populations = [
        F[ok].astype(float) for F, ok in zip(result.F, result.feasible, strict=True) if ok.any()
    ]
    if not populations:
        return concerns
    names = np.array(result.objective_names)
    size = np.median([np.abs(F).max(axis=0) for F in populations], axis=0)
    span = np.median([np.ptp(F, axis=0) for F in populations], axis=0)
    collapsed = (size > 1000) & (span < 50 * size * np.finfo(np.float32).eps)
    if result.F.dtype == np.float32 and collapsed.any():
        concerns.append(
            f"{', '.join(names[collapsed])} collapsed in float32, which cannot tell values near "
            f"{size[collapsed].max():.3g} apart; use dtype='float64' or subtract the offset"
        )
    elif algorithm.sensitive_to_scale and (varies := span > 1e-4 * size).sum() > 1:
        # Both must be unequal: a narrow range alone is a front that has not spread yet.
        wide, narrow = np.argmax(span), np.argmin(np.where(varies, span, np.inf))
        if span[wide] > UNEQUAL_RANGES * span[narrow] and _unequal_at_start(probe, wide, narrow):
            concerns.append(
                f"the range of {names[wide]} is {span[wide] / span[narrow]:,.0f} times that of "
                f"{names[narrow]}, a ratio that {result.algorithm} does not correct; "
                "set normalize=True"
            )
    return concerns


def _unequal_at_start(probe: Population | None, wide: Any, narrow: Any) -> bool:
    if probe is None or probe.failed.all():
        return True
    span = np.ptp(np.asarray(probe.F, float)[~probe.failed], axis=0)
    return bool(span[wide] > UNEQUAL_RANGES / 4 * span[narrow])
