"""What the MOEA/D variants whose children replace their neighbours have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsas import operators as ops
from jaxsas._backend.arrays import PyTree
from jaxsas._backend.lists.pool import Subproblems
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.decomposed import Decomposed
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population, settings
from jaxsas.operators.replacement import Incumbents, replace_at_once, replace_neighbors
from jaxsas.operators.subproblems import DECOMPOSITIONS


@dataclass(frozen=True)
class Replacing(Decomposed):
    """Each child sees the replacements and the ideal point that the one before it left.

    With `generational`, every subproblem makes its child at once, and then takes the best child
    that is offered to it.
    """

    # Whether a child's base is a neighbour, and not its subproblem's own solution.
    crosses_neighbors: ClassVar[bool] = False

    decomposition: str = settings.option("tchebycheff_multiply", DECOMPOSITIONS)
    replacements: int | None = settings.count(None, 1)
    generational: bool = settings.switch(False)

    @property
    def batch_size(self) -> int:
        return self.size if self.generational else 1

    @property
    def name(self) -> str:
        return f"{self.label}(generational)" if self.generational else self.label

    @property
    def traits(self) -> Traits:
        if self.generational:
            return super().traits
        return super().traits._replace(loop_bound=True, accelerator_remedy="generational=True")

    def init(self, setup: Setup, population: Population) -> PyTree:
        ideal = ops.ideal_point(population)
        X, F, violation = population
        return Incumbents(X, F.T, violation, ideal, self._scale(population, ideal), jnp.int32(0))

    def ask(self, setup: Setup, state: PyTree, key: Array) -> Array:
        return self._children(setup, setup.subproblems, state, self._in_turn(state), key)

    def tell(self, setup: Setup, state: PyTree, children: Population, key: Array) -> PyTree:
        state = self._take_children(setup, state, children, key)
        if self.generational:
            return self._close_generation(setup, state, key)
        return ops.when(
            state.turn == self.steps, lambda s: self._close_generation(setup, s, key), state
        )

    def _take_children(
        self, setup: Setup, state: PyTree, children: Population, key: Array
    ) -> PyTree:
        return self._replace(setup.subproblems, state, self._in_turn(state), children, key)

    def _close_generation(self, setup: Setup, state: PyTree, key: Array) -> PyTree:
        scale = self._rescaled(setup, state.scale, state.population, state.ideal)
        return state._replace(scale=scale, turn=jnp.int32(0))

    def _replacement_limit(self) -> int:
        return self.replacements or self.size

    def _in_turn(self, state: PyTree) -> Array:
        """The subproblems that make the children of this step."""
        return jnp.arange(self.size, dtype=jnp.int32) if self.generational else state.turn[None]

    def _children(
        self, setup: Setup, subproblems: Subproblems, state: Incumbents, chosen: Array, key: Array
    ) -> Array:
        def rows(index: Array) -> Array:
            if self.generational:
                return ops.take(state.X, index)
            return lax.dynamic_slice_in_dim(state.X, index[0], 1)  # it fuses, as a gather does not

        donors, _ = ops.neighbor_donors(key, chosen, subproblems, self.locality)
        parents = (*donors, chosen) if self.crosses_neighbors else (chosen, *donors)
        return self.vary(setup, key, [rows(index) for index in parents])

    def _replace(
        self,
        subproblems: Subproblems,
        state: Incumbents,
        chosen: Array,
        children: Population,
        key: Array,
    ) -> Incumbents:
        _, local = ops.neighbor_donors(key, chosen, subproblems, self.locality)
        return (replace_at_once if self.generational else replace_neighbors)(
            key,
            state,
            children,
            subproblems,
            chosen,
            local,
            limit=self._replacement_limit(),
            decomposition=self.decomposition,
            penalty=self.penalty,
        )
