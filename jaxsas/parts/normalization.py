"""Estimating the extent of the front, so that objectives of any size count alike."""

import jax.numpy as jnp
from jax import Array

from jaxsas.parts.dominance import nondominated
from jaxsas.parts.geometry import largest
from jaxsas.parts.ordering import first_minimum, last_key, magnitude_key
from jaxsas.parts.population import Population, translate


def extent(f: Array, among: Array, fallback: Array | float) -> Array:
    """Per objective, how far the marked columns reach from the ideal point, if at all."""
    reach = jnp.where(among[None], f, 0).max(axis=1)
    return jnp.where(reach > 1e-30, reach, fallback)


def objective_scale(population: Population, ideal: Array) -> Array:
    """The extent of the feasible nondominated members; failing that of all feasible ones, or 1."""
    f = translate(population.F, ideal)
    feasible = population.feasible
    return extent(f, nondominated(f, feasible), extent(f, feasible, 1.0))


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
    distinct = (extremes[:, :, None] != extremes[:, None, :]).any(axis=0) | jnp.eye(len(cuts), dtype=bool)
    return cuts, ((jnp.abs(residual) < 1e-3) & jnp.isfinite(cuts) & (cuts > 1e-6)).all() & distinct.all()
