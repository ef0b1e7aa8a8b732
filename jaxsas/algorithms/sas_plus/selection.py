"""Selecting the population of SASPlus from its members and their children, by SAS."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.arrays import histogram, indices, inverse, mark, take, when_cheap
from jaxsas._backend.keys import ranks
from jaxsas.algorithms.sas_plus import relaxation
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.schedule import MARGIN
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import Population
from jaxsas.operators.association import reassociate
from jaxsas.operators.selection import cells_to_list, survivors
from jaxsas.operators.subproblems import cell_values

EXTRA_LIST_PLACES = 4  # L = neighbors + this, from the first generation on
RESCALE_PERIOD = 10  # generations; between rescalings, members keep their cells
CROWDED_SHARE = 0.5  # of the population's size, in one cell


class Placed(NamedTuple):
    """Members followed by children, as selection sees them."""

    members: Population
    f: Array
    violation: Array
    cell: Array


def placed(
    plus: PlusSettings, setup: Setup, state: PlusState, children: Population, ideal: Array
) -> tuple[Placed, Placed]:
    """The population with the children, and the archive with the children."""
    pool, offered = state.population.join(children), state.archive.join(children)
    moved = (ideal != state.ideal).any() | (state.generation % RESCALE_PERIOD == 0)
    units, subproblems = plus._units(state.scale), setup.subproblems
    offered_f = ops.translate(offered.F, ideal, units)
    if state.relaxed is None:
        f, violation = ops.translate(pool.F, ideal, units), pool.violation
        cell, offered_cell = reassociate([f, offered_f], subproblems, state.cells, moved)
    else:
        f, violation = relaxation.penalised(pool, ideal, units, state.relaxed)
        penalised = (violation < pool.violation).any()
        (cell,) = reassociate([f], subproblems, state.cells[:1], moved | penalised)
        (offered_cell,) = reassociate([offered_f], subproblems, state.cells[1:], moved)
    return Placed(pool, f, violation, cell), Placed(
        offered, offered_f, offered.violation, offered_cell
    )


def selected(plus: PlusSettings, setup: Setup, pool: Placed) -> tuple[Array, Array, Array]:
    """The survivors and alpha of SAS, and each child's gain.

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
        cell=take(cell, order) if cells_to_list(size) == size else None,
        decomposition=decomposition,
        penalty=plus.penalty,
        usual_L=length,
        block_bytes=setup.block_bytes,
    )
    chosen = take(order, chosen)
    return chosen, alpha, child_gains(g, cell, mark(chosen, jnp.ones(size, bool), 2 * size)[size:])


def child_gains(g: Array, cell: Array, survived: Array) -> Array:
    """By what share each surviving child lowered the best g of the parents in its cell.

    `g` and `cell` cover N parents and then N children; `survived` covers the children.
    """
    size = len(survived)
    before = take(jnp.full(size, jnp.inf, g.dtype).at[cell[:size]].min(g[:size]), cell[size:])
    return jnp.where(survived & (g[size:] < before) & (before < jnp.inf), 1 - g[size:] / before, 0)


def _reading_order(g: Array, cell: Array, feasible: Array, size: int) -> Array:
    """The order in which to offer solutions to SAS by cells.

    A list reads a cell in index order, parents first. Where objectives do not conflict, one cell
    holds nearly all, and no child would be read, so the solutions are then put in order of g.
    """
    crowded = histogram(cell, feasible, size).max() > int(CROWDED_SHARE * size)
    return when_cheap(crowded, lambda _: inverse(ranks(jnp.abs(g))), indices(len(g)))
