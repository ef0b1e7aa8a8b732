"""The proposer for noisy problems: it evaluates elites again, and reports their means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import compact, indices, largest, total
from jaxsas._backend.pairs.pareto import unbeaten
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core import noise, settings
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population, violation_of
from jaxsas.operators.normalization import translate

MOST_CANDIDATES = 256  # all pairs of them are compared
NEGLIGIBLE_NOISE = 0.003  # of the front's extent; the archive is then a better result
QUIET_SHARE = 0.02  # of the generations, to keep watching noise that is negligible
CROWDED = 0.4  # of the spacing that evenly spread candidates would have
WIDEST_AVERAGE = 0.2  # of the front's extent
NOISE_RATE = 0.2  # per turn
DOUBT, CAUTION = 1.0, 2.0  # standard errors: before a candidate loses, and before it is reported


class Limits(NamedTuple):
    """What is known of the constraints, whose means decide whether a candidate is feasible."""

    excess: Array  # [candidate, constraint]
    variance: Array  # of one turn's mean, as for the objectives
    spread: Array  # over the first population


class Candidates(NamedTuple):
    means: Population  # over fresh evaluations only, since the one that got a point in was lucky
    turns: Array  # that are in those means
    variance: Array  # of one turn's mean, per objective; infinite until it has been measured
    limits: Limits


@dataclass(frozen=True)
class Retrials(Proposer):
    """Evaluates a set of candidates again and again, and makes the result of their means.

    A candidate that is clearly dominated, or that repeats a better tested one, gives its place to
    a newcomer from the archive. Where the noise proves negligible, the archive is the result.

    Args:
        repeats: Evaluations of a candidate in a turn. More give fewer points, with truer values.
    """

    competes = False  # or each further draw would be another chance to be lucky

    floor: float = settings.probability(0.4)
    repeats: int = settings.count(3, 1)

    def init(self, context: Context) -> Candidates:
        count = min(max(context.count // self.repeats, 1), context.algorithm.size, MOST_CANDIDATES)
        means, unknown = context.archive.pick(indices(count)), jnp.full_like(context.scale, jnp.inf)
        excess = _excess(context, context.archive)
        spread = excess.std(axis=0, where=excess < noise.LARGEST_EXCESS)
        limits = Limits(
            jnp.zeros_like(excess, shape=(count, len(spread))),
            jnp.full_like(spread, jnp.inf),
            jnp.nan_to_num(spread),
        )
        return Candidates(means, jnp.zeros_like(means.violation), unknown, limits)

    def ask(self, context: Context, state: Candidates, key: Array) -> Array:
        X = _renewed(context, state, key).means.X
        return jnp.tile(X, (-(-context.count // len(X)), 1))[: context.count]

    def tell(
        self, context: Context, state: Candidates, feedback: Feedback, key: Array
    ) -> Candidates:
        means, turns, variance, limits = _renewed(context, state, key)
        children, size = feedback.children, len(turns)
        rounds = len(children.X) // size
        valued = ~children.failed[: rounds * size].reshape(rounds, size, 1)
        tried = valued.any(axis=0)

        def updated(mean: Array, variance: Array, draws: Array) -> tuple[Array, Array]:
            """With this turn's mean of each candidate's draws, leaving out any that failed."""
            new = draws[: rounds * size].reshape(rounds, size, -1).mean(axis=0, where=valued)
            count, repeated = turns[:, None], tried & (turns[:, None] > 0)
            measured = ((new - mean) ** 2 * count / (count + 1)).mean(axis=0, where=repeated)
            blended = variance + NOISE_RATE * (measured - variance)
            blended = jnp.where(variance < jnp.inf, blended, measured)
            mean = jnp.where(
                repeated, mean + (new - mean) / (count + 1), jnp.where(tried, new, mean)
            )
            return mean, jnp.where(repeated.any(), blended, variance)

        F, variance = updated(means.F, variance, children.F)
        drawn = noise.fitted(_excess(context, children), limits.excess)
        excess, wobble = updated(limits.excess, limits.variance, drawn)
        turns, first = turns + tried[:, 0].astype(turns.dtype), children.pick(indices(size))
        means = first.overwrite(turns > 0, Population(first.X, F, violation_of(F, excess, jnp)))
        return Candidates(means, turns, variance, Limits(excess, wobble, limits.spread))

    def least_share(self, context: Context, state: Candidates) -> Array:
        return jnp.where(_noisy(context, state), self.floor, jnp.minimum(self.floor, QUIET_SHARE))

    def reported(self, context: Context, state: Candidates, members: Population) -> Population:
        f, error = _estimates(context, state)
        sound = _least_violating(state, CAUTION)
        shown = state.means.pick(compact(unbeaten((f + CAUTION * error).T, sound), len(members.X)))
        return members.overwrite(
            jnp.full(len(members.X), sound.any() & _noisy(context, state)), shown
        )


def _excess(context: Context, points: Population) -> Array:
    """A loop of the user's own gives no constraint values, so there the violation stands in."""
    none = points.F[:, :0]
    return noise.excess(points, none, none, 0) if context.excess is None else context.excess


