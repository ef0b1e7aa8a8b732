"""Scouts: points that each search along coordinates by themselves, and so cannot crowd together.

Selection lets the first good region take over a population. Nothing competes with a scout, so
regions that are slow to converge, and values that the population has lost, are still on offer.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import indices, materialize, take, total
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core.draws import Draws

FEWEST, MOST = 3, 30
FIRST_TURNS, FIRST_SHARE = 6, 0.4  # a scout shows no progress until it has tried most variables
# Lengths are shares of a variable's range.
FIRST_STEP, STEP_AFTER_LEAP, LEAST_STEP = 0.1, 0.01, 1e-4
AFTER_SUCCESS, AFTER_FAILURE = 1.5, -0.5
STEPPING_SHARE = 0.7  # of the trials; it falls towards 0 as the step nears LEAST_STEP
RANDOM_SHARE, LONGEST_LEAP = 0.6, 0.65  # of the leaps; the others are differences between scouts


class Positions(NamedTuple):
    X: Array
    step: Array  # [scout, variable]: the next step, with its sign
    turns: Array


@dataclass(frozen=True)
class Scouts(Proposer):
    """Points that each try one variable at a time, and keep every change that dominates them.

    A trial is a step, which is reversed and halved if it fails, or a leap of a random length or by
    the difference between two scouts. `SASPlus(scouts=...)` sets their number.
    """

    def init(self, context: Context) -> Positions:
        # A few scouts converge soon enough for a small population, and many cover a large front.
        usual = min(max((context.count // 50) ** 2, FEWEST), MOST, context.count // 2)
        if not usual:
            raise ValueError(f"Scouts need a batch of at least 2, got {context.count}")
        X = context.population.X[: context._algorithm.scouts or usual]
        return Positions(X, jnp.full_like(X, FIRST_STEP), jnp.int32(0))

    def ask(self, context: Context, state: Positions, key: Array) -> Array:
        """The scouts, then copies of them in turn, each with one variable changed."""
        (count, n_var), draws, space = state.X.shape, Draws.named(key, "scouts"), context.space
        column, stepping = _trials(context, state, key)

        def of(scout: Array, values: Array = state.X) -> Array:
            return take(values.ravel(), scout * n_var + column)

        def uniform(name: str) -> Array:
            return draws[name].uniform(column.shape, state.X.dtype)

        own, width = indices(count)[None], take((space.upper - space.lower)[0], column)
        one, other = (draws[name].below(column.shape, count) for name in ("one", "other"))
        reach = LONGEST_LEAP * jnp.minimum(jnp.exp(math.log(100) * (uniform("reach") - 0.5)), 1)
        random = (uniform("random") < RANDOM_SHARE) | (one == other)
        leap = jnp.where(random, (2 * uniform("length") - 1) * reach * width, of(one) - of(other))
        value = materialize(of(own) + jnp.where(stepping, of(own, state.step) * width, leap))
        changed = column[..., None] == indices(n_var)[None, None]
        tried = jnp.where(changed, value[..., None], state.X[None]).reshape(-1, n_var)
        return jnp.concatenate([state.X, tried])[: context.count]

    def tell(self, context: Context, state: Positions, feedback: Feedback, key: Array) -> Positions:
        """Each scout takes, for each variable, the best of the trials that dominated it."""
        (count, n_var), rounds = state.X.shape, context.count // len(state.X)
        column, stepping = (own[: rounds - 1, :, None] for own in _trials(context, state, key))
        X, F, violation, cost = (
            own[: rounds * count].reshape(rounds, count, -1)
            for own in (*feedback.children, total(feedback.f.T) + feedback.violation)
        )
        dominates = (F[1:] <= F[:1]).all(2, keepdims=True) & (F[1:] < F[:1]).any(2, keepdims=True)
        level = violation[1:] == violation[:1]
        better = materialize((violation[1:] < violation[:1]) | (level & dominates))
        tried = column == indices(n_var)[None, None]
        costs = jnp.where(tried & better, cost[1:], jnp.inf)
        best = tried & better & (costs == costs.min(axis=0, keepdims=True))
        moved, leapt = best.any(axis=0), (best & ~stepping).any(axis=0)
        factor = jnp.where(moved, AFTER_SUCCESS, AFTER_FAILURE).astype(X.dtype)
        step = jnp.where((tried & stepping).any(axis=0), factor * state.step, state.step)
        return Positions(
            jnp.where(moved, jnp.where(best, X[1:], -jnp.inf).max(axis=0), X[0]),
            jnp.where(leapt, STEP_AFTER_LEAP, jnp.clip(step, -1, 1)),
            state.turns + 1,
        )

    def least_share(self, context: Context, state: Positions) -> Array:
        return jnp.where(
            state.turns < FIRST_TURNS, jnp.maximum(self.floor, FIRST_SHARE), self.floor
        )


def _trials(context: Context, state: Positions, key: Array) -> tuple[Array, Array]:
    """Each trial's variable, and whether it is a step or else a leap: both [trial, scout]."""
    count, n_var = state.X.shape
    trial = indices(-(-context.count // count) - 1)[:, None]
    column = (state.turns * (context.count // count - 1) + trial) % n_var
    column = jnp.broadcast_to(column, (len(trial), count))
    step = jnp.abs(take(state.step.ravel(), indices(count)[None] * n_var + column))
    room = jnp.log(step / LEAST_STEP) / math.log(STEP_AFTER_LEAP / LEAST_STEP)
    drawn = Draws.named(key, "stepping").chance(
        column.shape, STEPPING_SHARE * jnp.clip(room, 0.05, 1)
    )
    return column, drawn & (trial < n_var)  # a second step in one turn would repeat the first
