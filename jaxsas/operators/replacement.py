"""How the subproblems of MOEA/D get their next solutions.

A child replaces the neighbours that it beats (Zhang and Li, 2007), or, in MOEA/D-STM, subproblems
and solutions are paired by a stable matching.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import indices, materialize, take, take_columns
from jaxsas._backend.geometry import squared_ray_distance
from jaxsas._backend.greedy.marriage import stable_matching
from jaxsas._backend.lists.pool import Subproblems
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population, origin
from jaxsas.operators.normalization import extent, ideal_point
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

    def shifted(self, F: Array) -> Array:
        """The rows of `F` as columns, measured from the ideal point in units of the scale."""
        return (F.T - origin(self.ideal)[:, None]) * (1 / self.scale)[:, None]

    def values(
        self, F: Array, subproblems: Subproblems, decomposition: str, penalty: ArrayLike
    ) -> Array:
        """Each subproblem's g of its own row of `F`, or of the only row."""
        return scalarize_columns(self.shifted(F), subproblems.coefficients, decomposition, penalty)


def replace_neighbors(
    key: Array,
    state: Incumbents,
    child: Population,
    subproblems: Subproblems,
    chosen: Array,
    local: Array,
    *,
    limit: int,
    decomposition: str,
    penalty: ArrayLike,
) -> Incumbents:
    """Put the child in at most `limit` random places whose incumbent it matches or beats.

    Less violation wins, then a lower g. The places are the neighbourhood of the one `chosen`
    subproblem if `local` is true, and otherwise all.
    """
    state = state._replace(ideal=ideal_point(child, state.ideal), turn=state.turn + 1)
    new, old = (
        state.values(F, subproblems, decomposition, penalty) for F in (child.F, state.population.F)
    )
    better = _no_worse(child.violation, new, state.violation, old)
    neighbors = subproblems.order[:, chosen[0]]
    nearby = jnp.zeros_like(better).at[neighbors].set(True, unique_indices=True)
    qualified = better & (~local | nearby)
    X, f, violation = _overwrite_some(Draws.named(key, "order"), state[:3], child, qualified, limit)
    return state._replace(X=X, f=f, violation=violation)


def replace_at_once(
    key: Array,
    state: Incumbents,
    children: Population,
    subproblems: Subproblems,
    chosen: Array,
    local: Array,
    *,
    limit: int,
    decomposition: str,
    penalty: ArrayLike,
) -> Incumbents:
    """`replace_neighbors` for many children, one for each of the `chosen` subproblems.

    A child is offered to at most `limit` random places whose incumbent it matches or beats. Each
    subproblem takes the best child offered to it, the first on ties. A child that is not `local`
    tries a sample of all places, as large as a neighbourhood, so that the work is linear in N.
    """
    state = state._replace(ideal=ideal_point(children, state.ideal), turn=state.turn + len(chosen))
    draws, size, count = Draws.named(key, "order"), subproblems.size, len(chosen)
    neighbors = take(subproblems.order.T, chosen)  # [child, place], as are the arrays below
    sampled = _sampled_places(draws["places"], chosen, neighbors.shape[1], size)
    places = jnp.where(local[:, None], neighbors, sampled)

    coefficients = take_columns(subproblems.coefficients, places)
    f = state.shifted(children.F)[:, :, None]
    g = jnp.fmin(scalarize_columns(f, coefficients, decomposition, penalty), jnp.inf)
    old = state.values(state.population.F, subproblems, decomposition, penalty)
    violation = jnp.broadcast_to(children.violation[:, None], g.shape)
    offered = _no_worse(violation, g, take(state.violation, places), take(old, places))
    if limit < places.shape[1]:
        picks = lax.top_k(jnp.where(offered, draws.uniform(g.shape), -1), limit)[1]
        places, g, violation, offered = (
            jnp.take_along_axis(array, picks, axis=1) for array in (places, g, violation, offered)
        )

    # Unlike a scatter that sets, a minimum has the same winner on every device.
    for merit in (violation, g):
        least = jnp.full(size, jnp.inf, g.dtype).at[places].min(jnp.where(offered, merit, jnp.inf))
        offered &= merit == take(least, places)
    bids = jnp.where(offered, indices(count)[:, None], count)
    winner = jnp.full(size, count, jnp.int32).at[places].min(bids)
    taken = children.pick(jnp.minimum(winner, count - 1))
    members = state.population.overwrite(winner < count, taken)
    return state._replace(X=members.X, f=members.F.T, violation=members.violation)


def _sampled_places(draws: Draws, chosen: Array, count: int, size: int) -> Array:
    """For each chosen subproblem, `count` different places among all `size`: [chosen, count].

    The indices are cut into equal stretches that begin at the chosen one. It takes the first place
    itself, and each further stretch gives one at random.
    """
    starts = np.arange(count + 1, dtype=np.int64)[None] * size // count
    widths = np.where(np.arange(count) == 0, 1, np.diff(starts))
    steps = starts[:, :-1].astype(np.int32) + draws.below((len(chosen), count), widths)
    return (chosen[:, None] + steps) % size


def _no_worse(violation: Array, g: Array, old_violation: Array, old_g: Array) -> Array:
    return jnp.where(violation == old_violation, g <= old_g, violation < old_violation)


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


def match_subproblems(
    f: Array, eligible: Array, subproblems: Subproblems, decomposition: str, penalty: ArrayLike
) -> Array:
    """Each subproblem's row of `f` (Li, Zhang, Kwong, Li and Wang, 2014).

    A subproblem prefers a low g. A solution prefers a near ray, in normalised objectives.
    """
    columns = f.T
    normalized = columns / extent(f, eligible, 1.0)[:, None]

    def preferences(i: Array) -> tuple[Array, Array]:
        wish = jnp.abs(
            scalarize_columns(columns, subproblems.coefficients[:, i], decomposition, penalty)
        )
        appeal = jnp.abs(squared_ray_distance(normalized, subproblems.directions[:, i]))
        return wish, appeal

    return stable_matching(preferences, subproblems.size, eligible)
