"""What stays the same throughout a run."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxsas._backend.forms import ACCELERATOR_BLOCK_BYTES
from jaxsas.core.space import Space


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["space", "subproblems", "preferred", "recalled"],
    meta_fields=["kernels", "block_bytes", "relaxed", "noisy", "bits"],
)
@dataclass(frozen=True)
class Setup:
    """What stays the same throughout a run and across seeds."""

    space: Space
    subproblems: Any  # Subproblems, or None for an algorithm without directions
    kernels: str
    preferred: Any = None  # [objective, row]: weights that leave out an end, or aspiration points
    block_bytes: int = ACCELERATOR_BLOCK_BYTES
    relaxed: bool = False  # whether SASPlus may meet constraints, and relaxes them
    noisy: bool = False  # whether SASPlus meets a stochastic problem
    bits: bool = False  # whether SASPlus meets a problem whose variables are all bits
    recalled: Any = None  # how many earlier evaluations the algorithm's `recall` got, if any

    @property
    def weights(self) -> Array:
        """The weight vectors of a `DirectedAlgorithm`, [N, objective]."""
        if self.subproblems is None:
            raise AttributeError("only the setup of a DirectedAlgorithm has weights")
        return self.subproblems.weights.T
