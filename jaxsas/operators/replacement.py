"""The update of MOEA/D (Zhang and Li, 2007): one child replaces the neighbours that it beats."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import indices, materialize
from jaxsas._backend.pool import Subproblems
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population, origin
from jaxsas.operators.normalization import ideal_point
from jaxsas.operators.subproblems import scalarize_columns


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
        return scalarize_columns(shifted, subproblems.coefficients, decomposition, penalty)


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
    nearby = jnp.zeros_like(better).at[subproblems.order[:, current]].set(True, unique_indices=True)
    qualified = better & (~local | nearby)
    X, f, violation = _overwrite_some(Draws.named(key, "order"), state[:3], child, qualified, limit)
    return state._replace(X=X, f=f, violation=violation)


def _overwrite_some(
    draws: Draws, members: tuple[Array, ...], child: Population, qualified: Array, limit: ArrayLike
) -> tuple[Array, ...]:
    """Put the child in at most `limit` qualified places, in random order, one row at a time.

    `members` and the result are X, the objectives as columns, and the violation.
    """
    size = len(qualified)
    index_mask = 2 ** size.bit_length() - 1
    priority = ((draws.bits((size,)) >> 1).astype(jnp.int32) & ~index_mask) | indices(size)
    priority = materialize(jnp.where(qualified, priority, -1))

    def write(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        highest, written, X, f, violation = carry
        place = highest & index_mask
        return (
            jnp.where(priority < highest, priority, -1).max(),
            written + 1,
            lax.dynamic_update_slice_in_dim(X, child.X, place, 0),
            lax.dynamic_update_slice_in_dim(f, child.F.T, place, 1),
            lax.dynamic_update_slice_in_dim(violation, child.violation, place, 0),
        )

    start = (priority.max(), jnp.int32(0), *members)
    return lax.while_loop(lambda c: (c[0] >= 0) & (c[1] < limit), write, start)[2:]
