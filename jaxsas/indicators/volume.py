"""Hypervolume: exact where that is quick, and otherwise an estimate."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from jaxsas._backend.arrays import when
from jaxsas.core import checks, shapes
from jaxsas.core.labels import by_name, text_labels
from jaxsas.indicators.estimate import log_volume
from jaxsas.indicators.sets import (
    as_sets,
    in_precision_of,
    is_traced,
    on_host,
    per_set,
    per_traced_set,
    signs_of,
)

# By the number of objectives, the most points whose exact volume takes moocore about 0.2 s. Beyond
# them its cost explodes: 14 points in 30 objectives take two minutes. It refuses 32 objectives.
EXACT_UP_TO = {1: np.inf, 2: np.inf, 3: np.inf, 4: 20_000, 5: 4000, 6: 350, 7: 125, 8: 70, 9: 45}
EXACT_UP_TO |= {10: 35, 11: 28, 12: 22} | dict.fromkeys(range(13, 32), 12)
FEWEST_SAMPLES, USUAL_SAMPLES, MOST_SAMPLES = 2**10, 2**16, 2**24
WORK = 2**32  # samples x points x objectives, for about a second
MARGIN = 0.1


def hypervolume(
    F: ArrayLike,
    reference_point: ArrayLike,
    *,
    maximize: ArrayLike | None = None,
    samples: int | None = None,
) -> Any:
    """The volume that `F` dominates, up to the reference point.

    With `samples` it is an estimate, which has no seed and is the same in every call. Without,
    it is exact where that is quick, and otherwise an estimate that comes with a warning. Under
    `jit` or `vmap` it is exact for two objectives only, and rows that are not finite are left out.
    A volume that is too large or too small for the precision raises an error.

    >>> hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5])
    9.25
    >>> round(hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5], samples=10_000), 2)
    9.25
    """
    point = _checked_point(F, reference_point)
    signs, traced = signs_of(maximize, len(point)), is_traced(F, point)
    point, F = point * signs, as_sets(F, len(point))
    count = chosen_samples(samples, *F.shape[-2:], traced=traced)
    if traced:
        return per_traced_set(lambda f: _traced_volume(f, point, count), F, signs)
    return per_set(lambda f: _volume(f, point, count), F, signs, 0.0)


def samples_for(points: int, n_obj: int) -> int | None:
    """None if the exact volume of so many points is quick, and else the samples to estimate it."""
    return None if points <= EXACT_UP_TO.get(n_obj, 0) else _affordable_samples(points, n_obj)


def chosen_samples(samples: Any, points: int, n_obj: int, *, traced: bool = False) -> int | None:
    """The user's number of samples, or else our own, with a warning that it gives an estimate."""
    if samples is not None:
        return checked_samples(samples)
    needs_samples = traced and n_obj != 2
    count = _affordable_samples(points, n_obj) if needs_samples else samples_for(points, n_obj)
    if count is not None:
        cause = "cannot be traced" if traced else "of so many points would take too long"
        warnings.warn(
            f"this hypervolume is an estimate from {count:,} samples, since in {n_obj} objectives "
            f"the exact one {cause}; pass samples= to ask for an estimate",
            stacklevel=3,
        )
    return count


def checked_samples(samples: Any) -> int:
    return checks.whole("samples", samples, 1, MOST_SAMPLES)


def reference_point(front: NDArray, signs: NDArray) -> NDArray:
    """The front's worst corner, moved out by a share of its range."""
    return signs * ((front * signs).max(axis=0) + MARGIN * ranges(front))


def ranges(front: NDArray) -> NDArray:
    """Each objective's range on a front, or 1 where it has none."""
    span = np.ptp(front, axis=0)
    return np.where(span > 0, span, 1)


def _affordable_samples(points: int, n_obj: int) -> int:
    most = min(max(WORK // max(points * n_obj, 1), FEWEST_SAMPLES), USUAL_SAMPLES)
    return 1 << most.bit_length() - 1


def _checked_point(F: Any, given: Any) -> Any:
    point: Any
    if is_traced(given):
        point = shapes.floats("reference_point", given)
    else:
        given = by_name("reference_point", given, text_labels(F))
        point = checks.finite("reference_point", on_host("reference_point", given))
    if point.ndim != 1 or not len(point):
        raise ValueError(f"reference_point must have one value per objective, got {point.shape}")
    return point


def _volume(F: NDArray, point: NDArray, samples: int | None) -> float:
    with np.errstate(over="ignore"):
        volume = _estimate(point - F, samples) if samples else moocore.hypervolume(F, ref=point)
    if _is_lost(np.float64(volume), (point > F).all(axis=1).any()):
        raise _out_of_range(np.float64)
    return volume


def _is_lost(volume: Any, positive: Any) -> Any:
    """Whether a volume that must be `positive` has overflowed or vanished."""
    limits = np.finfo(volume.dtype)
    return positive & ~((volume >= limits.tiny) & (volume <= limits.max))


def _out_of_range(dtype: Any) -> ValueError:
    wider = ", or compute in float64 inside jax.enable_x64(True)" * (dtype == np.float32)
    return ValueError(
        f"the hypervolume is too large or too small for {np.dtype(dtype)}; divide each objective, "
        f"in F and in the reference point, by its range{wider}"
    )


def _estimate(sides: NDArray, samples: int) -> float:
    """The sides are scaled in float64, so that the units cannot overflow float32."""
    sides = sides[(sides > 0).all(axis=1)]
    if not len(sides):
        return 0.0
    bounds = sides.max(axis=0)
    step = max(32, 2 ** len(sides).bit_length() // 8)  # empty boxes let near sizes share their code
    padded = np.pad(sides / bounds, ((0, -len(sides) % step), (0, 0))).astype(np.float32)
    with jax.core.eval_context():  # the caller may be inside a `jit` of its own
        return float(np.exp(float(log_volume(padded, samples)) + np.log(bounds).sum()))


def _traced_volume(F: Array, point: Any, samples: int | None) -> Array:
    sides = in_precision_of(F, "reference_point", point)[None] - F
    inside = (sides > 0).all(axis=1, keepdims=True)
    sides, dtype = jnp.where(inside, sides, 0), F.dtype
    volume = jnp.exp(log_volume(sides, samples)) if samples else _area(sides)

    def refuse(lost: Any) -> Any:
        if np.any(lost):
            raise _out_of_range(dtype)
        return lost

    def on_the_host(lost: Array) -> Array:
        return jax.pure_callback(refuse, lost, lost, vmap_method="expand_dims")

    # Only the run itself knows the values. It goes back to Python just when it has to raise.
    lost = _is_lost(volume, inside.any())
    return jnp.where(when(lost, on_the_host, lost), jnp.nan, volume)


def _area(sides: Array) -> Array:
    """Heights are shares of the greatest, so that no strip vanishes unless the whole area does."""
    widths, heights = sides[jnp.argsort(-sides[:, 0])].T
    top = lax.stop_gradient(jnp.where(heights.max() > 0, heights.max(), 1))
    return (widths * (jnp.diff(lax.cummax(heights), prepend=0) / top)).sum() * top
