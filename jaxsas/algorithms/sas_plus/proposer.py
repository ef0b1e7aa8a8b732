"""What a source of children for SASPlus must provide."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import PyTree
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.core import settings
from jaxsas.core.population import Population


@dataclass(frozen=True)
class Proposer(settings.Settings):
    """A source of children. Subclass this as a frozen dataclass, and write `ask`.

    Each generation is the turn of one proposer, and turns go by the progress that each makes.
    One that learns also writes `init` and `tell`. Its state is any pytree of arrays.

    The history counts its turns as "turns of" the name of its class. With `competes = False` in the
    class, its children are evaluated but not offered to selection. At least one in a list must
    compete. Floors that add up to more than 1 are scaled down.

    Args:
        floor: The share of the generations that it gets however little it achieves.
    """

    competes: ClassVar[bool] = True  # whether its children are offered to selection

    floor: float = settings.probability(0.03)

    def init(self, context: Context) -> PyTree:
        """The state at the start of a run."""
        return ()

    def ask(self, context: Context, state: PyTree, key: Array) -> Array:
        """`context.count` points, [child, variable]. They are then rounded and clipped."""
        raise NotImplementedError

    def tell(self, context: Context, state: PyTree, feedback: Feedback, key: Array) -> PyTree:
        """The state after its turn. The context and the key are those that `ask` was given."""
        return state

    def recall(self, context: Context, state: PyTree, earlier: Population) -> PyTree:
        """The first state, once it has seen the rows of `initial` that are not members."""
        return state

    def least_share(self, context: Context, state: PyTree) -> ArrayLike:
        """The floor in force now. A proposer that pays late can ask for more until then."""
        return self.floor

    def reported(self, context: Context, state: PyTree, members: Population) -> Population:
        """The members of the result. A proposer that knows better ones can put them in."""
        return members


@dataclass(frozen=True, init=False, repr=False)
class Proposers(settings.Settings):
    """A list of proposers as one setting, so that their rates have paths: "proposers.0.floor"."""

    parts: tuple[Proposer, ...] = settings.numbered_parts()

    def __init__(self, *parts: Proposer) -> None:
        object.__setattr__(self, "parts", parts)

    def __repr__(self) -> str:
        return repr(list(self.parts))


def check_proposers(name: str, given: object) -> Proposers:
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