def _renewed(context: Context, state: Candidates, key: Array) -> Candidates:
    """The candidates, with newcomers in place of those that have lost."""
    (f, error), size = _estimates(context, state), len(state.turns)
    sound, hopeful = _least_violating(state, CAUTION), _least_violating(state, -DOUBT)
    hoped, feared = (f - DOUBT * error).T, (f + DOUBT * error).T
    dominated = largest(b[None] - a[:, None] for a, b in zip(hoped, feared, strict=True)) < 0
    apart = largest(
        jnp.abs(column[None] - column[:, None]) + e[:, None]
        for column, e in zip(f.T, error.T, strict=True)
    )
    X = state.means.X
    alike = (apart < CROWDED * size ** (-1 / (f.shape[1] - 1))) | (X[None] == X[:, None]).all(
        axis=2
    )
    seniority = state.turns - indices(size).astype(f.dtype) / size
    beaten = dominated | (alike & (seniority[None] > seniority[:, None]))
    lost = ~(sound | hopeful) | (sound[None] & beaten).any(axis=1)
    newcomers = _newcomers(context, size, key)
    newcomers = jnp.where(
        _noisy_limits(state), _crossed(context, newcomers, X, sound, key), newcomers
    )
    means = state.means._replace(X=jnp.where(lost[:, None], newcomers, X))
    return state._replace(means=means, turns=jnp.where(lost, 0, state.turns))


def _newcomers(context: Context, count: int, key: Array) -> Array:
    """Averages of the archive's members around random ones, over neighbourhoods of random widths.

    Members that luck selected scatter around the true front, so their average is often nearer to
    it than any of them. The narrowest neighbourhoods hold one member alone.
    """
    archive, draws = context.archive, Draws.named(key, "newcomers")
    f = translate(archive.F, context.ideal, context.scale)
    chosen = draws["chosen"].below((count,), len(f))
    gaps = total((column[None] - column[chosen, None]) ** 2 for column in f.T)
    width = WIDEST_AVERAGE * draws["width"].uniform((count, 1), f.dtype)
    near = ((gaps <= width**2) & archive.feasible[None]) | (
        chosen[:, None] == indices(len(f))[None]
    )
    weights = near.astype(f.dtype) / near.sum(axis=1, keepdims=True, dtype=f.dtype)
    return context.space.snap(jnp.matmul(weights, archive.X, precision="highest"))


def _crossed(context: Context, newcomers: Array, X: Array, sound: Array, key: Array) -> Array:
    """Each newcomer crossed with a sound candidate, along their line or variable by variable.

    Under a noisy constraint, the archive fills with points that were feasible only by luck, and
    moves ever further beyond the limit. The true front lies between them and the sound ones.
    """
    draws, count = Draws.named(key, "crossing"), len(X)
    mates = X[compact(sound, count)[draws["mate"].below((count,), jnp.maximum(sound.sum(), 1))]]
    along = 1.5 * draws["along"].uniform((count, 1), X.dtype) - 0.5
    whole = draws["variables"].chance(X.shape, 0.5)
    share = jnp.where(draws["way"].chance((count, 1), 0.5), along, jnp.where(whole, 1, along**3))
    return context.space.snap(mates + share * (newcomers - mates))


def _estimates(context: Context, state: Candidates) -> tuple[Array, Array]:
    """The means and their standard errors, in units of the front's extent."""
    deviation = jnp.where(state.variance < jnp.inf, jnp.sqrt(state.variance) / context.scale, 0)
    error = deviation[None] / jnp.sqrt(jnp.maximum(state.turns, 1))[:, None]
    return translate(state.means.F, context.ideal, context.scale), error


def _least_violating(state: Candidates, margin: float) -> Array:
    """The tested candidates that are so, with each constraint raised by so many standard errors."""
    limits, tested = state.limits, state.turns > 0
    variance = jnp.where(limits.variance < jnp.inf, limits.variance, 0)
    error = jnp.sqrt(variance[None] / jnp.maximum(state.turns, 1)[:, None])
    violation = jnp.maximum(limits.excess + margin * error, 0).sum(axis=1)
    return tested & (violation == jnp.where(tested, violation, jnp.inf).min())


def _noisy(context: Context, state: Candidates) -> Array:
    noisy = jnp.sqrt(state.variance) > NEGLIGIBLE_NOISE * context.scale
    return noisy.any() | _noisy_limits(state)


def _noisy_limits(state: Candidates) -> Array:
    deviation = jnp.sqrt(state.limits.variance)
    return ((deviation > NEGLIGIBLE_NOISE * state.limits.spread) & (deviation < jnp.inf)).any()
