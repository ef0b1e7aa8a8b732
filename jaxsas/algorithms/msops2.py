"""A reconstruction of MSOPS-II (Hughes, 2007); the original's operators could not be confirmed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.arrays import count_true, indices, mark
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.core.draws import Draws
from jaxsas.operators import Population, settings
from jaxsas.operators.dominance import dominated_by
from jaxsas.operators.targets import spread_targets, target_fitness

ARCHIVE_LIMIT, ARCHIVE_CUT = 10, 5  # in populations


class MSOPSState(NamedTuple):
    population: Population
    targets: Array  # objective vectors [N, objective]
    archive: Population
    archived: Array  # how many of the archive's first places are in use


@dataclass(frozen=True)
class MSOPS2(BinaryVariation):
    """Members are ranked against target directions that the run itself keeps spread out.

    `normalize` scales objectives by their range when targets and mates are compared. The
    ranking always does so.

    It keeps the structure of PlatEMO's version, with consistent scaling. Hughes's own operators
    could not be confirmed. Ties among targets go to the second nearest angle, and then to the
    index.
    """

    label = "MSOPS-II"

    crossover_rate: float = settings.probability(0.7)
    normalize: bool = settings.switch(False)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            sensitive_to_scale=not self.normalize,
            loop_bound=True,
            accelerator_remedy="SASPlus or NSGA3",
            populations_held=80,
        )

    def init(self, setup: Setup, population: Population) -> MSOPSState:
        kept = ops.nondominated(population.F, population.feasible)
        archive = population.pick(ops.compact(kept, ARCHIVE_LIMIT * self.size))
        return MSOPSState(population, population.F, archive, count_true(kept))

    def ask(self, setup: Setup, state: MSOPSState, key: Array) -> Array:
        draws, size, members = Draws.from_key(key), self.size, state.population

        def suitor(draws: Draws) -> Population:
            archived = state.archive.pick(draws.below((size,), jnp.maximum(state.archived, 1)))
            nothing_feasible = jnp.full(size, state.archived == 0)
            return archived.overwrite(nothing_feasible, members.pick(draws.below((size,), size)))

        by_objectives = draws["space"].chance((size,), 0.5)
        scale = self._scale(members.F, members.feasible)[None]

        def distance(other: Population) -> Array:
            in_objectives = (((other.F - members.F) / scale) ** 2).sum(axis=1)
            return jnp.where(by_objectives, in_objectives, ((other.X - members.X) ** 2).sum(axis=1))

        first, second = suitor(draws["first"]), suitor(draws["second"])
        mate = first.overwrite(distance(second) < distance(first), second)
        return self.vary(setup, key, (members.X, mate.X))

    def tell(self, setup: Setup, state: MSOPSState, children: Population, key: Array) -> MSOPSState:
        size = self.size
        archive, archived = self._archive(state, children, Draws.from_key(key)["archive"])

        vectors = jnp.concatenate([state.targets, children.F])
        usable = jnp.concatenate([jnp.ones(size, bool), children.feasible])
        low = jnp.where(usable[:, None], vectors, jnp.inf).min(axis=0)
        directions = ops.translate(vectors, low, self._scale(vectors, usable))
        targets = ops.take(vectors, ops.compact(spread_targets(directions, usable, size), size))

        pool = state.population.join(children)
        eligible, _ = ops.contenders(pool.violation, size)
        f = ops.translate(ops.clear_rounding(pool.F), ops.ideal_point(pool))
        fitness = target_fitness(f, ops.translate(targets, ops.ideal_point(pool)), eligible)
        least = jnp.where(eligible[None], f.T, jnp.inf).min(axis=1, keepdims=True)
        # Of tied minimisers the one nearest the ideal point, or a dominated one would stay.
        tied = eligible[None] & (least == f.T)
        minimisers = jnp.where(tied, f.T.sum(axis=0)[None], jnp.inf).argmin(axis=1)
        protected = mark(minimisers.astype(jnp.int32), jnp.ones(len(least), bool), 2 * size)
        fitness = jnp.where(protected, -jnp.inf, fitness)
        chosen = ops.compact(
            ops.fill_least(fitness, jnp.zeros_like(eligible), eligible, size), size
        )
        return MSOPSState(pool.pick(chosen), targets, archive, archived)

    def _scale(self, F: Array, among: Array) -> Array:
        if not self.normalize:
            return jnp.ones_like(F[0])
        return ops.extent(
            ops.translate(F, jnp.where(among[:, None], F, jnp.inf).min(axis=0)), among, 1.0
        )

    def _archive(
        self, state: MSOPSState, children: Population, draws: Any
    ) -> tuple[Population, Array]:
        limit = ARCHIVE_LIMIT * self.size
        everyone, used = state.archive.join(children), indices(limit) < state.archived
        old, new = jnp.split(ops.clear_rounding(everyone.F), [limit])
        admitted = ops.nondominated(new, children.feasible) & ~dominated_by(new, old, used)
        kept = jnp.concatenate([used & ~dominated_by(old, new, admitted), admitted])
        kept = ops.when(
            count_true(kept) > limit,
            lambda kept: ops.fill_random(
                draws, jnp.zeros_like(kept), kept, ARCHIVE_CUT * self.size
            ),
            kept,
        )
        return everyone.pick(ops.compact(kept, limit)), count_true(kept)
