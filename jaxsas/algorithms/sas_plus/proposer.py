"""What a source of children for SASPlus must provide, and what it is shown of the run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxsas.algorithms.setup import Setup
from jaxsas.core import settings
from jaxsas.core.population import Population
from jaxsas.core.space import Space

if TYPE_CHECKING:
    from jaxsas.algorithms.sas_plus.options import PlusSettings
    from jaxsas.algorithms.sas_plus.state import PlusState


@dataclass(frozen=True)
class Context:
    """The run as it stands at the start of a generation."""

    _algorithm: "PlusSettings"
    _setup: Setup
    _state: "PlusState"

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


class Feedback(NamedTuple):
    """What became of a proposer's children. Each array has a row per child."""

    children: Population  # as evaluated, after rounding and repair
    f: Array  # the objectives that selection saw: normalised, and penalised for constraints
    violation: Array  # what selection saw of the violation; 0 where `f` holds it as a penalty
    cell: Array  # the nearest weight vector
    gain: Array  # by what share it beat the parents in its cell, if it survived
    archived: Array  # whether it joined the archive as a nondominated member


@dataclass(frozen=True)
class Proposer(settings.Settings):
    """A source of children. Subclass this as a frozen dataclass, and write `ask`.

    Each generation is the turn of one proposer, and turns go by the progress that each makes.
    One that learns also writes `init` and `tell`. Its state is any pytree of arrays.

    Args:
        floor: The share of the generations that it gets however little it achieves.
    """

    floor: float = settings.probability(0.03)

    def init(self, context: Context) -> Any:
        """The state at the start of a run."""
        return ()

    def ask(self, context: Context, state: Any, key: Array) -> Array:
        """`context.count` points, [child, variable]. They are then rounded and clipped."""
        raise NotImplementedError

    def tell(self, context: Context, state: Any, feedback: Feedback, key: Array) -> Any:
        """The state after its turn. The context and the key are those that `ask` was given."""
        return state

    def least_share(self, context: Context, state: Any) -> ArrayLike:
        """The floor in force now. A proposer that pays late can ask for more until then."""
        return self.floor


@dataclass(frozen=True, init=False, repr=False)
class Proposers(settings.Settings):
    """A list of proposers as one setting, so that their rates have paths: "proposers.0.floor"."""

    parts: tuple[Proposer, ...] = settings.numbered_parts()

    def __init__(self, *parts: Proposer) -> None:
        object.__setattr__(self, "parts", parts)

    def __repr__(self) -> str:
        return repr(list(self.parts))


def check_proposers(name: str, given: Any) -> Proposers:
    parts = given.parts if isinstance(given, Proposers) else given
    if not isinstance(parts, list | tuple):
        raise TypeError(f"{name} must be a list, such as [proposers.Breeding()], got {given!r}")
    if not parts:
        raise ValueError(f"{name} must hold at least one proposer, got {given!r}")
    for at, part in enumerate(parts):
        if isinstance(part, type) and issubclass(part, Proposer):
            raise TypeError(f"{name}[{at}] must be an instance: write {part.__name__}()")
        if not isinstance(part, Proposer):
            raise TypeError(f"{name}[{at}] must be a jaxsas.proposers.Proposer, got {part!r}")
    return Proposers(*parts)
