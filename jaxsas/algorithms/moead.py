"""MOEA/D (Zhang and Li, 2007) and MOEA/D-DE (Li and Zhang, 2009)."""

from dataclasses import dataclass

from jaxsas.algorithms.decomposed import BinaryVariation, DifferentialVariation
from jaxsas.algorithms.replacing import Replacing
from jaxsas.core import settings


@dataclass(frozen=True)
class MOEAD(BinaryVariation, Replacing):
    """Each subproblem in turn makes a child of two neighbours by SBX and mutation.

    The child replaces every neighbour that it matches or beats. With `generational`, all children
    are made at once, and each subproblem takes the best one offered to it.
    """

    label = "MOEA/D"
    crosses_neighbors = True

    locality: float = settings.probability(1.0)


@dataclass(frozen=True)
class MOEADDE(DifferentialVariation, Replacing):
    """Each subproblem in turn makes a child by DE and mutation.

    The child replaces at most `replacements` members of its mating pool, which is the
    neighbourhood with probability `locality` and otherwise everyone. With `generational`, all
    children are made at once, and each subproblem takes the best one offered to it.

    A child meets its mating pool in random order. pygmo's offers it to its own subproblem first,
    and leaves that one out of its neighbourhood. In the generational form, a child with mates from
    anywhere tries its own subproblem and T - 1 random ones, which keeps memory linear.
    """

    label = "MOEA/D-DE"

    replacements: int | None = settings.count(2, 1)
