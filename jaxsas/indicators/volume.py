"""Hypervolume: exact where that is quick, and otherwise an estimate."""

import functools
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas._backend.arrays import when
from jaxsas.core import checks, shapes
from jaxsas.core.labels import by_name, text_labels
from jaxsas.core.shapes import AnyArray
from jaxsas.indicators.sets import (
    as_sets,
    fold_points,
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

RAYS_IN_CACHE = 2048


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
    A volume that is too large or too small for the precision raises an error. An empty set gives 0.
    For the exact value however long it takes, call `moocore.hypervolume`.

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


def chosen_samples(
    samples: int | None, points: int, n_obj: int, *, traced: bool = False
) -> int | None:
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


def checked_samples(samples: object) -> int:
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


def _checked_point(F: ArrayLike, given: ArrayLike) -> Any:
    point: AnyArray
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


def _out_of_range(dtype: DTypeLike) -> ValueError:
    wider = ", or compute in float64 inside jax.enable_x64(True)" * (dtype == np.float32)
    return ValueError(
        f"the hypervolume is too large or too small for {np.dtype(dtype)}; divide each objective, "
        f"in F and in the reference point, by its range{wider}"
    )


def _estimate(sides: NDArray, samples: int) -> float:
    """Estimate the volume of boxes with these sides, scaled first so that float32 holds them."""
    sides = sides[(sides > 0).all(axis=1)]
    if not len(sides):
        return 0.0
    bounds = sides.max(axis=0)
    step = max(32, 2 ** len(sides).bit_length() // 8)  # empty boxes let near sizes share their code
    padded = np.pad(sides / bounds, ((0, -len(sides) % step), (0, 0))).astype(np.float32)
    with jax.core.eval_context():  # the caller may be inside a `jit` of its own
        return float(np.exp(float(log_volume(padded, samples)) + np.log(bounds).sum()))


def _traced_volume(F: Array, point: AnyArray, samples: int | None) -> Array:
    sides = in_precision_of(F, "reference_point", point)[None] - F
    inside = (sides > 0).all(axis=1, keepdims=True)
    sides, dtype = jnp.where(inside, sides, 0), F.dtype
    volume = jnp.exp(log_volume(sides, samples)) if samples else _area(sides)

    def refuse(lost: NDArray) -> NDArray:
        if np.any(lost):
            raise _out_of_range(dtype)
        return lost

    def on_the_host(lost: Array) -> Array:
        return jax.pure_callback(refuse, lost, lost, vmap_method="expand_dims")

    # Only the run itself knows the values. It goes back to Python just when it has to raise.
    lost = _is_lost(volume, inside.any())
    return jnp.where(when(lost, on_the_host, lost), jnp.nan, volume)


def _area(sides: Array) -> Array:
    """The exact area of the union of rectangles with these sides [rectangle, 2].

    Heights are shares of the greatest, so that no strip vanishes unless the whole area does.
    """
    widths, heights = sides[jnp.argsort(-sides[:, 0])].T
    top = lax.stop_gradient(jnp.where(heights.max() > 0, heights.max(), 1))
    return (widths * (jnp.diff(lax.cummax(heights), prepend=0) / top)).sum() * top


@functools.partial(jax.jit, static_argnums=1)
def log_volume(sides: Array, samples: int) -> Array:
    """Estimate the log volume of a union of boxes at the origin, from sides [box, dimension] >= 0.

    A ray from the origin leaves the union where it leaves the last box, and the volume is an
    integral of that length to the power of the dimension (as in moocore's `hv_approx`). Rays are
    aimed at evenly spread points of a cover of the union, and each tells what share of the cover
    the union fills in its direction. The cover is the bounding box, or else all the boxes counted
    with their overlaps (the Karp-Luby method). The smaller of the two has the larger share, and so
    the lower bound on the error. The bounding box suits a front that fills it, and the other an
    inverted front.
    """
    n_dim = sides.shape[1]
    fixed = lax.stop_gradient(sides)  # where the rays go does not change what they estimate
    bounds = fixed.max(axis=0)
    scale = jnp.where(bounds > 0, bounds, 1)[None]
    sides, fixed = sides / scale, fixed / scale  # the bounding box is now the unit cube
    log_volumes = jnp.log(fixed).sum(axis=1)
    log_total = jax.nn.logsumexp(log_volumes)
    by_boxes = log_total < 0
    # Unlike `cumsum`, this adds in order, so no rounding gives an empty box a chance to be picked.
    weights = jnp.exp(log_volumes - log_total)
    ends = lax.scan(lambda end, weight: (end + weight,) * 2, jnp.zeros_like(log_total), weights)[1]
    size = min(samples, RAYS_IN_CACHE)

    def add_shares(total: Array, first: Array) -> tuple[Array, None]:
        numbers = first + jnp.arange(size, dtype=jnp.uint32)
        box = jnp.searchsorted(ends, (numbers.astype(ends.dtype) + 0.5) / samples * ends[-1])
        spread = _spread_points(numbers, n_dim).astype(sides.dtype)
        aims = spread / spread.max(axis=0, keepdims=True) * jnp.where(by_boxes, fixed[box].T, 1)
        inverse = list(1 / aims)

        def cross(seen: tuple[Array, Array], side: Array) -> tuple[Array, Array]:
            length = functools.reduce(jnp.minimum, (side[k] * inverse[k] for k in range(n_dim)))
            return jnp.maximum(seen[0], length**n_dim), seen[1] + length**n_dim

        union, overlapping = fold_points(cross, (jnp.zeros(size, sides.dtype),) * 2, sides)
        shares = union / jnp.where(by_boxes, lax.stop_gradient(overlapping), 1)
        return total + jnp.where(numbers < samples, shares, 0).sum(), None

    firsts = jnp.arange(0, samples, size, dtype=jnp.uint32)
    share = lax.scan(add_shares, jnp.zeros((), sides.dtype), firsts)[0] / samples
    log_cover = jnp.minimum(log_total, 0) + jnp.log(bounds).sum()
    return jnp.where(log_cover > -jnp.inf, log_cover + jnp.log(share), -jnp.inf)


def _spread_points(numbers: Array, n_dim: int) -> Array:
    """These points [dimension, point] of Richtmyer's sequence, which fills the unit cube evenly.

    Each coordinate advances by the square root of a prime, modulo 1. The sequence needs no
    table and no seed, so every set gets the same samples.
    """
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, n)))
    strides = (np.sqrt(list(itertools.islice(primes, n_dim))) % 1 * 2**32).astype(np.uint32)
    return (((numbers[None] + 1) * strides[:, None] >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
