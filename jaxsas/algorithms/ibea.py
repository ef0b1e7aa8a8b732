"""IBEA with the additive epsilon indicator (Zitzler and Künzli, 2004)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import BinaryVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings

MOST_EXPONENT = 60  # so that a sum over any population fits in float32


class IBEAState(NamedTuple):
    population: Population
    loss: Array  # the paper's fitness, negated


@dataclass(frozen=True)
class IBEA(BinaryVariation):
    """The member that the others come nearest to dominating goes, one member at a time.

    Each other member adds exp(-e / kappa) to a member's loss. Here e is how far that other must
    move in every objective to dominate it, in units of the objectives' ranges.

    Args:
        kappa: With a smaller one, the nearest rival counts for more of the loss.
    """

    kappa: float = settings.rate(0.05, 0.01)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(accelerator_remedy="SASPlus or NSGA3")

    def init(self, setup: Setup, population: Population) -> IBEAState:
        return self._select(population)

    def ask(self, setup: Setup, state: IBEAState, key: Array) -> Array:
        return self.breed(setup, key, state.population.X, (state.population.violation, state.loss))

    def tell(self, setup: Setup, state: IBEAState, children: Population, key: Array) -> IBEAState:
        return self._select(state.population.join(children))

    def _select(self, pool: Population) -> IBEAState:
        eligible, _ = ops.contenders(pool.violation, self.size)
        ideal = ops.ideal_point(pool)
        f = ops.translate(pool.F, ideal, ops.extent(ops.translate(pool.F, ideal), pool.feasible))

        def harm(member: Array, other: Array) -> Array:
            return jnp.exp(jnp.minimum((member - other).min() / self.kappa, MOST_EXPONENT))

        def drop_worst(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            left, loss = state
            worst = jnp.where(left, loss, -jnp.inf).argmax()
            goes = (jnp.arange(len(f)) == worst) & (left.sum(dtype=jnp.int32) > self.size)
            relief = jax.vmap(harm, (0, None))(f, f[worst])
            return left & ~goes, jnp.where(goes.any(), loss - relief, loss)

        loss = ops.pairwise(harm, f, reduce="sum", among=pool.feasible)
        # A loop of a fixed length runs on a GPU without waiting for the host.
        kept, loss = jax.lax.fori_loop(self.size, len(f), drop_worst, (eligible, loss))
        chosen = ops.compact(kept, self.size)
        return IBEAState(pool.pick(chosen), ops.take(loss, chosen))
