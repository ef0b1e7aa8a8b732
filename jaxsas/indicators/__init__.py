"""Quality indicators. They are computed on the host in float64, or in JAX for traced arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas.core import checks
from jaxsas.indicators.distance import igd, igd_plus
from jaxsas.indicators.sets import signs_of
from jaxsas.indicators.volume import MARGIN, chosen_samples, hypervolume, ranges, reference_point

__all__ = ["INDICATORS", "chosen_samples", "hypervolume", "igd", "igd_plus", "measure"]

INDICATORS = ("igd", "igd_plus", "hypervolume")


def measure(
    indicator: str,
    F: NDArray,
    reference: ArrayLike,
    maximize: ArrayLike,
    normalize: bool = False,
    samples: int | None = None,
) -> float:
    """One of INDICATORS by name, as `Result.score` describes it."""
    by_volume = checks.choice("indicator", indicator, INDICATORS) == "hypervolume"
    if samples is not None and not by_volume:
        raise ValueError(f"samples applies to hypervolume only, got it for {indicator}")
    if normalize:
        if np.ndim(reference) == 1:
            raise ValueError("normalize needs a reference set [point, objective], got one point")
        front = checks.matrix("reference", reference, F.shape[-1])
        point = reference_point(front, signs_of(maximize, F.shape[-1]))
        unit = ranges(front) * (1 + MARGIN * by_volume)
        F, reference = F / unit, (point if by_volume else front) / unit
    if by_volume:
        return hypervolume(F, reference, maximize=maximize, samples=samples)
    return igd(F, reference) if indicator == "igd" else igd_plus(F, reference, maximize=maximize)
