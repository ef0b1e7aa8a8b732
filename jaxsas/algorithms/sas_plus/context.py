"""What a proposer is shown of the run."""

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
    """The run as it stands at the start of a generation."""

    _algorithm: PlusSettings
    _setup: Setup
    _state: PlusState
    _excess: Array | None = None  # under noise, of the points just evaluated; see `noise.excess`

    @property
    def count(self) -> int:
        """How many children `ask` must return."""
        return self._algorithm.batch_size

    @property
    def space(self) -> Space:
        """The bounds, as the rows `space.lower` and `space.upper`."""
        return self._setup.space

    @property
    def population(self) -> Population:
        """The members that SAS selected. Some are dominated."""
        return self._state.population

    @property
    def archive(self) -> Population:
        """The nondominated members, filled up with the next best."""
        return self._state.archive

    @property
    def ideal(self) -> Array:
        """The least feasible value of each objective, or infinity if nothing was feasible."""
        return self._state.ideal

    @property
    def scale(self) -> Array:
        """The extent of the front in each objective, as far as it is known."""
        return self._state.scale


def best_members(context: Context, weights: Array) -> Array:
    """For each row of weights, the index of the archive's member with the least weighted sum."""
    archive = context.archive
    costs = (translate(archive.F, context.ideal, context.scale)[None] * weights[:, None]).sum(2)
    return least_index(costs, (archive.violation == archive.violation.min())[None])


class Feedback(NamedTuple):
    """What became of a proposer's children. Each array has a row per child."""

    children: Population  # as evaluated, after rounding and repair
    f: Array  # the objectives that selection saw: normalised, and penalised for constraints
    violation: Array  # what selection saw of the violation; 0 where `f` holds it as a penalty
    cell: Array  # the nearest weight vector
    archived: Array  # whether it joined the archive as a nondominated member
    gain: Array  # by what share it beat the parents in its cell, if it survived
