"""Honest values for the members of a noisy run, whatever its algorithm.

Selection keeps lucky draws. So some generations make no children, and evaluate the members again.
A run reports the members of its latest such generations, with the means of those fresh draws.

Under a noisy constraint, luck would also carry the search ever further beyond the limit. So a
member that proves infeasible becomes so for the algorithm too, and children must keep a margin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree, compact, indices
from jaxsas.core.noise import MEASURING_PERIOD as PERIOD
from jaxsas.core.population import Population, violation_of

MARGIN = 2.5  # times the mean overshoot, which holds a population about at its limit


class Noise(NamedTuple):
    """What a run of a stochastic problem needs beyond its algorithm and setup."""

    tolerance: NDArray  # of the equalities
    closing: NDArray  # the first of the generations that end the budget by measuring


class Overshoot(NamedTuple):
    """For each constraint, the recent draws that broke it in members which had seemed feasible."""

    total: Array
    times: Array


class Measured(NamedTuple):
    members: Population  # with the means of their fresh draws
    excess: Array  # [member, constraint], likewise
    draws: Array  # that are in each member's means; 0 throughout once the search has gone on
    overshoot: Overshoot


class Remeasured(NamedTuple):
    """The state of a noisy run."""

    searching: PyTree  # the algorithm's own
    measured: Measured
    shown: Population


def closing_generation(last: int) -> int:
    return last + 1 - -(-last // PERIOD)


def is_measuring(generation: Array, closing: NDArray) -> Array:
    """The regular turns are for a run that stops early, or is looked at on its way."""
    return (generation % PERIOD == PERIOD // 2) | (generation >= closing)


def members_due(size: int, count: int, step: Array) -> Array:
    """The members that a step of so many points measures. Successive steps go round them."""
    return (step * count + indices(count)) % size


def first_state(searching: PyTree, population: Population, excess: Array) -> Remeasured:
    """Nothing has selected the first population, so its own values will do."""
    draws, means = jnp.zeros_like(population.violation), jnp.zeros_like(excess)
    measured = Measured(population, means, draws, Overshoot(means[0], means[0]))
    return Remeasured(searching, measured, population)


def with_margin(state: Remeasured, children: Population, excess: Array) -> Population:
    """The children as the algorithm is told them. An exact constraint has no margin."""
    total, times = state.measured.overshoot
    raised = jnp.maximum(excess + MARGIN * (total / jnp.maximum(times, 1))[None], 0)
    added = (raised - jnp.maximum(excess, 0)).sum(axis=1)
    return children._replace(violation=children.violation + added)


def after_search(state: Remeasured, searching: PyTree) -> Remeasured:
    measured = state.measured._replace(draws=jnp.zeros_like(state.measured.draws))
    return Remeasured(searching, measured, state.shown)


def after_measuring(
    state: Remeasured, due: Array, seemed_feasible: Array, fresh: Population, excess: Array
) -> Remeasured:
    """The state with further draws of the members `due`. Those that failed are left out."""
    members, means, draws, (total, times) = state.measured
    broke = (seemed_feasible[due] & ~fresh.failed)[:, None] & (excess > 0)
    kept = 0.5 ** (len(due) / len(draws))  # each round halves the weight of those before it
    overshoot = Overshoot(
        kept * total + excess.sum(axis=0, where=broke),
        kept * times + broke.sum(axis=0, dtype=times.dtype),
    )
    for start in range(0, len(due), len(draws)):  # a round holds each member at most once
        part = slice(start, start + len(draws))
        at, new = due[part], Population(*(column[part] for column in fresh))
        old, valued = members.pick(at), ~new.failed
        # `AskTell` may be told another point than the one that was due.
        earlier = jnp.where(valued & (new.X != old.X).any(axis=1), 0, draws[at])
        count = earlier + valued
        weight = (valued / jnp.maximum(count, 1))[:, None]
        F, G = (
            jnp.where(earlier[:, None] > 0, before + weight * (now - before), now)
            for before, now in ((old.F, new.F), (means[at], excess[part]))
        )
        averaged = new.overwrite(count > 0, Population(new.X, F, violation_of(F, G, jnp)))
        members = Population(
            *(a.at[at].set(b, unique_indices=True) for a, b in zip(members, averaged, strict=True))
        )
        means = means.at[at].set(G, unique_indices=True)
        draws = draws.at[at].set(count, unique_indices=True)
    shown = members.pick(compact(draws > 0, len(draws)))
    shown = state.shown.overwrite(jnp.full(len(draws), (draws > 0).any()), shown)
    searching = _corrected(state.searching, members, (draws > 0) & ~members.failed)
    return Remeasured(searching, Measured(members, means, draws, overshoot), shown)


def _corrected(searching: PyTree, members: Population, known: Array) -> PyTree:
    """The algorithm's state, with the measured violation wherever it holds a known member."""

    def correct(part: PyTree) -> PyTree:
        if not isinstance(part, Population) or part.X.shape != members.X.shape:
            return part
        same = known & (part.X == members.X).all(axis=1) & ~part.failed
        return part._replace(violation=jnp.where(same, members.violation, part.violation))

    return jax.tree.map(correct, searching, is_leaf=lambda part: isinstance(part, Population))
