"""The input of SAS, which its plain and its fast forms share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas._backend.arrays import count_true, indices, inverse, take
from jaxsas._backend.cells import Cells
from jaxsas._backend.forms import ACCELERATOR_BLOCK_BYTES
from jaxsas._backend.geometry import Columns, distance_keys, repeatable_distance_keys
from jaxsas._backend.keys import UNRANKED, Narrowing, magnitude_key


class Subproblems(NamedTuple):
    """N subproblems, with the subproblem as the last axis of every array."""

    weights: Array  # [objective, N]
    directions: Array  # the weights at unit length
    coefficients: Array  # what the scalarising function needs of the weights
    order: Array  # [place, N], nearest first; the first T rows are the neighbourhoods

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    @property
    def lists_all(self) -> bool:
        """Whether `order` goes on to the farthest subproblem."""
        return len(self.order) == self.size


@dataclass(frozen=True)
class Pool:
    """The M solutions to select from, and the N subproblems that sort them."""

    f: Array  # [objective, M], measured from the ideal point
    unit: Array  # the same at unit length
    cell: Array | None  # each solution's nearest weight vector; None for exact association
    subproblems: Subproblems
    g: Callable[[Columns, Columns], Array]  # scalarises objectives, given coefficients
    block_bytes: int = ACCELERATOR_BLOCK_BYTES

    @property
    def size(self) -> int:
        return self.f.shape[1]

    def tie_order(self, live: Array) -> Array:
        """The solutions in the order that settles equal angles: by cell, if any, then by index."""
        if self.cell is None:
            return indices(self.size)
        return Cells.group(self.cell, live, self.subproblems.size).members

    def angles(self, subproblems: Subproblems, tie_order: Array) -> Array:
        """The angle matrix [subproblem, solution in `tie_order`], as integers that sort alike.

        With cell association, a solution is as far from a subproblem as its cell is.
        """
        if self.cell is None:
            return distance_keys(subproblems.directions, self.unit)
        if self.subproblems.lists_all:
            places = jax.vmap(inverse)(subproblems.order.T)
            return magnitude_key(places.astype(self.f.dtype))[:, take(self.cell, tie_order)]
        homes = jnp.stack([take(w, take(self.cell, tie_order)) for w in self.subproblems.weights])
        return repeatable_distance_keys(subproblems.weights, homes)

    def narrowed_angles(
        self, subproblems: Subproblems, tie_order: Array, narrow: Narrowing
    ) -> Array:
        """The entries of `angles` in the few columns that `narrow` keeps for each row."""

        def row(subproblem: Subproblems, unit: Array, cell: Array | None) -> Array:
            return replace(self, unit=unit, cell=cell).angles(subproblem, indices(unit.shape[1]))[0]

        # Gathered one objective at a time, they fuse into their reader and are not stored.
        unit = jnp.stack([narrow(objective) for objective in self.unit])
        cell = None if self.cell is None else narrow(take(self.cell, tie_order))
        each = jax.tree.map(lambda array: array[..., None], subproblems)
        return jax.vmap(row, (1, 1, 0))(each, unit, cell)


class Sorting(NamedTuple):
    """One call of DBS. The last three fields are known when it is compiled."""

    live: Array  # a mask of the solutions to sort
    first: Array  # the number of the first front that it makes
    L: Array  # the length of each subproblem's list, at most the number of live solutions
    wanted: int  # fronts after the one that brings the total to this many are not needed
    usual_L: int  # a fast form has its quickest code for lists up to this length
    greatest_L: int  # no list is longer


def count_ranked(front: Array) -> Array:
    return count_true(front != UNRANKED)
