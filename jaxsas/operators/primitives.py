"""Indexing, branching and random numbers at fixed shapes, which the kernels provide as they are."""

from jaxsas._kernels.dbs import choose_kernels
from jaxsas._kernels.loops import ACCELERATOR_BLOCK_BYTES, when
from jaxsas._kernels.ordering import compact, count_true, histogram, indices, mark, take
from jaxsas._kernels.population import Population, contenders
from jaxsas._kernels.randomness import Draws, fork
from jaxsas._kernels.space import Space

__all__ = [
    "ACCELERATOR_BLOCK_BYTES",
    "Draws",
    "Population",
    "Space",
    "choose_kernels",
    "compact",
    "contenders",
    "count_true",
    "fork",
    "histogram",
    "indices",
    "mark",
    "take",
    "when",
]
