"""MOEA/D-AWA (Qi, Ma, Liu, Jiao, Sun and Wu, 2014)."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas import operators as ops
from jaxsas._backend.arrays import count_true
from jaxsas._backend.lists.pool import Subproblems
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.replacing import Replacing
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.operators.adjustment import adjust_weights, keep_sparse
from jaxsas.operators.allocation import (
    STEPS_PER_GENERATION,
    choose_subproblems,
    step_size,
    updated_utility,
)
from jaxsas.operators.replacement import Incumbents
from jaxsas.operators.subproblems import WEIGHT_FLOOR, subproblems_of
from jaxsas.problems.problem import Problem

EVOLUTION_SHARE = 0.8
LARGEST_SCALED = 300  # the generational form's neighbourhoods stop growing here, to bound memory


class AWAState(NamedTuple):
    incumbents: Incumbents
    subproblems: Subproblems
    utility: Array
    earlier: Array  # objectives at the last update of the utilities
    queue: Array  # the subproblems of this step
    recent: Population  # this generation's children
    archive: Population  # an unused place has infinite violation
    generation: Array

    @property
    def turn(self) -> Array:
        return self.incumbents.turn

    @property
    def population(self) -> Population:
        return self.incumbents.population


@dataclass(frozen=True)
class MOEADAWA(BinaryVariation, Replacing):
    """MOEA/D that, late in the run, moves weights from crowded regions to sparse ones.

    A moved subproblem takes the place of a deleted one, and the archive is updated once a
    generation.

    Args:
        neighbors, replacements: By default a tenth and a hundredth of the population.
        adjust_after: Evaluations before the archive and the adjustments begin. By default 80%
            of the budget, or from the start where there is no budget.
        adjust_period, utility_period: Generations between adjustments, and utility updates.
        moved_share: The share of subproblems that an adjustment moves.
        generational: Every subproblem makes one child at once, whatever its utility, and takes the
            best one offered to it. Crowding goes by the nearest neighbour, and the defaults of
            `neighbors` and `replacements` are at most 30 and 3.
    """

    label = "MOEA/D-AWA"
    crosses_neighbors = True

    adjust_after: float | None = settings.rate(None)
    adjust_period: int = settings.count(20, 1)
    utility_period: int = settings.count(10, 1)
    moved_share: float = settings.rate(0.05, 0.0, 0.5)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(populations_held=32)

    @property
    def steps(self) -> int:
        return (
            1 if self.generational else min(self.size, STEPS_PER_GENERATION * step_size(self.size))
        )

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        fitted = super().for_run(n_var, evaluations, problem, least)
        start = (
            EVOLUTION_SHARE * (evaluations or 0) if self.adjust_after is None else self.adjust_after
        )
        return dataclasses.replace(fitted, adjust_after=start)

    def init(self, setup: Setup, population: Population) -> AWAState:
        def empty(size: int) -> Population:
            blank = population.pick(jnp.zeros(size, jnp.int32))
            return blank._replace(violation=jnp.full_like(blank.violation, jnp.inf))

        utility = jnp.ones_like(population.violation)
        subproblems = setup.subproblems
        # With equal utilities, any fixed key gives a fair first choice.
        queue = self._next_queue(subproblems, utility, jnp.zeros(2, jnp.uint32))
        recent, archive = empty(self.steps * self.batch_size), empty(math.ceil(1.5 * self.size))
        incumbents = super().init(setup, population)
        return AWAState(
            incumbents, subproblems, utility, incumbents.f, queue, recent, archive, jnp.int32(0)
        )

    def ask(self, setup: Setup, state: AWAState, key: Array) -> Array:
        return self._children(setup, state.subproblems, state.incumbents, self._in_turn(state), key)

    def _take_children(
        self, setup: Setup, state: AWAState, children: Population, key: Array
    ) -> AWAState:
        chosen = self._in_turn(state)
        incumbents = self._replace(state.subproblems, state.incumbents, chosen, children, key)
        if self.generational:
            return state._replace(incumbents=incumbents, recent=children)
        recent = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, state.turn, 0),
            state.recent,
            children,
        )
        queue = ops.when(
            incumbents.turn % len(state.queue) == 0,
            lambda _: self._next_queue(state.subproblems, state.utility, key),
            state.queue,
        )
        return state._replace(incumbents=incumbents, queue=queue, recent=recent)

    def _close_generation(self, setup: Setup, state: AWAState, key: Array) -> AWAState:
        incumbents = super()._close_generation(setup, state.incumbents, key)
        state = state._replace(incumbents=incumbents, generation=state.generation + 1)
        if not self.generational:
            due = state.generation % self.utility_period == 0
            state = ops.when(due, self._update_utility, state)
        spent = (self.size + state.generation * len(state.recent.X)).astype(state.utility.dtype)
        late = spent >= (0 if self.adjust_after is None else self.adjust_after)
        state = ops.when(late, self._update_archive, state)
        state = ops.when(late & (state.generation % self.adjust_period == 0), self._adjust, state)
        return state._replace(queue=self._next_queue(state.subproblems, state.utility, key))

    def _in_turn(self, state: AWAState) -> Array:
        if self.generational:
            return state.queue
        return state.queue[state.turn % len(state.queue)][None]

    def _next_queue(self, subproblems: Subproblems, utility: Array, key: Array) -> Array:
        if self.generational:
            return jnp.arange(self.size, dtype=jnp.int32)
        on_axis = count_true(subproblems.weights < 1e-3, axis=0) == 1
        return choose_subproblems(key, utility, on_axis, step_size(self.size))

    def _update_utility(self, state: AWAState) -> AWAState:
        now = state.incumbents.f
        scores = (
            state.incumbents.values(f.T, state.subproblems, self.decomposition, self.penalty)
            for f in (state.earlier, now)
        )
        return state._replace(utility=updated_utility(state.utility, *scores), earlier=now)

    def _update_archive(self, state: AWAState) -> AWAState:
        capacity = len(state.archive.X)
        seeded = state.population.join(state.archive).pick(jnp.arange(capacity))
        archive = state.archive.overwrite(jnp.full(capacity, ~state.archive.feasible.any()), seeded)
        pool = archive.join(state.recent)
        f = ops.translate(pool.F, state.incumbents.ideal, state.incumbents.scale)
        front = ops.nondominated(ops.clear_rounding(pool.F), pool.feasible)
        kept = keep_sparse(f, front, capacity, self.generational)
        archive = pool.pick(ops.compact(kept, capacity))
        used = jnp.arange(capacity, dtype=jnp.int32) < count_true(kept)
        return state._replace(
            archive=archive._replace(violation=jnp.where(used, archive.violation, jnp.inf))
        )

    def _adjust(self, state: AWAState) -> AWAState:
        old = state.incumbents
        moves = jnp.ceil(self.moved_share * self.size - 1e-3).astype(jnp.int32)
        pool = state.population.join(state.archive)
        f = ops.translate(pool.F, old.ideal, old.scale)
        members, weights, moved, useful = adjust_weights(
            f,
            pool.violation,
            state.subproblems,
            moves,
            self.decomposition,
            self.penalty,
            self.generational,
        )
        X, F, violation = pool.pick(members)
        return state._replace(
            incumbents=old._replace(X=X, f=F.T, violation=violation),
            subproblems=subproblems_of(weights, self.decomposition, len(state.subproblems.order)),
            utility=jnp.where(moved, 1, state.utility),
            earlier=F.T,
            archive=state.archive._replace(
                violation=jnp.where(useful, state.archive.violation, jnp.inf)
            ),
        )

    def _weight_vectors(self, n_obj: int) -> NDArray[Any]:
        directions = super()._weight_vectors(n_obj)
        if self.decomposition != "tchebycheff_multiply":
            return directions
        inverse = 1 / np.maximum(directions, WEIGHT_FLOOR)  # the WS-transformation
        return inverse / inverse.sum(axis=1, keepdims=True)

    def _default_neighbors(self, n_obj: int) -> int:
        return max(2, math.ceil(self._scaled_size / 10))

    def _replacement_limit(self) -> int:
        return self.replacements or math.ceil(self._scaled_size / 100)

    @property
    def _scaled_size(self) -> int:
        return min(self.size, LARGEST_SCALED) if self.generational else self.size
