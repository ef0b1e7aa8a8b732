"""The selection of MOEA/D-STM: a stable matching of subproblems and solutions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.geometry import squared_ray_distance
from jaxsas._backend.marriage import stable_matching
from jaxsas._backend.pool import Subproblems
from jaxsas.operators.normalization import extent
from jaxsas.operators.subproblems import scalarize_columns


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
