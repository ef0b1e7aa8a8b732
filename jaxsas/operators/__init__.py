"""The parts that the algorithms are made of, as pure functions for one run.

Arrays have a row per member: `X` is [member, variable] and `F` is [member, objective], with every
objective minimised. `f` stands for objectives measured from the ideal point, as `translate` gives
them. Shapes are fixed under `jit`, so a subset of members is a boolean mask, and `compact` turns
a mask into indices. Every operator works under `jax.jit` and `jax.vmap`.

Operators of different kinds draw independent numbers from the same key, so one step can pass its
key to `tournament` and to a variation without splitting it.

The names here are meant to last. The modules of this package also hold the parts of particular
algorithms, which may change with those algorithms.
"""

from jaxsas._kernels.weights import weight_vectors
from jaxsas.operators.decomposition import associate, ray_distance, scalarize
from jaxsas.operators.dominance import crowding_distance, nondominated, pareto_ranks, split_fronts
from jaxsas.operators.kinds import ByKind, Flip, Inversion, OrderCrossover, UniformCrossover
from jaxsas.operators.mating import cell_donors, neighbor_donors, tournament
from jaxsas.operators.normalization import (
    extent,
    extreme_points,
    ideal_point,
    intercepts,
    translate,
)
from jaxsas.operators.primitives import Population, Space, compact, contenders, take, when
from jaxsas.operators.sas import abs_select, dbs_sort, sas_select
from jaxsas.operators.survival import fill_least, fill_niches, fill_random
from jaxsas.operators.variation import DE, SBX, Chain, PolynomialMutation, Variation

__all__ = [
    "DE",
    "SBX",
    "ByKind",
    "Chain",
    "Flip",
    "Inversion",
    "OrderCrossover",
    "PolynomialMutation",
    "Population",
    "Space",
    "UniformCrossover",
    "Variation",
    "abs_select",
    "associate",
    "cell_donors",
    "compact",
    "contenders",
    "crowding_distance",
    "dbs_sort",
    "extent",
    "extreme_points",
    "fill_least",
    "fill_niches",
    "fill_random",
    "ideal_point",
    "intercepts",
    "neighbor_donors",
    "nondominated",
    "pareto_ranks",
    "ray_distance",
    "sas_select",
    "scalarize",
    "split_fronts",
    "take",
    "tournament",
    "translate",
    "weight_vectors",
    "when",
]
