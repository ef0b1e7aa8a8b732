"""LMOCSO (Tian, Zheng, Zhang and Jin, 2020)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.rvea import OPEN_HORIZON
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, Variation, settings
from jaxsas.problems.problem import Problem


class LMOCSOState(NamedTuple):
    population: Population
    velocity: Array
    survivors: Array  # how many there are; the other places hold copies
    scale: Array
    generation: Array


@dataclass(frozen=True)
class LMOCSO(DirectedAlgorithm):
    """A swarm for many variables, in which the loser of each pair flies towards the winner.

    Losers and winners are then mutated. Each reference vector keeps one nondominated member, by
    RVEA's angle-penalised distance.

    It follows the authors' program, but always makes `pop_size` children. EvoMO's draws a flight's
    factors for each variable, leaves a velocity in its row when the particle moves, and lets
    dominated members compete. A given `variation` replaces the mutation.

    Args:
        alpha: The penalty grows with this power of the share of the horizon spent.
        horizon: The evaluations over which the penalty grows. By default the budget.
        normalize: Divide the objectives by their extent over the nondominated members.
    """

    alpha: float = settings.rate(2.0)
    horizon: float | None = settings.rate(None, 1.0)
    normalize: bool = settings.switch(False)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(sensitive_to_scale=not self.normalize, populations_held=24)

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        fitted = super().for_run(n_var, evaluations, problem, least)
        usual = evaluations or OPEN_HORIZON * self.size
        horizon = usual if self.horizon is None else self.horizon
        return dataclasses.replace(fitted, horizon=horizon)

    def default_variation(self) -> Variation:
        return self._mutation()

    def init(self, setup: Setup, population: Population) -> LMOCSOState:
        scale = ops.ranges(population) if self.normalize else jnp.ones_like(population.F[0])
        at_rest = jnp.zeros_like(population.X)
        return LMOCSOState(population, at_rest, jnp.int32(self.size), scale, jnp.int32(0))

    def ask(self, setup: Setup, state: LMOCSOState, key: Array) -> Array:
        X, mates, _ = self._flights(setup, state, key)
        return self.vary(setup, key, (X, mates))

    def tell(
        self, setup: Setup, state: LMOCSOState, children: Population, key: Array
    ) -> LMOCSOState:
        pool, generation = state.population.join(children), state.generation + 1
        velocity = jnp.concatenate([state.velocity, self._flights(setup, state, key)[2]])
        eligible, contested = ops.contenders(pool.violation, self.size)
        front = ops.nondominated(ops.clear_rounding(pool.F), eligible)
        ideal, scale = ops.ideal_point(pool), state.scale
        if self.normalize and setup.preferred is None:
            scale = ops.extent(ops.translate(pool.F, ideal), front & pool.feasible, scale)
        f = ops.translate(pool.F, ideal, scale)

        horizon = OPEN_HORIZON * self.size if self.horizon is None else self.horizon
        spent = jnp.minimum((generation + 1).astype(f.dtype) * self.size / horizon, 1)
        distance, cell = ops.penalized_distance(f, setup.weights, f.shape[1] * spent**self.alpha)
        kept = jnp.where(contested, ops.least_in_cells(distance, cell, front, self.size), eligible)
        chosen, survivors = ops.compact(kept, self.size), kept.sum(dtype=jnp.int32)
        return LMOCSOState(
            pool.pick(chosen), ops.take(velocity, chosen), survivors, scale, generation
        )

    def _flights(self, setup: Setup, state: LMOCSOState, key: Array) -> tuple[Array, Array, Array]:
        """The points, mates and velocities of the losers after their flight, then the winners."""
        members, count, space = state.population, state.survivors, setup.space
        f = ops.translate(members.F, ops.ideal_point(members), ops.ranges(members))
        # Shift-based density: the distance to the others, in the objectives where they are worse.
        room = ops.pairwise(
            lambda member, other: (jnp.maximum(other - member, 0) ** 2).sum(),
            f,
            reduce="min",
            among=(jnp.arange(self.size, dtype=jnp.int32) < count) & ~members.failed,
        )
        pairs = (self.size + 1) // 2
        one = ops.random_members(key, count, pairs)
        offset = 1 + ops.random_members(ops.fork(key, 1), jnp.maximum(count - 1, 1), pairs)
        other, violation = (one + offset) % count, members.violation
        level = violation[one] == violation[other]
        wins = jnp.where(level, room[one] > room[other], violation[one] < violation[other])
        winner, loser = jnp.where(wins, one, other), jnp.where(wins, other, one)

        winners, losers = ops.take(members.X, winner), ops.take(members.X, loser)
        inertia, pull = jax.random.uniform(ops.fork(key, 2), (2, pairs, 1), f.dtype)
        start, before = space.coordinates(losers), ops.take(state.velocity, loser)
        after = inertia * before + pull * (space.coordinates(winners) - start)
        flown = space.snap(space.from_coordinates(start + after + inertia * (after - before)))
        halves = (flown, winners), (winners, losers), (after, ops.take(state.velocity, winner))
        X, mates, velocity = (jnp.concatenate(pair)[: self.size] for pair in halves)
        return X, mates, velocity
