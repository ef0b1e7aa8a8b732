"""The selection of MOEA/D-STM: a stable matching of subproblems and solutions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._kernels.decomposition import Subproblems, scalarize
from jaxsas._kernels.geometry import squared_ray_distance
from jaxsas._kernels.matching import stable_matching
from jaxsas._kernels.ordering import magnitude_key
from jaxsas.operators.normalization import extent


def match_subproblems(
    f: Array, eligible: Array, subproblems: Subproblems, decomposition: str, penalty: ArrayLike
) -> Array:
    """Each subproblem's row of `f` (Li, Zhang, Kwong, Li and Wang, 2014).

    A subproblem prefers a low g. A solution prefers a near ray, in normalised objectives.
    """
    columns = f.T
    normalized = columns / extent(f, eligible, 1.0)[:, None]

    def preferences(i: Array) -> tuple[Array, Array]:
        wish = jnp.abs(scalarize(columns, subproblems.coefficients[:, i], decomposition, penalty))
        appeal = jnp.abs(squared_ray_distance(normalized, subproblems.directions[:, i]))
        return magnitude_key(jnp.fmin(wish, jnp.inf)), magnitude_key(jnp.fmin(appeal, jnp.inf))

    return stable_matching(preferences, subproblems.size, eligible)
