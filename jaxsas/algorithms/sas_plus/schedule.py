"""Sharing the generations among the proposers, by the progress that each makes.

A proposer is measured against its own records and not against the population's. Otherwise one
that lags but is catching up would earn nothing, and breeding would get the credit for polishing
what the others find.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import indices, largest, total
from jaxsas._backend.keys import first_minimum, magnitude_key
from jaxsas.core.population import Population
from jaxsas.operators.normalization import translate
from jaxsas.operators.weights import weight_vectors

PROBES = 32  # directions along which records are kept
MARGIN = 0.015  # without it, directions on the boundary show huge gains
OFFSET = 2.0  # added to g, or the leader's gains would look huge beside the ideal point that it set
LEARNING_RATE = 0.3  # per turn
FILLING_WORTH, FILLING_DELAY = 250.0, 20.0  # in generations; see `_filling`


class Schedule(NamedTuple):
    """The first axis of each array is the proposer."""

    credit: Array  # its recent progress in a turn
    turns: Array  # that it has had
    owed: Array  # its shares so far, less the turns that it has had
    F: Array  # [proposer, probe, objective]: its records, the best that it has made for each probe
    violation: Array  # of those records

    @property
    def turn(self) -> Array:
        return jnp.argmax(self.owed).astype(jnp.int32)


def first_schedule(count: int, population: Population, ideal: Array, scale: Array) -> Schedule:
    """Equal credits, and the first population's best as everyone's records."""
    best = _least(_costs(population.F, population.violation, ideal, scale))[1]
    F, violation = (jnp.stack([column[best]] * count) for column in population[1:])
    zeros = jnp.zeros(count, jnp.float32)
    return Schedule(zeros + 1e-9, zeros.astype(jnp.int32), zeros, F, violation)


def shares(credit: Array, floors: Array) -> Array:
    """Each one's floor, and the remainder in proportion to its squared credit."""
    claims = 1 / total((other / credit) ** 2 for other in credit)  # written out, it is one kernel
    return (floors + claims * jnp.maximum(1 - total(floors), 0)) / jnp.maximum(total(floors), 1)


def after_turn(
    schedule: Schedule,
    children: Population,
    archived: Array,
    ideal: Array,
    scale: Array,
    generation: Array,
    floors: Array,
) -> Schedule:
    """The schedule once the proposer whose turn it was has made its children."""
    turn = schedule.turn
    F = jnp.concatenate([schedule.F[turn], children.F])
    violation = jnp.concatenate([schedule.violation[turn], children.violation])
    costs = _costs(F, violation, ideal, scale)
    before, (after, best) = costs[:, :PROBES].min(axis=1), _least(costs)
    offset = jnp.where((violation == 0).any(), OFFSET, 0).astype(F.dtype)
    gain = jnp.where(after < before, 1 - (after + offset) / (before + offset), 0)
    progress = gain.mean().astype(jnp.float32) + _filling(archived, generation)

    its_turn = indices(len(floors)) == turn
    played = its_turn.astype(jnp.float32)
    credit = schedule.credit + played * LEARNING_RATE * (progress + 1e-15 - schedule.credit)
    return Schedule(
        credit,
        schedule.turns + played.astype(jnp.int32),
        schedule.owed + shares(credit, floors) - played,
        jnp.where(its_turn[:, None, None], F[best][None], schedule.F),
        jnp.where(its_turn[:, None], violation[best][None], schedule.violation),
    )


def _filling(archived: Array, generation: Array) -> Array:
    """What it is worth to get children into the archive, which a few probes cannot see.

    The worth falls as the run goes on: a short run should fill in the front that it has, and a
    long one can afford to ask whether that front is the true one.
    """
    age = generation.astype(jnp.float32) + FILLING_DELAY
    return (archived.mean(dtype=jnp.float32) * FILLING_WORTH / age) ** 2


def _costs(F: Array, violation: Array, ideal: Array, scale: Array) -> Array:
    """[probe, row]: the Tchebycheff value g, or the violation if no row is feasible."""
    n_obj, feasible = len(ideal), violation == 0
    weights = (1 - MARGIN) * weight_vectors(PROBES, n_obj).T + MARGIN / n_obj
    columns = zip(translate(F, ideal, scale).T, (1 / weights).astype(F.dtype), strict=True)
    g = largest(jnp.abs(column)[None] * coefficients[:, None] for column, coefficients in columns)
    return jnp.where(feasible[None], g, jnp.where(feasible.any(), jnp.inf, violation)[None])


def _least(costs: Array) -> tuple[Array, Array]:
    keys, index = first_minimum(magnitude_key(costs))
    return keys.view(costs.dtype), index
