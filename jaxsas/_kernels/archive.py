"""Keeping N nondominated, well-spread solutions."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.decomposition import scalarize
from jaxsas._kernels.filling import fill_farthest
from jaxsas._kernels.geometry import box_distance, distance_keys, total, unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import (
    count_true,
    indices,
    magnitude_key,
    mark,
    smallest,
    take,
)
from jaxsas._kernels.pairs import least_columns, least_keys
from jaxsas._kernels.population import contenders

FEW_OBJECTIVES = 5
OUT_OF_REACH = 1e12
FLAT_RADIUS = 0.8  # a front no nearer to the ideal point than this keeps every direction's pick
KNEE_SHARE = 0.15  # of the directions, kept however near the front passes
GOLDEN_RATIO = 0.6180339887


def archive_survivors(
    f: Array, violation: Array, front: Array, size: int, thin: Callable[[], Array], kernels: str
) -> Array:
    """A mask of `size` columns: `thin()` of a larger front, or else the front and the nearest."""
    plenty = count_true(front) > size

    def all_then_nearest(_: Array) -> Array:
        keys = jnp.where(front, -1, magnitude_key(jnp.abs(total(f))))
        return smallest(keys, contenders(violation, size, kernels)[0], size)

    return when(~plenty, all_then_nearest, when(plenty, lambda _: thin(), front, kernels), kernels)


def best_of_each(
    f: Array, front: Array, coefficients: Array, decomposition: str, penalty: ArrayLike
) -> Array:
    """Each subproblem's best column of the front."""
    everyone = jnp.ones(coefficients.shape[1], bool)

    def offered(columns: Array) -> Array:
        return lax.optimization_barrier(jnp.where(front[None], columns, jnp.inf))

    def keys_of(own: Array, columns: Array) -> Array:
        terms = (c[:, None] * fk[None] for c, fk in zip(own, columns, strict=True))
        if decomposition == "weighted_sum":
            return magnitude_key(total(terms))
        return functools.reduce(jnp.maximum, map(magnitude_key, terms))  # quicker in integers

    def corner(own: Array, low: Array, _: Array) -> Array:
        return scalarize(low, own, decomposition, penalty)

    def pbi_keys(own: Array, polar: Array) -> Array:
        """From the chord between unit vectors, in a third of the operations."""
        chord = lax.bitcast_convert_type(distance_keys(own, polar[:-1]), f.dtype)
        sine = jnp.sqrt(jnp.abs(chord * (1 - chord / 4)))
        return magnitude_key(jnp.abs(polar[-1:] * (1 - chord / 2 + penalty * sine)))

    if decomposition != "pbi":
        return least_columns(keys_of, coefficients, offered(jnp.abs(f)), everyone, corner)
    unit = unit_vectors(f)
    polar = jnp.concatenate([unit, total(unit * f)[None]])
    return least_columns(pbi_keys, coefficients, offered(polar), everyone)


def spread_over_front(
    relative: Array, front: Array, picks: Array, on_target: Array, kernels: str
) -> Array:
    """The picks that are `on_target`, and then the columns farthest from those kept.

    Directions crowd where the front passes near the ideal point, so picks there are thinned in
    proportion, and its long arms get the places. With many objectives, distance favours points
    that have not converged, so every pick stays and the gaps are angles, as in ABS.
    """
    size, count = len(picks), len(front)
    points = unit_vectors(relative)
    if len(relative) <= FEW_OBJECTIVES:
        reach = jnp.where(front[None], relative, 0).max(axis=1, keepdims=True)
        points = jnp.minimum(relative / jnp.clip(reach, 1e-30, 1), OUT_OF_REACH)
        share = indices(size).astype(points.dtype) * GOLDEN_RATIO % 1
        least_radius = FLAT_RADIUS * (share - KNEE_SHARE) / (1 - KNEE_SHARE)
        on_target &= take(total(points), picks) >= least_radius
    kept = front & mark(picks, on_target, count)
    return when(
        count_true(kept) < size,
        lambda kept: fill_farthest(points, kept, front & ~kept, size, count, kernels),
        kept,
        kernels,
    )


def gather_at_weights(f: Array, front: Array, picks: Array, weights: Array) -> Array:
    """The picks, and then the columns at the least angle to any of the weights."""
    directions = unit_vectors(weights)
    angles = least_keys(distance_keys, unit_vectors(f), directions, front, box_distance)
    picked = mark(picks, jnp.ones(len(picks), bool), len(front))
    return smallest(jnp.where(picked, -1, angles), front, len(picks))
