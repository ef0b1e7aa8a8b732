"""What the MOEA/D variants that make one child at a time have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsas import operators as ops
from jaxsas._backend.pool import Subproblems
from jaxsas.algorithms.decomposed import Decomposed
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.operators.replacement import Incumbents, replace_neighbors
from jaxsas.operators.subproblems import DECOMPOSITIONS


@dataclass(frozen=True)
class SteadyState(Decomposed):
    """Each child sees the replacements and the ideal point that the one before it left."""

    loop_bound = True
    # Whether a child's base is a neighbour, and not its subproblem's own solution.
    crosses_neighbors: ClassVar[bool] = False

    decomposition: str = settings.option("tchebycheff_multiply", DECOMPOSITIONS)
    replacements: int | None = settings.count(None, 1)

    @property
    def batch_size(self) -> int:
        return 1

    def init(self, setup: Setup, population: Population) -> Any:
        ideal = ops.ideal_point(population)
        X, F, violation = population
        return Incumbents(X, F.T, violation, ideal, self._scale(population, ideal), jnp.int32(0))

    def ask(self, setup: Setup, state: Any, key: Array) -> Array:
        return self._child(setup, setup.subproblems, state, state.turn, key)

    def tell(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        state = self.tell_step(setup, state, children, key)
        return ops.when(
            state.turn == self.steps, lambda s: self.close_generation(setup, s, key), state
        )

    def tell_step(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        return self._replace(setup.subproblems, state, state.turn, children, key)

    def close_generation(self, setup: Setup, state: Any, key: Array) -> Any:
        scale = self._rescaled(setup, state.scale, state.population, state.ideal)
        return state._replace(scale=scale, turn=jnp.int32(0))

    def _replacement_limit(self) -> int:
        return self.replacements or self.size

    def _child(
        self, setup: Setup, subproblems: Subproblems, state: Incumbents, current: Array, key: Array
    ) -> Array:
        donors = ops.neighbor_donors(key, current[None], subproblems, self.locality)[0][:, 0]
        parents = (*donors, current) if self.crosses_neighbors else (current, *donors)
        return self.vary(setup, key, [lax.dynamic_slice_in_dim(state.X, i, 1) for i in parents])

    def _replace(
        self,
        subproblems: Subproblems,
        state: Incumbents,
        current: Array,
        child: Population,
        key: Array,
    ) -> Incumbents:
        _, local = ops.neighbor_donors(key, current[None], subproblems, self.locality)
        return replace_neighbors(
            key,
            state,
            child,
            subproblems,
            current,
            local,
            limit=self._replacement_limit(),
            decomposition=self.decomposition,
            penalty=self.penalty,
        )
