"""Scalarising functions, and the subproblems that a set of weight vectors defines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsas._kernels import loops
from jaxsas._kernels.geometry import largest, repeatable_distance_keys, total, unit_vectors
from jaxsas._kernels.loops import map_blocks
from jaxsas._kernels.pairs import chunk_minima, chunked

WEIGHT_FLOOR = 1e-6
CHUNK = 32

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

    size = weights.shape[1]

    def closest(keys: Array) -> Array:
        return lax.top_k(-lax.bitcast_convert_type(keys, weights.dtype), count)[1]

    def order(block: Array) -> Array:
        return closest(repeatable_distance_keys(block, weights)).T

    def order_by_chunks(block: Array) -> Array:
        """The nearest lie in the chunks with the nearest members."""
        best = jnp.sort(closest(chunk_minima(repeatable_distance_keys, block, chunks).T), axis=1)
        others = lax.optimization_barrier(chunks[:, best].reshape(*block.shape, -1))
        place = closest(jax.vmap(repeatable_distance_keys, 1)(block[:, :, None], others)[:, 0])
        return (jnp.take_along_axis(best, place // CHUNK, axis=1) * CHUNK + place % CHUNK).T

    if size < 4 * CHUNK * count:
        return map_blocks(order, weights, size)
    padded = jnp.pad(weights, ((0, 0), (0, -size % CHUNK)), constant_values=jnp.inf)
    chunks = chunked(padded, CHUNK)
    return map_blocks(order_by_chunks, weights, size // 4)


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

    @classmethod
    def tabulate(cls, weights: NDArray, decomposition: str, places: int) -> "Subproblems":
        """`from_weights` outside `jit`. NumPy finishes a small one before XLA has compiled."""
        if len(weights) ** 2 > loops.BLOCK_ENTRIES:
            return _compiled(weights, decomposition, places)
        columns, bits = weights.T, f"int{8 * weights.itemsize}"
        squares = (((w[:, None] - w[None]) ** 2).view(bits) & ~1 for w in columns)
        order = np.argsort(sum(square.view(weights.dtype) for square in squares), 0, "stable")
        floored = np.maximum(columns, WEIGHT_FLOOR)
        form = DECOMPOSITIONS[decomposition].coefficients
        coefficients = _unit(floored) if form is unit_vectors else form(floored)  # type: ignore[arg-type]
        tables = (columns, _unit(columns), coefficients, order[:places].astype(np.int32))
        return cls(*jax.device_put([np.ascontiguousarray(table) for table in tables]))

    @property
    def size(self) -> int:
        return self.weights.shape[1]


_compiled = jax.jit(Subproblems.from_weights, static_argnums=(1, 2))


def _unit(columns: NDArray) -> NDArray:
    scaled = columns / columns.max(axis=0)
    return scaled / np.sqrt((scaled**2).sum(axis=0))
