"""Scalarising functions, and the subproblems that a set of weight vectors defines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.geometry import largest, repeatable_distance_keys, total, unit_vectors
from jaxsas._kernels.loops import map_blocks

WEIGHT_FLOOR = 1e-6

Terms = Array | Sequence[Array]  # one array per objective


def _tchebycheff(f: Terms, c: Terms, penalty: ArrayLike) -> Array:
    return largest(jnp.abs(fk) * ck for fk, ck in zip(f, c, strict=True))


def _weighted_sum(f: Terms, c: Terms, penalty: ArrayLike) -> Array:
    return total(fk * ck for fk, ck in zip(f, c, strict=True))


def _pbi(f: Terms, c: Terms, penalty: ArrayLike) -> Array:
    along = _weighted_sum(f, c, penalty)
    across = jnp.sqrt(total((fk - along * ck) ** 2 for fk, ck in zip(f, c, strict=True)))
    return along + penalty * across


class _Form(NamedTuple):
    coefficients: Callable[[Array], Array]
    value: Callable[[Terms, Terms, ArrayLike], Array]


DECOMPOSITIONS = {
    "tchebycheff": _Form(lambda w: 1 / w, _tchebycheff),
    "tchebycheff_multiply": _Form(lambda w: w, _tchebycheff),
    "pbi": _Form(unit_vectors, _pbi),
    "weighted_sum": _Form(lambda w: w, _weighted_sum),
}


def coefficients_of(weights: Array, decomposition: str) -> Array:
    """What `scalarize` needs of weights [objective, subproblem], computed once."""
    return DECOMPOSITIONS[decomposition].coefficients(jnp.maximum(weights, WEIGHT_FLOOR))


def scalarize(f: Terms, coefficients: Terms, decomposition: str, penalty: ArrayLike) -> Array:
    """g for objectives measured from the ideal point. Both lead with the objective axis.

    tchebycheff: max |f| / w. tchebycheff_multiply: max |f| w. weighted_sum: sum f w.
    pbi: the length of f along w, plus `penalty` times its distance from that ray.
    """
    return DECOMPOSITIONS[decomposition].value(f, coefficients, penalty)


def nearest_weights(weights: Array, count: int) -> Array:
    """[place, subproblem]: the weight vectors in order of distance from each, itself first."""

    def order(block: Array) -> Array:
        distances = lax.bitcast_convert_type(repeatable_distance_keys(block, weights), block.dtype)
        return lax.top_k(-distances, count)[1].T

    return map_blocks(order, weights, weights.shape[1])


class Subproblems(NamedTuple):
    """N subproblems, with the subproblem as the last axis of every array."""

    weights: Array  # [objective, N]
    directions: Array  # the weights at unit length
    coefficients: Array  # for `scalarize`
    order: Array  # [place, N] from `nearest_weights`; the first T rows are the neighbourhoods

    @classmethod
    def from_weights(cls, weights: Array, decomposition: str, places: int) -> "Subproblems":
        """`weights` is [N, objective]. `places` is how many neighbours of each to list."""
        columns = weights.T
        return cls(
            columns,
            unit_vectors(columns),
            coefficients_of(columns, decomposition),
            nearest_weights(columns, places),
        )

    @property
    def size(self) -> int:
        return self.weights.shape[1]
