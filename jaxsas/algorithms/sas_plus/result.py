"""Choosing the members that SASPlus returns."""

from dataclasses import replace

import jax.numpy as jnp

from jaxsas import operators as ops
from jaxsas.algorithms.sas_plus import archive, guard
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.selection import Placed
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import Population
from jaxsas.operators.subproblems import subproblems_of

BULK = 0.95  # of the members
FARTHEST_STRAY = 4  # times the bulk's extent; anything longer is a true tail


def from_archive(plus: PlusSettings, setup: Setup, state: PlusState) -> Population:
    """The archive, less its isolated outliers, and with any end of the front that it lost."""
    if not plus.archive and setup.preferred is None:
        return _thinned(plus, setup, state, state.population)
    f = ops.translate(state.archive.F, state.ideal, state.scale)
    shown = guard.without_strays(f, state.archive.feasible, plus.trade_off)
    # On a front with few distinct points, true ends are isolated too.
    shown |= (2 * shown.sum() <= len(shown)) | guard.has_copies(state.archive.F)
    if setup.preferred is not None:
        return state.archive.pick(ops.compact(shown, plus.size))
    members = state.archive
    if plus._members > plus.size:
        members = members.pick(ops.compact(shown, plus._members))
        members, shown = _thinned(plus, setup, state, members), jnp.ones(plus.size, bool)
    return guard.with_ends(members, shown, state.ends)


def _thinned(plus: PlusSettings, setup: Setup, state: PlusState, members: Population) -> Population:
    """`pop_size` of the members, chosen as an archive of that size would choose them.

    Objectives are scaled by the bulk of the members, since a few far ones would tilt the spread.
    """
    if len(members.X) == plus.size:
        return members
    n_obj, f = len(state.ideal), ops.translate(members.F, state.ideal)
    bulk = jnp.sort(jnp.where(members.feasible[:, None], f, 0), axis=0)[int(BULK * len(f))]
    state = state._replace(
        scale=jnp.where(bulk > state.scale / FARTHEST_STRAY, bulk / BULK, state.scale)
    )
    f = ops.translate(members.F, state.ideal, plus._units(state.scale))
    weights = ops.weight_vectors(plus.size, n_obj).astype(f.dtype)
    subproblems = subproblems_of(weights, plus._decomposition(n_obj), plus._neighbors(n_obj))
    offered = Placed(members, f, members.violation, ops.associate(f, subproblems))
    index = archive.updated(
        plus, replace(setup, subproblems=subproblems), state, offered, state.ideal
    ).rows
    return members.pick(index)
