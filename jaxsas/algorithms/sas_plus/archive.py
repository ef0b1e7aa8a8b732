"""The archive of SASPlus, and its result. Children collect, and are looked at every so often."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.arrays import count_true, indices, total
from jaxsas._backend.keys import least_index
from jaxsas._backend.pairs.pareto import beaten
from jaxsas.algorithms.sas_plus.aspiration import gathered_at, weights_near
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.state import Archive, Collected, PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import Population
from jaxsas.operators import representation
from jaxsas.operators.front_survey import END_TOLERANCE, FEW_OBJECTIVES, Survey, reach, survey
from jaxsas.operators.subproblems import best_rows, inner_coefficients

MARGIN = 0.002  # by which weights move in from the boundary, where they would prefer outliers
DRIFT = 0.1  # of the way, at each update; following an early, narrow front would keep it narrow
NARROWEST = 0.25  # of the greatest extent
# Numbers of collected children, as multiples of the members.
PER_UPDATE, PER_RESULT = 3, 10
AMPLE = 2**14  # children; a large population's result gains little from more than an update has


def first_collection(first: Population, members: int) -> Collected:
    places = max(PER_UPDATE * members, min(PER_RESULT * members, AMPLE))
    blank = first.pick(jnp.zeros(places, jnp.int32)).failing(jnp.ones(places, bool))
    return Collected(blank, jnp.int32(0), _ends(first, ops.ideal_point(first)))


def collect(state: PlusState, children: Population, ideal: Array) -> tuple[Collected, Array]:
    """The collection with the children that the archive may want, and a mask of the new ones.

    A child is new if it is feasible and no member of the archive is as good.
    """
    (ring, cursor, ends), held = state.collected, state.archive.members
    new = children.feasible & ~beaten(children.F.T, held.F.T, held.feasible, or_equalled=True)
    wanted = new | (children.violation < held.violation.max())
    count, places = jnp.cumsum(wanted, dtype=jnp.int32), len(ring.X)
    slot = jnp.where(wanted, (cursor + count - 1) % places, places + indices(len(wanted)))
    ring = jax.tree.map(
        lambda old, rows: old.at[slot].set(rows, mode="drop", unique_indices=True), ring, children
    )
    ends = ends.overwrite(ideal < state.ideal, _ends(children, ideal))
    return Collected(ring, (cursor + count[-1]) % places, ends), new


def updated(plus: PlusSettings, setup: Setup, state: PlusState) -> tuple[Archive, Array]:
    """The archive and the scale, brought up to date."""
    (ring, cursor, _), size = state.collected, plus._members
    latest = _rows(ring, (cursor - 1 - indices(PER_UPDATE * size)) % len(ring.X))
    pool = _pool(setup, state, latest)
    rows, found = _chosen(plus, setup, state, pool, setup.subproblems.weights, final=False)
    members, scale = _rows(pool, rows), drifted_scale(state.scale, _sought(state, pool, found))
    f = ops.translate(members.F, state.ideal, plus._units(scale))
    full = count_true(found.inliers) > size
    return Archive(members, ops.associate(f, setup.subproblems), full), scale


def result(plus: PlusSettings, setup: Setup, state: PlusState) -> Population:
    """The members to return, chosen from everything that the run holds."""
    pool, weights = _pool(setup, state, state.collected.ring), setup.subproblems.weights
    if plus._members > plus.size:
        weights = jnp.asarray(ops.weight_vectors(plus.size, len(weights)).T, weights.dtype)
    return _rows(pool, _chosen(plus, setup, state, pool, weights, final=True)[0])


def _pool(setup: Setup, state: PlusState, children: Population) -> Population:
    """The archive, the population, the children and the ends, as one set.

    A search for a region leaves out the ends: it never improves them, so they would only stretch
    its scale.
    """
    ends = [state.collected.ends] if setup.preferred is None else []
    parts = state.archive.members, state.population, children, *ends
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def _chosen(
    plus: PlusSettings,
    setup: Setup,
    state: PlusState,
    pool: Population,
    weights: Array,
    final: bool,
) -> tuple[Array, Survey]:
    """A row of the pool for each weight. The user's own weights or aspiration points come first."""
    (n_obj, size), ideal = weights.shape, state.ideal
    relative = ops.translate(pool.F, ideal, state.scale)
    # The archive keeps even a lone end, whose children may show that it is a true one.
    found = survey(relative.T, pool.feasible, size, ideal < 0, END_TOLERANCE if final else 0)
    f = ops.translate(pool.F, ideal, plus._units(state.scale))
    regions, decomposition = 1, plus._decomposition(n_obj)
    if plus.aspiration is not None:
        points = ops.translate(setup.preferred.T, ideal, state.scale)
        weights, regions = weights_near(points, f, relative, found.inliers, size), len(points)
    elif setup.preferred is not None:
        weights = setup.preferred
    coefficients = inner_coefficients(weights, decomposition, MARGIN)
    picks = best_rows(f, found.inliers, coefficients, decomposition, plus.penalty)
    if setup.preferred is not None:
        kept = gathered_at(weights, regions, f, found.inliers, picks)
    elif final:
        kept = representation.central(found, size, picks)
    else:
        kept = representation.spread(found, size, picks, representation.CROWDED)
    return representation.filled_up(found, relative.T, pool.violation, kept, size), found


def _sought(state: PlusState, pool: Population, found: Survey) -> Array:
    """The extent that the search should cover, in units of the present scale.

    With many objectives, an early front is often a mere edge of the true one. An objective whose
    scale shrank to that edge would never be explored again, so there a scale errs on the wide side.
    """
    if len(found.extent) <= FEW_OBJECTIVES:
        return found.extent
    wide = reach(ops.translate(pool.F, state.ideal, state.scale).T, found)
    return jnp.maximum(wide, NARROWEST * wide.max())


def drifted_scale(scale: Array, extent: Array) -> Array:
    """The scale times the extent, whose ratios it follows only part of the way."""
    level = total(jnp.log(each) for each in extent) / len(extent)
    return jnp.clip(scale * jnp.exp(level + DRIFT * (jnp.log(extent) - level)), 1e-30, 1e35)


def _ends(points: Population, ideal: Array) -> Population:
    """For each objective, a feasible point with its ideal value, or a failure if there is none."""
    rows = least_index(points.F.T, points.feasible[None])
    violation = jnp.where(ideal < jnp.inf, jnp.zeros_like(ideal), jnp.inf)
    return _rows(points, rows)._replace(violation=violation)


def _rows(points: Population, index: Array) -> Population:
    """`pick` for code that runs seldom or on few rows, where fewer kernels compile sooner."""
    return jax.tree.map(lambda column: column.at[index].get(mode="promise_in_bounds"), points)
