"""The state of a SASPlus run. Checkpoints hold its fields by name."""

from collections import OrderedDict
from typing import NamedTuple

from jax import Array

from jaxsas._backend.arrays import PyTree
from jaxsas.algorithms.sas_plus.relaxation import Penalty
from jaxsas.algorithms.sas_plus.schedule import Schedule
from jaxsas.core.population import Population


class PlusState(NamedTuple):
    population: Population  # selected by SAS; it keeps dominated explorers in hard regions
    archive: Population
    archive_full: Array  # whether more nondominated solutions competed for it than it holds
    cells: Array  # [2, member], of the population and of the archive
    ideal: Array
    scale: Array  # the extent of the front, as far as it is known
    alpha: Array
    generation: Array
    ends: Population  # for each objective, the best feasible point evaluated
    schedule: Schedule
    proposers: OrderedDict[str, PyTree]  # the state of each, by its name
    relaxed: Penalty | None = None  # where constraints are relaxed
    memory: Population | None = None  # the latest evaluations, where children are screened
