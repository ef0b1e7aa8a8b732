"""The state of a SASPlus run. Checkpoints hold its fields by name."""

from collections import OrderedDict
from typing import NamedTuple

from jax import Array

from jaxsas._backend.arrays import PyTree
from jaxsas.algorithms.sas_plus.relaxation import Penalty
from jaxsas.algorithms.sas_plus.schedule import Schedule
from jaxsas.core.population import Population


class Archive(NamedTuple):
    """Well-spread nondominated points, as of the last update."""

    members: Population
    cell: Array
    full: Array  # whether more nondominated points competed for it than it holds


class Collected(NamedTuple):
    """What the archive and the result are chosen from, beside the members."""

    ring: Population  # the latest children that the archive may want; the oldest are overwritten
    cursor: Array  # the next row to overwrite
    ends: Population  # for each objective, the best feasible point evaluated


class PlusState(NamedTuple):
    population: Population  # selected by SAS; it keeps dominated explorers in hard regions
    cell: Array
    archive: Archive
    collected: Collected
    ideal: Array
    scale: Array  # the extent of the front, as far as it is known
    alpha: Array
    generation: Array
    schedule: Schedule
    proposers: OrderedDict[str, PyTree]  # the state of each, by its name
    relaxed: Penalty | None = None  # where constraints are relaxed
