"""The update of MOEA/D (Zhang and Li, 2007): one child replaces the neighbours that it beats."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._kernels.decomposition import Subproblems, scalarize
from jaxsas._kernels.population import Population, origin
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.replacement import neighborhood, overwrite_some
from jaxsas.operators.normalization import ideal_point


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

    def values(
        self, F: Array, subproblems: Subproblems, decomposition: str, penalty: ArrayLike
    ) -> Array:
        """Each subproblem's g of its own row of `F`, or of the only row."""
        shifted = (F.T - origin(self.ideal)[:, None]) * (1 / self.scale)[:, None]
        return scalarize(shifted, subproblems.coefficients, decomposition, penalty)


def replace_neighbors(
    key: Array,
    state: Incumbents,
    child: Population,
    subproblems: Subproblems,
    current: Array,
    local: Array,
    *,
    limit: int,
    decomposition: str,
    penalty: ArrayLike,
) -> Incumbents:
    """Put the child in at most `limit` random places whose incumbent it matches or beats.

    Less violation wins, then a lower g. The places are the neighbourhood of the subproblem
    `current` if `local` is true, and otherwise all.
    """
    state = state._replace(ideal=ideal_point(child, state.ideal), turn=state.turn + 1)
    new, old = (
        state.values(F, subproblems, decomposition, penalty) for F in (child.F, state.population.F)
    )
    better = jnp.where(
        child.violation == state.violation, new <= old, child.violation < state.violation
    )
    qualified = better & (~local | neighborhood(subproblems, current))
    X, f, violation = overwrite_some(Draws.named(key, "order"), state[:3], child, qualified, limit)
    return state._replace(X=X, f=f, violation=violation)
