"""A reconstruction of MSOPS-II (Hughes, 2007); the original's operators could not be confirmed."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas._kernels.aggregation import log_fitness
from jaxsas._kernels.dominance import beaten, nondominated
from jaxsas._kernels.filling import fill_random
from jaxsas._kernels.geometry import unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.normalization import extent
from jaxsas._kernels.ordering import compact, count_true, indices, mark, signed_key, smallest, take
from jaxsas._kernels.population import Population, contenders, lowest, translate
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.sparsity import drop_closest
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import BinaryVariation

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
    """

    label = "MSOPS-II"
    loop_bound = True
    populations_held = 80

    crossover_rate: float = settings.probability(0.7)
    normalize: bool = settings.switch(False)

    @property
    def sensitive_to_scale(self) -> bool:
        return not self.normalize

    def init(self, setup: Setup, population: Population) -> MSOPSState:
        kept = nondominated(population.F.T, population.feasible)
        archive = population.pick(compact(kept, ARCHIVE_LIMIT * self.size))
        return MSOPSState(population, population.F, archive, count_true(kept))

    def ask(self, setup: Setup, state: MSOPSState, key: Array) -> Array:
        draws, size, own = Draws.from_key(key), self.size, state.population

        def suitor(draws: Draws) -> Population:
            archived = state.archive.pick(draws.below((size,), jnp.maximum(state.archived, 1)))
            nothing_feasible = jnp.full(size, state.archived == 0)
            return archived.overwrite(nothing_feasible, own.pick(draws.below((size,), size)))

        by_objectives = draws["space"].chance((size,), 0.5)
        scale = self._scale(own.F, own.feasible)[None]

        def distance(other: Population) -> Array:
            in_objectives = (((other.F - own.F) / scale) ** 2).sum(axis=1)
            return jnp.where(by_objectives, in_objectives, ((other.X - own.X) ** 2).sum(axis=1))

        first, second = suitor(draws["first"]), suitor(draws["second"])
        mate = first.overwrite(distance(second) < distance(first), second)
        return self._vary(draws, setup.space, None, own.X, mate.X)

    def tell(self, setup: Setup, state: MSOPSState, children: Population, key: Array) -> MSOPSState:
        size = self.size
        archive, archived = self._archive(state, children, Draws.from_key(key)["archive"])

        vectors = jnp.concatenate([state.targets, children.F])
        usable = jnp.concatenate([jnp.ones(size, bool), children.feasible])
        low = jnp.where(usable[:, None], vectors, jnp.inf).min(axis=0)
        unit = unit_vectors(
            jnp.maximum(translate(vectors, low, self._scale(vectors, usable)), 1e-12)
        )
        targets = take(vectors, compact(drop_closest(unit, usable, size), size))

        pool = state.population.join(children)
        eligible, _ = contenders(pool.violation, size)
        f = translate(pool.F, lowest(pool))
        fitness = log_fitness(f, translate(targets, lowest(pool)), eligible)
        least = jnp.where(eligible[None], f, jnp.inf).min(axis=1, keepdims=True)
        # Of tied minimisers the one nearest the ideal point, or a dominated one would stay.
        minimisers = jnp.where(eligible[None] & (f == least), f.sum(axis=0)[None], jnp.inf).argmin(
            axis=1
        )
        fitness = jnp.where(mark(minimisers, jnp.ones(len(f), bool), 2 * size), -jnp.inf, fitness)
        chosen = compact(smallest(signed_key(fitness), eligible, size), size)
        return MSOPSState(pool.pick(chosen), targets, archive, archived)

    def _scale(self, F: Array, among: Array) -> Array:
        if not self.normalize:
            return jnp.ones_like(F[0])
        return extent(translate(F, jnp.where(among[:, None], F, jnp.inf).min(axis=0)), among, 1.0)

    def _archive(
        self, state: MSOPSState, children: Population, draws: Draws
    ) -> tuple[Population, Array]:
        limit = ARCHIVE_LIMIT * self.size
        old, new, used = state.archive.F.T, children.F.T, indices(limit) < state.archived
        admitted = nondominated(new, children.feasible) & ~beaten(new, old, used)
        kept = jnp.concatenate([used & ~beaten(old, new, admitted), admitted])
        kept = when(
            count_true(kept) > limit,
            lambda kept: fill_random(draws, jnp.zeros_like(kept), kept, ARCHIVE_CUT * self.size),
            kept,
        )
        return state.archive.join(children).pick(compact(kept, limit)), count_true(kept)
