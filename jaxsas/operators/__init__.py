"""The parts that the algorithms are made of, as pure functions for one run.

Arrays have a row per member: `X` is [member, variable] and `F` is [member, objective], with every
objective minimised. `f` stands for objectives measured from the ideal point, as `translate` gives
them. Shapes are fixed under `jit`, so a subset of members is a boolean mask, and `compact` turns
a mask into indices. Every operator works under `jax.jit` and `jax.vmap`.

Operators of different kinds draw independent numbers from the same key, so one step can pass its
key to `tournament` and to a variation without splitting it.

Called directly with float64 or int64 values, as NumPy has them, an operator computes in 64 bits.
Under `jit` or `vmap` it computes in the precision of the trace, and refuses what would not fit.

The names here are meant to last. The modules of this package also hold the parts of particular
algorithms, which may change with those algorithms.

Rows that are not finite rank last, but those of a given `among` must be finite. Traced integers are
refused as objectives, since `jit` wraps int64. In float32, distances and volumes need objectives
between 1e-19 and 1e19.
"""

import inspect as _inspect

from jaxsas._backend.arrays import compact, take, when
from jaxsas.core import settings as settings
from jaxsas.core.draws import fork
from jaxsas.core.population import Population, contenders
from jaxsas.core.precision import in_given_precision as _in_given_precision
from jaxsas.core.space import Space
from jaxsas.operators.association import (
    angle_to_cell,
    associate,
    least_angles,
    penalized_distance,
    ray_distance,
)
from jaxsas.operators.by_kind import ByKind
from jaxsas.operators.curvature import fit_front, survival_scores
from jaxsas.operators.discrete import Flip, Inversion, OrderCrossover, UniformCrossover
from jaxsas.operators.diversity import (
    drop_crowded,
    drop_least,
    drop_nearest,
    hypervolume_contributions,
    neighbor_distance,
)
from jaxsas.operators.dominance import (
    crowding_distance,
    dominates,
    nondominated,
    pareto_ranks,
    split_fronts,
    strength_fitness,
)
from jaxsas.operators.mating import (
    cell_donors,
    neighbor_donors,
    other_members,
    random_members,
    tournament,
)
from jaxsas.operators.normalization import (
    clear_rounding,
    extent,
    extreme_points,
    ideal_point,
    intercepts,
    ranges,
    translate,
)
from jaxsas.operators.pairs import pairwise
from jaxsas.operators.representation import representatives
from jaxsas.operators.selection import abs_select, dbs_sort, sas_select
from jaxsas.operators.subproblems import scalarize
from jaxsas.operators.survival import fill_least, fill_niches, fill_random, least_in_cells
from jaxsas.operators.variation import DE, SBX, Chain, PolynomialMutation, Variation
from jaxsas.operators.weights import weight_vectors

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
    "angle_to_cell",
    "associate",
    "cell_donors",
    "clear_rounding",
    "compact",
    "contenders",
    "crowding_distance",
    "dbs_sort",
    "dominates",
    "drop_crowded",
    "drop_least",
    "drop_nearest",
    "extent",
    "extreme_points",
    "fill_least",
    "fill_niches",
    "fill_random",
    "fit_front",
    "fork",
    "hypervolume_contributions",
    "ideal_point",
    "intercepts",
    "least_angles",
    "least_in_cells",
    "neighbor_distance",
    "neighbor_donors",
    "nondominated",
    "other_members",
    "pairwise",
    "pareto_ranks",
    "penalized_distance",
    "random_members",
    "ranges",
    "ray_distance",
    "representatives",
    "sas_select",
    "scalarize",
    "split_fronts",
    "strength_fitness",
    "survival_scores",
    "take",
    "tournament",
    "translate",
    "weight_vectors",
    "when",
]

# Done here for all, so that a new operator cannot be left out.
for _name in __all__:
    if _inspect.isfunction(globals()[_name]):
        globals()[_name] = _in_given_precision(globals()[_name])
