"""The archive of SASPlus: N nondominated, well-spread solutions without outliers.

`f` holds objectives as the subproblems see them, and `relative` the same in units of the front's
extent. They differ only where objectives are not normalised.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._kernels import archive, outliers
from jaxsas._kernels.decomposition import Subproblems
from jaxsas._kernels.ordering import take
from jaxsas._kernels.population import Population, translate
from jaxsas.operators.decomposition import inner_coefficients
from jaxsas.operators.normalization import drifted_scale


def proper_front(
    relative: Array, among: Array, ideal: Array, trade_off: ArrayLike, full: Array
) -> Array:
    """A mask of the nondominated rows, without those that lose much for a tiny gain.

    Until the archive is `full` a far point displaces nothing, and so is judged more leniently.
    """
    return outliers.proper_front(relative.T, among, ideal, trade_off, _fence(full, relative))


def without_far_points(members: Population, ideal: Array, scale: Array, trade_off: float) -> Array:
    """A mask of the feasible members, without the isolated ones far beyond the rest."""
    reach = outliers.SUPPORTED_REACH if len(ideal) == 2 else outliers.SURFACE_REACH
    columns = translate(members.F, ideal, scale)
    return outliers.supported(columns, members.feasible, ideal, trade_off, reach)


def rescaled(
    scale: Array,
    members: Population,
    front: Array | None,
    ideal: Array,
    trade_off: float,
    full: Array,
) -> Array:
    """The scale, moved towards the extent of a front among 2N members: by default, their own."""
    columns = translate(members.F, ideal, scale)
    if front is None:
        front = proper_front(columns.T, members.feasible, ideal, trade_off, full)
    front = outliers.supported(columns, front, ideal, trade_off)
    return drifted_scale(scale, translate(members.F, ideal).T, front, len(front) // 2)


def archive_survivors(
    f: Array,
    relative: Array,
    violation: Array,
    front: Array,
    cell: Array,
    subproblems: Subproblems,
    *,
    preferred: Array | None,
    neighbors: int,
    decomposition: str,
    penalty: ArrayLike,
    margin: ArrayLike,
    kernels: str,
) -> Array:
    """A mask of N rows: the front and the rows nearest to it, or a larger front thinned.

    In thinning, each subproblem takes its best of the front, if that lies in a neighbouring cell.
    Those that miss a degenerate front would otherwise crowd its ends. With `preferred` weights,
    [objective, N], the rows gather around those instead.
    """
    columns, relative_columns = f.T, relative.T

    def thinned() -> Array:
        weights = subproblems.weights if preferred is None else preferred
        coefficients = inner_coefficients(weights, decomposition, margin)
        picks = archive.best_of_each(columns, front, coefficients, decomposition, penalty)
        if preferred is not None:
            return archive.gather_at_weights(columns, front, picks, weights)
        on_target = (subproblems.order[:neighbors] == take(cell, picks)[None]).any(axis=0)
        return archive.spread_over_front(relative_columns, front, picks, on_target, kernels)

    return archive.archive_survivors(columns, violation, front, subproblems.size, thinned, kernels)


def _fence(full: Array, like: Array) -> Array:
    return jnp.where(full, outliers.FENCE, outliers.FENCE_WITH_ROOM).astype(like.dtype)
