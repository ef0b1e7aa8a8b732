"""The proposer for noisy problems: it evaluates elites again, and reports their means."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import compact, indices, largest, total
from jaxsas._backend.pareto import unbeaten
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core import settings
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.operators.normalization import translate

MOST_CANDIDATES = 256  # all pairs of them are compared
NEGLIGIBLE_NOISE = 0.003  # of the front's extent; the archive is then a better result
QUIET_SHARE = 0.02  # of the generations, to keep watching noise that is negligible
CROWDED = 0.4  # of the spacing that evenly spread candidates would have
WIDEST_AVERAGE = 0.2  # of the front's extent
NOISE_RATE = 0.2  # per turn
DOUBT, CAUTION = 1.0, 2.0  # standard errors: before a candidate loses, and before it is reported


class Candidates(NamedTuple):
    means: Population  # over fresh evaluations only, since the one that got a point in was lucky
    turns: Array  # that are in those means
    variance: Array  # of one turn's mean, per objective; infinite until it has been measured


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
        count = min(max(context.count // self.repeats, 1), context._algorithm.size, MOST_CANDIDATES)
        means, unknown = context.archive.pick(indices(count)), jnp.full_like(context.scale, jnp.inf)
        return Candidates(means, jnp.zeros_like(means.violation), unknown)

    def ask(self, context: Context, state: Candidates, key: Array) -> Array:
        X = _renewed(context, state, key).means.X
        return jnp.tile(X, (-(-context.count // len(X)), 1))[: context.count]

    def tell(
        self, context: Context, state: Candidates, feedback: Feedback, key: Array
    ) -> Candidates:
        means, count, variance = _renewed(context, state, key)
        new = _means(feedback.children, len(count))
        valued, change = ~new.failed, new.F - means.F
        repeated = (valued & (count > 0))[:, None]
        measured = (change**2 * (count / (count + 1))[:, None]).mean(axis=0, where=repeated)
        blended = jnp.where(
            variance < jnp.inf, variance + NOISE_RATE * (measured - variance), measured
        )
        first, count = count == 0, count + valued.astype(count.dtype)
        violation = means.violation + (new.violation - means.violation) / count
        averaged = Population(new.X, means.F + change / count[:, None], violation)
        means = means.overwrite(valued, averaged).overwrite(first, new)
        return Candidates(means, count, jnp.where(repeated.any(), blended, variance))

    def least_share(self, context: Context, state: Candidates) -> Array:
        return jnp.where(_noisy(context, state), self.floor, jnp.minimum(self.floor, QUIET_SHARE))

    def reported(self, context: Context, state: Candidates, members: Population) -> Population:
        f, error = _estimates(context, state)
        sound = _least_violating(state)
        shown = state.means.pick(compact(unbeaten((f + CAUTION * error).T, sound), len(members.X)))
        return members.overwrite(
            jnp.full(len(members.X), sound.any() & _noisy(context, state)), shown
        )


def _means(children: Population, size: int) -> Population:
    """Each candidate's mean over its evaluations in a turn, leaving out any that failed."""
    rounds = len(children.X) // size
    F, violation, valued = (
        own[: rounds * size].reshape(rounds, size, -1) for own in (*children[1:], ~children.failed)
    )
    first = children.pick(indices(size))
    means = Population(
        first.X, F.mean(axis=0, where=valued), violation.mean(axis=0, where=valued)[:, 0]
    )
    return first.overwrite(valued.any(axis=(0, 2)), means)


def _renewed(context: Context, state: Candidates, key: Array) -> Candidates:
    """The candidates, with newcomers in place of those that have lost."""
    (f, error), sound, size = _estimates(context, state), _least_violating(state), len(state.turns)
    hoped, feared = (f - DOUBT * error).T, (f + DOUBT * error).T
    dominated = largest(b[None] - a[:, None] for a, b in zip(hoped, feared, strict=True)) < 0
    apart = largest(
        jnp.abs(own[None] - own[:, None]) + e[:, None] for own, e in zip(f.T, error.T, strict=True)
    )
    X = state.means.X
    alike = (apart < CROWDED * size ** (-1 / (f.shape[1] - 1))) | (X[None] == X[:, None]).all(
        axis=2
    )
    seniority = state.turns - indices(size).astype(f.dtype) / size
    beaten = dominated | (alike & (seniority[None] > seniority[:, None]))
    lost = ~sound | (sound[None] & beaten).any(axis=1)
    means = state.means._replace(X=jnp.where(lost[:, None], _newcomers(context, size, key), X))
    return Candidates(means, jnp.where(lost, 0, state.turns), state.variance)


def _newcomers(context: Context, count: int, key: Array) -> Array:
    """Averages of the archive's members around random ones, over neighbourhoods of random widths.

    Members that luck selected scatter around the true front, so their average is often nearer to
    it than any of them. The narrowest neighbourhoods hold one member alone.
    """
    archive, draws = context.archive, Draws.named(key, "newcomers")
    f = translate(archive.F, context.ideal, context.scale)
    chosen = draws["chosen"].below((count,), len(f))
    gaps = total((own[None] - own[chosen, None]) ** 2 for own in f.T)
    width = WIDEST_AVERAGE * draws["width"].uniform((count, 1), f.dtype)
    near = ((gaps <= width**2) & archive.feasible[None]) | (
        chosen[:, None] == indices(len(f))[None]
    )
    weights = near.astype(f.dtype) / near.sum(axis=1, keepdims=True, dtype=f.dtype)
    return context.space.snap(jnp.matmul(weights, archive.X, precision="highest"))


def _estimates(context: Context, state: Candidates) -> tuple[Array, Array]:
    """The means and their standard errors, in units of the front's extent."""
    deviation = jnp.where(state.variance < jnp.inf, jnp.sqrt(state.variance) / context.scale, 0)
    error = deviation[None] / jnp.sqrt(jnp.maximum(state.turns, 1))[:, None]
    return translate(state.means.F, context.ideal, context.scale), error


def _least_violating(state: Candidates) -> Array:
    violation = jnp.where(state.turns > 0, state.means.violation, jnp.inf)
    return (state.turns > 0) & (violation == violation.min())


def _noisy(context: Context, state: Candidates) -> Array:
    return (jnp.sqrt(state.variance) > NEGLIGIBLE_NOISE * context.scale).any()
