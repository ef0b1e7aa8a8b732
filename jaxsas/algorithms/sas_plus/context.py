"""What a proposer is shown of the run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxsas._backend.keys import least_index
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.core.population import Population
from jaxsas.core.space import Space
from jaxsas.operators.normalization import translate


@dataclass(frozen=True)
class Context:
    """The run as it stands at the start of a generation. Every objective is minimised.

    Attributes:
        count: How many children `ask` must return.
        space: The bounds, as the rows `space.lower` and `space.upper`.
        population: The members that SAS selected. Some are dominated.
        archive: Well-spread nondominated points, filled up with the next best. It is brought up
            to date every ten generations, or more often.
        ideal: The least feasible value of each objective, or infinity if nothing was feasible.
        scale: The extent of the front in each objective, as far as it is known.
        cells: The index of the nearest weight vector, for the population and for the archive.
        archive_full: Whether more nondominated points competed for the archive than it holds.
        algorithm: The settings in force.
        setup: What stays the same throughout the run, such as `setup.weights`.
        excess: Under noise, by how much the points just evaluated exceed each constraint.
    """

    count: int
    space: Space
    population: Population
    archive: Population
    ideal: Array
    scale: Array
    cells: tuple[Array, Array]
    archive_full: Array
    algorithm: PlusSettings
    setup: Setup
    excess: Array | None

    @classmethod
    def of(
        cls, plus: PlusSettings, setup: Setup, state: PlusState, excess: Array | None = None
    ) -> Context:
        """What a proposer is shown of this state."""
        archive, cell, full = state.archive
        sets = state.population, archive, state.ideal, state.scale, (state.cell, cell), full
        return cls(plus.batch_size, setup.space, *sets, plus, setup, excess)


def best_members(context: Context, weights: Array) -> Population:
    """For each row of weights, the least violating member with the least weighted sum."""
    members = context.archive.join(context.population)
    costs = (translate(members.F, context.ideal, context.scale)[None] * weights[:, None]).sum(2)
    rows = least_index(costs, (members.violation == members.violation.min())[None])
    return Population(*(column[rows] for column in members))


class Feedback(NamedTuple):
    """What became of a proposer's children. Each array has a row per child.

    The units of `f` drift, so across turns compare `children.F`. `archived` says that no member of
    the archive is as good, and once that is full, also that the child survived. `gain` is the share
    by which it beat the best parent in its `cell`, and is mostly 0.
    """

    children: Population  # as evaluated, after rounding and repair
    f: Array  # the objectives that selection saw: normalised, and penalised for constraints
    violation: Array  # what selection saw of the violation; 0 where `f` holds it as a penalty
    cell: Array  # the nearest weight vector
    archived: Array  # whether it adds to the archive's front; once that is full, it must survive
    gain: Array  # by what share it beat the parents in its cell, if it survived
