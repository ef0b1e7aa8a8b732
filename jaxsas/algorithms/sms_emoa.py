"""SMS-EMOA (Beume, Naujoks and Emmerich, 2007)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.problems.problem import Problem

ENDS_KEPT = 1e6  # an offset at which the two ends of a curve outweigh any other member
MOST_MEMBERS = 2000  # a step holds several matrices of all pairs


class SMSState(NamedTuple):
    population: Population


@dataclass(frozen=True)
class SMSEMOA(BinaryVariation):
    """One child at a time; then the worst front loses its least hypervolume contributor.

    It takes two or three objectives. With two, the ends of a front always stay.

    Contributions are exact, so it takes at most 2,000 members. `children=pop_size` is pymoo's
    default. The paper puts the reference point 1 beyond the front, in the objectives' own units.
    With constraints, parents win a tournament on violation.

    Args:
        children: Children per step. With more than one, the members still go one at a time.
        offset: With three objectives, how far the reference point lies beyond the worst values
            of the front, in units of its ranges.
    """

    label = "SMS-EMOA"

    pop_size: int | None = settings.count(None, 4, MOST_MEMBERS, positional=True)
    crossover_rate: float = settings.probability(0.9)
    crossover_index: float = settings.rate(15.0)
    children: int = settings.count(1, 1)
    offset: float = settings.rate(1.0, 1e-3, ENDS_KEPT)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(loop_bound=True, accelerator_remedy="SASPlus or NSGA2")

    @property
    def batch_size(self) -> int:
        return min(self.children, self.size)

    def setup(self, problem: Problem, **options: Any) -> Setup:
        if (n_obj := options.get("n_obj") or problem.n_obj or 0) > 3:
            raise ValueError(
                f"SMSEMOA takes two or three objectives, but {problem.name} has {n_obj}; "
                "use SASPlus, RVEA or AGEMOEA"
            )
        return super().setup(problem, **options)

    def init(self, setup: Setup, population: Population) -> SMSState:
        return SMSState(population)

    def ask(self, setup: Setup, state: SMSState, key: Array) -> Array:
        return self.breed(setup, key, state.population.X, state.population.violation)

    def tell(self, setup: Setup, state: SMSState, children: Population, key: Array) -> SMSState:
        pool = state.population.join(children)
        eligible, _ = ops.contenders(pool.violation, self.size)
        rank = ops.pareto_ranks(ops.clear_rounding(pool.F), eligible, self.size)
        kept, last = ops.split_fronts(rank)
        places = self.size - kept.sum(dtype=jnp.int32)
        kept |= drop_least_contributors(pool.F, last, places, self.offset)
        return SMSState(pool.pick(ops.compact(kept, self.size)))


def drop_least_contributors(F: Array, front: Array, size: Array, offset: float = 1.0) -> Array:
    """A front cut to `size` rows, by dropping the one that adds the least hypervolume each time."""
    worst = jnp.where(front[:, None], F, -jnp.inf).max(axis=0)
    f = ops.translate(F, worst, ops.extent(-ops.translate(F, worst), front))
    reference = jnp.full_like(worst, ENDS_KEPT if len(worst) == 2 else offset)
    return ops.drop_least(lambda S: ops.hypervolume_contributions(f, reference, S), front, size)
