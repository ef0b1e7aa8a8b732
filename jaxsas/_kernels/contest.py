"""What decomposition-based sorting works on, shared by its fast and its general paths."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.cells import Cells
from jaxsas._kernels.decomposition import Subproblems, scalarize
from jaxsas._kernels.geometry import distance_keys, repeatable_distance_keys
from jaxsas._kernels.loops import ACCELERATOR_BLOCK_BYTES
from jaxsas._kernels.ordering import (
    count_true,
    fold_rows,
    indices,
    inverse,
    last_key,
    magnitude_key,
    relaid,
    signed_key,
    take,
)

UNRANKED = 2**31 - 1
ASSOCIATIONS = ("exact", "cells")


@dataclass(frozen=True)
class Contest:
    """M solutions competing for the attention of N subproblems."""

    subproblems: Subproblems
    f: Array  # [objective, M], measured from the ideal point
    unit: Array  # the same at unit length
    cell: Array | None  # each solution's nearest weight vector; None for exact association
    decomposition: str
    penalty: ArrayLike
    block_bytes: int = ACCELERATOR_BLOCK_BYTES

    @property
    def size(self) -> int:
        return self.f.shape[1]

    def scores(self, solutions: Array, coefficients: Array) -> Array:
        """g of the given solutions, under coefficients that broadcast against them."""
        rows = take(relaid(self.f.T), solutions)  # one gather of rows is cheaper than several
        f = list(jnp.moveaxis(rows, -1, 0))
        return scalarize(f, coefficients, self.decomposition, self.penalty)

    def lineup(self, live: Array) -> Array:
        """The solutions in the order that settles ties in closeness."""
        if self.cell is None:
            return indices(self.size)
        return Cells.group(self.cell, live, self.subproblems.size).members

    def closeness(self, subproblems: Subproblems, lineup: Array) -> Array:
        """Keys [subproblem, place in the lineup]; a list holds the L least of its row."""
        if self.cell is None:
            return distance_keys(subproblems.directions, self.unit)
        if len(subproblems.order) == self.subproblems.size:  # every cell's place is tabulated
            places = jax.vmap(inverse)(subproblems.order.T)
            return magnitude_key(places.astype(self.f.dtype))[:, take(self.cell, lineup)]
        homes = self.subproblems.weights[:, take(self.cell, lineup)]
        return repeatable_distance_keys(subproblems.weights, homes)


def ranked(front: Array) -> Array:
    return count_true(front != UNRANKED)


def peel(
    front: Array,
    scores: Array,
    listed: Array,
    solutions: Array,
    axis: int,
    span: tuple[Array, Array],
    wanted: int,
) -> Array:
    """Number fronts by taking every list's next best, until `wanted` solutions have a number.

    Lists lie along `axis`, and `span` holds the first and last front number to give. Only the
    first alpha positions of a list matter, and alpha is usually under five, so this beats sorting.
    """
    keys = signed_key(scores)
    absent = last_key(keys)
    keys = lax.optimization_barrier(jnp.where(listed, keys, absent))

    def least(table: Array) -> Array:
        if axis:
            return table.min(axis, keepdims=True)
        return lax.optimization_barrier(fold_rows(jnp.minimum, table))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        front, number, _, _ = carry
        return (number <= span[1]) & (ranked(front) < wanted)

    def next_front(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        front, number, key, solution = carry
        remaining = (keys > key) | ((keys == key) & (solutions > solution))
        best = least(jnp.where(remaining, keys, absent))
        after = jnp.where(best == key, solution, -1)
        tied = (keys == best) & (solutions > after)
        winner = least(jnp.where(tied, solutions, UNRANKED))
        target = jnp.where(best == absent, len(front), winner).ravel()
        return (
            front.at[target].min(number, mode="drop", wrap_negative_indices=False),
            number + 1,
            best,
            winner,
        )

    shape = tuple(1 if a == axis else n for a, n in enumerate(keys.shape))
    start: tuple[Array, ...] = (
        front,
        span[0],
        jnp.full(shape, -absent),
        jnp.zeros(shape, jnp.int32),
    )
    return lax.while_loop(unfinished, next_front, start)[0]
