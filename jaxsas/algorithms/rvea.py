"""RVEA (Cheng, Jin, Olhofer and Sendhoff, 2016)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.problems.problem import Problem

OPEN_HORIZON = 300  # generations, for a run without a budget


class RVEAState(NamedTuple):
    population: Population
    survivors: Array  # how many there are; the other places hold copies
    scale: Array  # the ranges that the reference vectors are adapted to
    generation: Array
    ideal: Array  # of all points so far; taken from members in a narrow cone, it would drift


@dataclass(frozen=True)
class RVEA(BinaryVariation, DirectedAlgorithm):
    """Each reference vector keeps the member of its cell with the least angle-penalised distance.

    A vector with an empty cell keeps nobody, and copies fill those places. Feasible members come
    first over the whole population, where the paper goes cell by cell. Without a budget the horizon
    is 300 generations; set it if a run will stop early or be extended. The vectors are not adapted
    if `weights` leave out an end of the front.

    Args:
        penalty: The final weight of the angle. By default the number of objectives.
        alpha: The penalty grows with this power of the share of the horizon spent.
        adaptation: The share of the horizon between adaptations of the vectors; 0 for none.
        horizon: The evaluations over which the penalty grows. By default the budget.
        normalize: Divide the objectives by their ranges, instead of stretching the vectors.
    """

    crossover_index: float = settings.rate(30.0)
    penalty: float | None = settings.rate(None)
    alpha: float = settings.rate(2.0)
    adaptation: float = settings.probability(0.1)
    horizon: float | None = settings.rate(None, 1.0)
    normalize: bool = settings.switch(False)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(sensitive_to_scale=not self.normalize)

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        fitted = super().for_run(n_var, evaluations, problem, least)
        horizon = (
            (evaluations or OPEN_HORIZON * self.size) if self.horizon is None else self.horizon
        )
        return dataclasses.replace(fitted, horizon=horizon)

    def init(self, setup: Setup, population: Population) -> RVEAState:
        scale = ops.ranges(population) if self.normalize else jnp.ones_like(population.F[0])
        return RVEAState(
            population, jnp.int32(self.size), scale, jnp.int32(0), ops.ideal_point(population)
        )

    def ask(self, setup: Setup, state: RVEAState, key: Array) -> Array:
        return self.breed(setup, key, state.population.X, among=state.survivors)

    def tell(self, setup: Setup, state: RVEAState, children: Population, key: Array) -> RVEAState:
        pool, generation = state.population.join(children), state.generation + 1
        horizon = OPEN_HORIZON * self.size if self.horizon is None else self.horizon
        last = jnp.maximum(jnp.asarray(horizon, pool.F.dtype) / self.size - 1, 1)
        ideal = ops.ideal_point(children, state.ideal)
        f = ops.translate(pool.F, ideal, state.scale if self.normalize else None)
        vectors = setup.weights if self.normalize else setup.weights * state.scale[None]

        progress = jnp.minimum(generation.astype(f.dtype) / last, 1) ** self.alpha
        penalty = f.shape[1] if self.penalty is None else self.penalty
        distance, cell = ops.penalized_distance(f, vectors, penalty * progress)
        eligible, contested = ops.contenders(pool.violation, self.size)
        winners = ops.least_in_cells(distance, cell, eligible, self.size)
        kept = jnp.where(contested, winners, eligible)
        population = pool.pick(ops.compact(kept, self.size))

        period = jnp.ceil(self.adaptation * last - 1e-3).astype(jnp.int32)
        due = contested & (period > 0) & (generation % period == 0) & (setup.preferred is None)
        scale = jnp.where(due, ops.ranges(population, state.scale), state.scale)
        return RVEAState(population, kept.sum(dtype=jnp.int32), scale, generation, ideal)
