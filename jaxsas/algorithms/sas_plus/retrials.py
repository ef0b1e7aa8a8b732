"""The proposer for noisy problems: it evaluates elites again, and reports their means."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import compact, indices, largest
from jaxsas._backend.pareto import unbeaten
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core import settings
from jaxsas.core.population import Population
from jaxsas.operators.mating import random_members
from jaxsas.operators.normalization import translate

MOST_CANDIDATES = 1024  # all pairs of them are compared
NEGLIGIBLE_NOISE = 0.002  # of the front's extent; the archive is then a better result
QUIET_SHARE = 0.02  # of the generations, to keep watching noise that is negligible
NOISE_RATE = 0.2  # per turn
CAUTION = 3.0  # standard errors by which a mean is handicapped when the result is chosen


class Candidates(NamedTuple):
    means: Population  # over fresh evaluations only, since the one that got a point in was lucky
    count: Array  # of those evaluations
    variance: Array  # of one evaluation, per objective; infinite until it has been measured


@dataclass(frozen=True)
class Retrials(Proposer):
    """Evaluates a set of candidates again and again, and makes the result of their means.

    A candidate that is clearly dominated, or that crowds a better tested one, gives its place to
    a member of the archive. Where the noise proves negligible, the archive is the result.
    """

    floor: float = settings.probability(0.4)

    def init(self, context: Context) -> Candidates:
        count = min(context._algorithm.size, context.count, MOST_CANDIDATES)
        means, unknown = context.archive.pick(indices(count)), jnp.full_like(context.scale, jnp.inf)
        return Candidates(means, jnp.zeros_like(means.violation), unknown)

    def ask(self, context: Context, state: Candidates, key: Array) -> Array:
        X = _renewed(context, state, key).means.X
        return jnp.tile(X, (-(-context.count // len(X)), 1))[: context.count]

    def tell(
        self, context: Context, state: Candidates, feedback: Feedback, key: Array
    ) -> Candidates:
        (means, count, variance), size = _renewed(context, state, key), len(state.count)
        new = feedback.children.pick(indices(size))
        valued, change = ~new.failed, new.F - means.F
        repeated = (valued & (count > 0))[:, None]
        measured = (change**2 * (count / (count + 1))[:, None]).mean(axis=0, where=repeated)
        blended = jnp.where(
            variance < jnp.inf, variance + NOISE_RATE * (measured - variance), measured
        )
        variance = jnp.where(repeated.any(), blended, variance)
        first, count = count == 0, count + valued.astype(count.dtype)
        averaged = Population(
            new.X,
            means.F + change / count[:, None],
            means.violation + (new.violation - means.violation) / count,
        )
        means = means.overwrite(valued, averaged).overwrite(first, new)
        return Candidates(means, count, variance)

    def least_share(self, context: Context, state: Candidates) -> Array:
        return jnp.where(_noisy(context, state), self.floor, jnp.minimum(self.floor, QUIET_SHARE))

    def reported(self, context: Context, state: Candidates, members: Population) -> Population:
        f, error = _estimates(context, state)
        sound = _least_violating(state)
        shown = state.means.pick(compact(unbeaten((f + CAUTION * error).T, sound), len(members.X)))
        return members.overwrite(
            jnp.full(len(members.X), sound.any() & _noisy(context, state)), shown
        )


def _renewed(context: Context, state: Candidates, key: Array) -> Candidates:
    """The candidates, with members of the archive in place of those that have lost."""
    (f, error), sound, size = _estimates(context, state), _least_violating(state), len(state.count)
    behind = largest(
        b[None] - a[:, None] for a, b in zip((f - error).T, (f + error).T, strict=True)
    )
    apart = largest(jnp.abs(own[None] - own[:, None]) for own in f.T)
    seniority = state.count - indices(size).astype(f.dtype) / size
    crowds = (apart < 0.5 * size ** (-1 / (f.shape[1] - 1))) & (
        seniority[None] > seniority[:, None]
    )
    lost = ~sound | (sound[None] & ((behind < 0) | crowds)).any(axis=1)
    offered = context.archive.pick(random_members(key, len(context.archive.X), size))
    return Candidates(
        state.means.overwrite(lost, offered), jnp.where(lost, 0, state.count), state.variance
    )


def _estimates(context: Context, state: Candidates) -> tuple[Array, Array]:
    """The means and their standard errors, in units of the front's extent."""
    deviation = jnp.where(state.variance < jnp.inf, jnp.sqrt(state.variance) / context.scale, 0)
    error = deviation[None] / jnp.sqrt(jnp.maximum(state.count, 1))[:, None]
    return translate(state.means.F, context.ideal, context.scale), error


def _least_violating(state: Candidates) -> Array:
    violation = jnp.where(state.count > 0, state.means.violation, jnp.inf)
    return (state.count > 0) & (violation == violation.min())


def _noisy(context: Context, state: Candidates) -> Array:
    return (jnp.sqrt(state.variance) > NEGLIGIBLE_NOISE * context.scale).any()
