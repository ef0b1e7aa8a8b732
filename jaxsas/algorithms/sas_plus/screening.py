"""Choosing among many possible children by a surrogate, before any of them is paid for."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import largest
from jaxsas.algorithms.sas_plus.surrogate import Prediction, Surrogate
from jaxsas.algorithms.setup import Setup
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.space import PERMUTATION, Space
from jaxsas.operators.normalization import objective_scale, translate

FRESH_ROUNDS = 3  # these vary the base; later ones vary the best candidate so far
MOST_VARIABLES = 50  # with more, a few hundred points teach the model too little
DOUBT = 0.1  # a predicted violation of this size leaves a chance of about a quarter
VIOLATION_COST = 0.1  # in units of the lead


def can_model(space: Space) -> bool:
    ordered = space.kinds is None or not len(space.kinds.columns(PERMUTATION))
    return ordered and space.lower.shape[1] <= MOST_VARIABLES


def first_memory(population: Population) -> Population:
    """A store for the latest evaluations, newest first. Copies fill the places not yet used."""
    size = len(population.X)
    return population.pick(jnp.arange(256 if size < 80 else 512) % size)


def remembered(memory: Population, children: Population) -> Population:
    return jax.tree.map(lambda array: array[: len(memory.X)], children.join(memory))


def with_earlier(memory: Population, size: int, earlier: Population) -> Population:
    """A first memory in which `earlier` follows the `size` members, as far as there is room.

    Copies of members stand in for failed rows. The model takes a failure for the worst in
    everything, so a few scattered ones would cost more than all the other rows teach.
    """
    members = memory.pick(jnp.arange(min(size, len(memory.X))))
    copies = members.pick(jnp.arange(len(earlier.X)) % len(members.X))
    return remembered(memory, members.join(earlier.overwrite(earlier.failed, copies)))


def evaluations_seen(setup: Setup, evaluated: Array) -> Array:
    """How many rows have gone into the memory, given the run's own."""
    return evaluated if setup.recalled is None else evaluated + setup.recalled


class Judge(NamedTuple):
    """The model that predicts a candidate's values, and the archive that it should improve."""

    model: Surrogate
    archive: Population
    ideal: Array
    space: Space


def screened(
    key: Array, breed: Callable[[Array, Array], Array], bases: Array, rounds: int, judge: Judge
) -> Array:
    """For each base, the most promising of `rounds` candidates from `breed(key, bases)`."""
    model, archive, ideal, space = judge
    origin, scale = model.least[0, :-1], objective_scale(archive, ideal)
    held, earlier = translate(archive.F, origin, scale).T, jnp.tri(len(bases), k=-1, dtype=bool)

    def promise(candidates: Prediction, chosen: Prediction) -> Array:
        """The lead over the archive and earlier rows' choices, times the chance of feasibility.

        Without the second lead, every row would aim at the same gap of the front.
        """
        f, others = (translate(points.F, origin, scale).T for points in (candidates, chosen))
        lead = jnp.minimum(
            _lead(f, held, archive.feasible[None]), jnp.maximum(_lead(f, others, earlier), 0)
        )
        violation = candidates.violation
        worth = jnp.minimum(lead, lead * jax.nn.sigmoid(-violation / DOUBT))
        worth -= VIOLATION_COST * jnp.maximum(violation, 0)
        worth = jnp.where(archive.feasible.any(), worth, -violation)
        return jnp.where(candidates.known | jnp.isnan(worth), -jnp.inf, worth)

    def one_round(number: Array, best: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
        X, chosen = best
        own_key = Draws.named(key, "screening").bits((2,)) + number.astype(jnp.uint32)
        tried = space.snap(breed(own_key, jnp.where(number < FRESH_ROUNDS, bases, X)))
        candidates = model.predict(tried, space)
        better = (number == 0) | (promise(candidates, chosen) > promise(chosen, chosen))
        return jax.tree.map(functools.partial(_rows_where, better), (tried, candidates), best)

    nothing = Prediction(
        *(a[: len(bases)] for a in (archive.F, archive.violation, archive.feasible))
    )
    return lax.fori_loop(0, rounds, one_round, (bases, nothing))[0]


def _rows_where(mask: Array, new: Array, old: Array) -> Array:
    return jnp.where(jnp.expand_dims(mask, range(1, new.ndim)), new, old)


def _lead(f: Array, others: Array, among: Array) -> Array:
    """How much worse each column could get in all objectives until a marked other dominates it."""
    ahead = largest(theirs[None] - ours[:, None] for ours, theirs in zip(f, others, strict=True))
    return jnp.where(among, ahead, jnp.inf).min(axis=1)
