"""Estimating the extent of the front, so that objectives of any size count alike."""

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.dominance import nondominated
from jaxsas._kernels.geometry import largest
from jaxsas._kernels.ordering import count_true, first_minimum, last_key, magnitude_key
from jaxsas._kernels.population import Population, translate

LEAST_PENALTY, PENALTY_SPREAD, PENALTY_GAP = 1e5, 1e2, 1e6
DRIFT = 0.14
TOLERATED_IMBALANCE = 1.4  # a factor of about 4 from the mean


def extent(f: Array, among: Array, fallback: Array | float) -> Array:
    """Per objective, how far the marked columns reach from the ideal point, if at all.

    `f` is in the objectives' own units. Penalties, such as 1e30 for a design that cannot be
    built, are left out: large values with an empty gap of several decades below them.
    """
    f = jnp.where(among[None], f, 0)
    top = f.max(axis=1)
    rest = jnp.where(f < top[:, None] / PENALTY_SPREAD, f, 0).max(axis=1)
    reach = jnp.where((top > LEAST_PENALTY) & (rest > 0) & (rest < top / PENALTY_GAP), rest, top)
    return jnp.where(reach > 1e-30, reach, fallback)


def objective_scale(population: Population, ideal: Array) -> Array:
    """The extent of the feasible nondominated members; failing that of all feasible ones, or 1."""
    f = translate(population.F, ideal)
    feasible = population.feasible
    return extent(f, nondominated(f, feasible), extent(f, feasible, 1.0))


def spread(population: Population) -> Array:
    """The range of each objective over all members that have values, or 1 if it has none."""
    valued = ~population.failed
    least = jnp.where(valued[:, None], population.F, jnp.inf).min(axis=0)
    return extent(translate(population.F, least), valued, 1.0)


def drifted_scale(scale: Array, f: Array, front: Array, size: int) -> Array:
    """Move the ratios of the scale part of the way to those of the front's extent.

    Following an early, narrow front at once would keep it narrow. But once half of `size`
    members are on it, no objective is left badly out of proportion.
    """
    target = jnp.log(extent(f, front, scale))
    error = target - jnp.log(scale)
    imbalance = error - error.mean()
    excess = imbalance - jnp.clip(imbalance, -TOLERATED_IMBALANCE, TOLERATED_IMBALANCE)
    step = (
        DRIFT * (imbalance - excess) + jnp.where(2 * count_true(front) >= size, 1, DRIFT) * excess
    )
    return jnp.clip(jnp.exp(target - imbalance + step), 1e-30, 1e35)


def extreme_points(f: Array, among: Array) -> Array:
    """For each axis, the marked column that lies closest along it (Blank, Deb and Roy, 2019)."""
    weights = jnp.where(jnp.eye(len(f), dtype=bool), 1, 1e6).astype(f.dtype)
    f = jnp.where(f < 1e-3, 0, f)
    scores = magnitude_key(largest(w[:, None] * fk[None] for w, fk in zip(weights, f, strict=True)))
    return first_minimum(jnp.where(among[None], scores, last_key(scores)))[1]


def intercepts(extremes: Array) -> tuple[Array, Array]:
    """Where the hyperplane through the columns meets the axes, and whether that can be trusted."""
    normal = jnp.linalg.solve(extremes.T, jnp.ones_like(extremes[0]))
    residual = (extremes * normal[:, None]).sum(axis=0) - 1
    cuts = 1 / normal
    distinct = (extremes[:, :, None] != extremes[:, None, :]).any(axis=0) | jnp.eye(
        len(cuts), dtype=bool
    )
    return cuts, (
        (jnp.abs(residual) < 1e-3) & jnp.isfinite(cuts) & (cuts > 1e-6)
    ).all() & distinct.all()
