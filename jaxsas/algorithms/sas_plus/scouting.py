"""Scouts: points that each search along coordinates by themselves, and so cannot crowd together.

Selection lets the first good region take over a population. Nothing competes with a scout, so
regions that are slow to converge, and values that the population has lost, are still on offer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import indices, materialize, total
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core.draws import Draws

FEWEST, MOST = 3, 30
FIRST_TURNS, FIRST_SHARE, SHARE_EACH = 6, 0.4, 0.008
# Lengths are shares of a variable's range.
FIRST_STEP, STEP_AFTER_LEAP, LEAST_STEP = 0.1, 0.01, 1e-4
AFTER_SUCCESS, AFTER_FAILURE = 1.5, -0.5
STEPPING_SHARE = 0.7  # of the trials; it falls towards 0 as the step nears LEAST_STEP
REDRAWN_SHARE, DIFFERENCE_SHARE = 0.45, 0.3  # of the leaps; the others have a random length
SHORTEST_LEAP, LONGEST_LEAP = 0.03, 0.5


class Positions(NamedTuple):
    X: Array
    step: Array  # [scout, variable]: the next step, with its sign
    turns: Array


@dataclass(frozen=True)
class Scouts(Proposer):
    """Points that each try one variable at a time, and keep every change that dominates them.

    A trial is a step, which is reversed and halved if it fails, or a leap: to a random value, by a
    random length, or by the difference between two scouts. `SASPlus(scouts=...)` sets their number.
    """

    def init(self, context: Context) -> Positions:
        # A few scouts converge soon enough for a small population, and many cover a large front.
        # Screening is a sign that evaluations are too dear for many.
        suited = 0 if context.algorithm.screening else (context.count // 50) ** 2
        usual = min(max(suited, FEWEST), MOST, context.count // 2)
        if not usual:
            raise ValueError(f"Scouts need a batch of at least 2, got {context.count}")
        X = context.population.X[: context.algorithm.scouts or usual]
        return Positions(X, jnp.full_like(X, FIRST_STEP), jnp.int32(0))

    def ask(self, context: Context, state: Positions, key: Array) -> Array:
        """The scouts, then copies of them in turn, each with one variable changed."""
        (count, n_var), draws, space = state.X.shape, Draws.named(key, "scouts"), context.space
        column, stepping = _trials(context, state, key)

        def of(scout: Array, values: Array = state.X) -> Array:
            return values[scout, column]

        def uniform(name: str) -> Array:
            return draws[name].uniform(column.shape, state.X.dtype)

        scouts = indices(count)[None]
        lower, width = space.lower[0][column], (space.upper - space.lower)[0][column]
        one, other = (draws[name].below(column.shape, count) for name in ("one", "other"))
        kind, share, here = uniform("kind"), uniform("share"), of(scouts)
        reach = LONGEST_LEAP * jnp.exp(math.log(SHORTEST_LEAP / LONGEST_LEAP) * uniform("reach"))
        value = jnp.select(
            [
                stepping,
                (kind < REDRAWN_SHARE) | (one == other),
                kind < REDRAWN_SHARE + DIFFERENCE_SHARE,
            ],
            [
                here + of(scouts, state.step) * width,
                lower + share * width,
                here + of(one) - of(other),
            ],
            here + (2 * share - 1) * reach * width,
        )
        value = materialize(value)
        changed = column[..., None] == indices(n_var)[None, None]
        tried = jnp.where(changed, value[..., None], state.X[None]).reshape(-1, n_var)
        return jnp.concatenate([state.X, tried])[: context.count]

    def tell(self, context: Context, state: Positions, feedback: Feedback, key: Array) -> Positions:
        """Each scout takes, for each variable, the best of the trials that dominated it."""
        (count, n_var), rounds = state.X.shape, context.count // len(state.X)
        column, stepping = (array[: rounds - 1, :, None] for array in _trials(context, state, key))
        X, F, violation, cost = (
            array[: rounds * count].reshape(rounds, count, -1)
            for array in (*feedback.children, total(feedback.f.T) + feedback.violation)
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
        """More scouts need more turns to converge, and none shows progress in its first few."""
        needed = jnp.where(
            state.turns < FIRST_TURNS, FIRST_SHARE, SHARE_EACH * min(len(state.X), MOST)
        )
        return jnp.maximum(self.floor, needed)


def _trials(context: Context, state: Positions, key: Array) -> tuple[Array, Array]:
    """Each trial's variable, and whether it is a step or else a leap: both [trial, scout]."""
    count, n_var = state.X.shape
    trial = indices(-(-context.count // count) - 1)[:, None]
    column = (state.turns * (context.count // count - 1) + trial) % n_var
    column = jnp.broadcast_to(column, (len(trial), count))
    step = jnp.abs(state.step[indices(count)[None], column])
    room = jnp.log(step / LEAST_STEP) / math.log(STEP_AFTER_LEAP / LEAST_STEP)
    drawn = Draws.named(key, "stepping").chance(
        column.shape, STEPPING_SHARE * jnp.clip(room, 0.05, 1)
    )
    return column, drawn & (trial < n_var)  # a second step in one turn would repeat the first
