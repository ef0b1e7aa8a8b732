"""What the MOEA/D variants that make one child at a time have in common."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.decomposition import DECOMPOSITIONS, Subproblems, scalarize
from jaxsas._kernels.geometry import repeatable_distance_keys
from jaxsas._kernels.loops import when
from jaxsas._kernels.mating import neighbor_donors
from jaxsas._kernels.ordering import indices
from jaxsas._kernels.population import Population, lowest, origin
from jaxsas._kernels.randomness import Draws
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import Decomposed


class Incumbents(NamedTuple):
    """Each subproblem's solution. Objectives are columns, which one child is compared along."""

    X: Array
    f: Array  # [objective, N]
    violation: Array
    ideal: Array
    scale: Array
    turn: Array  # children so far in this generation

    @property
    def population(self) -> Population:
        return Population(self.X, self.f.T, self.violation)


@dataclass(frozen=True)
class SteadyState(Decomposed):
    """Each child sees the replacements and the ideal point that the one before it left."""

    loop_bound = True

    decomposition: str = settings.option("tchebycheff_multiply", DECOMPOSITIONS)
    replacements: int | None = settings.count(None, 1)

    @property
    def batch_size(self) -> int:
        return 1

    def init(self, setup: Setup, population: Population) -> Any:
        ideal = lowest(population)
        X, F, violation = population
        return Incumbents(X, F.T, violation, ideal, self._scale(population, ideal), jnp.int32(0))

    def ask(self, setup: Setup, state: Any, key: Array) -> Array:
        return self._child(setup, setup.subproblems, state, state.turn, key)

    def tell(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        state = self.tell_step(setup, state, children, key)
        return when(state.turn == self.steps, lambda s: self.close_generation(setup, s, key), state)

    def tell_step(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        return self._replace(setup.subproblems, state, state.turn, children, key)

    def close_generation(self, setup: Setup, state: Any, key: Array) -> Any:
        scale = self._rescaled(setup, state.scale, state.population, state.ideal)
        return state._replace(scale=scale, turn=jnp.int32(0))

    def _vary(self, draws: Draws, space: Any, base: Array, first: Array, second: Array) -> Array:
        raise NotImplementedError

    def _replacement_limit(self) -> int:
        return self.replacements or self.size

    def _child(
        self, setup: Setup, subproblems: Subproblems, state: Incumbents, current: Array, key: Array
    ) -> Array:
        draws = Draws.from_key(key)
        donors = neighbor_donors(draws["mating"], current[None], subproblems.order, self.locality)[
            0
        ]
        rows = [lax.dynamic_slice_in_dim(state.X, i, 1) for i in (current, *donors[:, 0])]
        return self._vary(draws, setup.space, *rows)

    def _replace(
        self,
        subproblems: Subproblems,
        state: Incumbents,
        current: Array,
        child: Population,
        key: Array,
    ) -> Incumbents:
        draws = Draws.from_key(key)
        local = neighbor_donors(draws["mating"], current[None], subproblems.order, self.locality)[1]
        state = state._replace(ideal=lowest(child, state.ideal), turn=state.turn + 1)
        better = self._scores(subproblems, state, child.F.T) <= self._scores(
            subproblems, state, state.f
        )
        better = jnp.where(
            child.violation == state.violation, better, child.violation < state.violation
        )
        qualified = better & (~local | _neighborhood(subproblems, current))
        return _overwrite_some(draws["order"], state, child, qualified, self._replacement_limit())

    def _scores(self, subproblems: Subproblems, state: Incumbents, f: Array) -> Array:
        shifted = (f - origin(state.ideal)[:, None]) * (1 / state.scale)[:, None]
        return scalarize(shifted, subproblems.coefficients, self.decomposition, self.penalty)


def _neighborhood(subproblems: Subproblems, current: Array) -> Array:
    """B(current) as a mask: whatever is no farther than its last member. This needs no scatter."""
    centre = lax.dynamic_slice_in_dim(subproblems.weights, current, 1, axis=1)
    keys = lax.optimization_barrier(repeatable_distance_keys(centre, subproblems.weights)[0])
    last = subproblems.order[-1, current]
    return keys <= jnp.where(indices(len(keys)) <= last, keys[last], keys[last] - 1)


def _overwrite_some(
    draws: Draws, state: Incumbents, child: Population, qualified: Array, limit: ArrayLike
) -> Incumbents:
    """Put the child in at most `limit` qualified places, in random order, one row at a time."""
    size = len(qualified)
    index_mask = 2 ** size.bit_length() - 1
    lots = ((draws.bits((size,)) >> 1).astype(jnp.int32) & ~index_mask) | indices(size)
    lots = lax.optimization_barrier(jnp.where(qualified, lots, -1))

    def write(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lot, written, X, f, violation = carry
        place = lot & index_mask
        return (
            jnp.where(lots < lot, lots, -1).max(),
            written + 1,
            lax.dynamic_update_slice_in_dim(X, child.X, place, 0),
            lax.dynamic_update_slice_in_dim(f, child.F.T, place, 1),
            lax.dynamic_update_slice_in_dim(violation, child.violation, place, 0),
        )

    start: tuple[Array, ...] = (lots.max(), jnp.int32(0), state.X, state.f, state.violation)
    *_, X, f, violation = lax.while_loop(lambda c: (c[0] >= 0) & (c[1] < limit), write, start)
    return state._replace(X=X, f=f, violation=violation)
