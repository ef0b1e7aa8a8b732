"""Selecting the population of SASPlus from its members and their children, by SAS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas import operators as ops
from jaxsas._backend.arrays import histogram, indices, take, when_cheap
from jaxsas._backend.lists.neighbors import walks_cells
from jaxsas.algorithms.sas_plus import relaxation
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.schedule import MARGIN
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import Population
from jaxsas.operators.association import reassociate
from jaxsas.operators.selection import survivors
from jaxsas.operators.subproblems import cell_values

EXTRA_LIST_PLACES = 4  # L = neighbors + this, from the first generation on
CROWDED_SHARE = 0.5  # of the population's size, in one cell


class Placed(NamedTuple):
    """Members followed by children, as selection sees them."""

    members: Population
    f: Array
    violation: Array
    cell: Array


def placed(
    plus: PlusSettings, setup: Setup, state: PlusState, children: Population, ideal: Array
) -> Placed:
    """The population with the children. Members keep their cells until the frame moves."""
    pool, units = state.population.join(children), plus._units(state.scale)
    moved = (ideal != state.ideal).any() | (state.generation % plus._period == 0)
    if state.relaxed is None:
        f, violation = ops.translate(pool.F, ideal, units), pool.violation
    else:
        f, violation = relaxation.penalised(pool, ideal, units, state.relaxed)
        moved |= (violation < pool.violation).any()
    return Placed(pool, f, violation, reassociate(f, setup.subproblems, state.cell, moved))


def selected(plus: PlusSettings, setup: Setup, pool: Placed) -> tuple[Array, ...]:
    """The survivors and alpha of SAS, and which children survive, with what gain.

    Lists go by cells, or in a large population by exact angles.
    """
    (_, f, violation, cell), size, n_obj = pool, plus._members, pool.f.shape[1]
    decomposition = plus._decomposition(n_obj)
    g = cell_values(f, cell, setup.subproblems, decomposition, plus.penalty, MARGIN)
    g = jnp.where(violation == 0, g, jnp.inf)
    order = _reading_order(g, cell, violation == 0, size)
    length = min(plus._neighbors(n_obj) + EXTRA_LIST_PLACES, 2 * size)
    chosen, alpha = survivors(
        take(f, order),
        take(violation, order),
        setup.subproblems,
        length,
        cell=take(cell, order) if walks_cells(size) else None,
        decomposition=decomposition,
        penalty=plus.penalty,
        usual_L=length,
        block_bytes=setup.block_bytes,
    )
    chosen = take(order, chosen)
    survived = jnp.zeros(2 * size, bool).at[chosen].set(True, unique_indices=True)[size:]
    return chosen, alpha, survived, child_gains(g, cell, survived)


def child_gains(g: Array, cell: Array, survived: Array) -> Array:
    """By what share each surviving child lowered the best g of the parents in its cell.

    `g` and `cell` cover N parents and then N children; `survived` covers the children.
    """
    size = len(survived)
    before = jnp.full(size, jnp.inf, g.dtype).at[cell[:size]].min(g[:size])[cell[size:]]
    return jnp.where(survived & (g[size:] < before) & (before < jnp.inf), 1 - g[size:] / before, 0)


def _reading_order(g: Array, cell: Array, feasible: Array, size: int) -> Array:
    """The order in which to offer solutions to SAS by cells.

    A list reads a cell in index order, parents first. Where objectives do not conflict, one cell
    holds nearly all, and no child would be read, so the solutions are then put in order of g.
    """
    crowded = histogram(cell, feasible, size).max() > int(CROWDED_SHARE * size)
    return when_cheap(crowded, lambda order: lax.sort((g, order), num_keys=1)[1], indices(len(g)))
