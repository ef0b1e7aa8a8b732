"""Variables that are active only when others have certain values."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.space import Condition, active
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.kinds import Binary, Integer, Variable

MOST_COMBINATIONS = 4096  # of the deciding variables' values, for counting the designs


class Declared(Protocol):
    """What this module needs of `codec.Leaf`, which it cannot import."""

    @property
    def path(self) -> tuple[str, ...]: ...
    @property
    def name(self) -> str: ...
    @property
    def kind(self) -> Variable: ...
    @property
    def columns(self) -> slice: ...


Need = tuple[int, tuple[int, ...]]  # a column of X, and the values that it must have
Requirements = dict[str, tuple[Declared, tuple[int, ...]]]


def conditions_of(
    leaves: Sequence[Declared], required: Mapping[str, Requirements]
) -> tuple[Condition, ...]:
    """Each variable's conditions, with those of the variables on which it depends."""

    def needs(leaf: Declared, dependants: tuple[str, ...]) -> dict[Need, None]:
        if leaf.name in dependants:
            circle = " -> ".join(map(repr, (*dependants, leaf.name)))
            raise ValueError(f"variable {leaf.name!r}: when must not go in a circle, got {circle}")
        found: dict[Need, None] = {}
        for other, values in required[leaf.name].values():
            found |= {(other.columns.start, values): None} | needs(other, (*dependants, leaf.name))
        return found

    return tuple(
        Condition(leaf.columns.start, leaf.columns.stop, *need)
        for leaf in leaves
        for need in needs(leaf, ())
    )


def requirements(leaf: Declared, by_name: Mapping[str, Declared]) -> Requirements:
    """For each name in a variable's `when`, that variable and the numbers in X that it allows."""
    when, name = leaf.kind.when, f"variable {leaf.name!r}: when"
    if when is None:
        return {}
    if not isinstance(when, Mapping) or not all(isinstance(key, str) for key in when):
        raise TypeError(f"{name} must be a dict such as {{'cooling': 'fan'}}, got {when!r}")
    found = {}
    for key, given in when.items():
        scopes = (".".join((*leaf.path[:depth], key)) for depth in reversed(range(len(leaf.path))))
        other = next((by_name[scoped] for scoped in scopes if scoped in by_name), None)
        if other is None:
            raise ValueError(f"{name} must name a variable, got {key!r} among {list(by_name)[:20]}")
        found[key] = other, _allowed(f"{name}[{key!r}]", other.kind, given)
    return found


def design_count(counts: NDArray, conditions: tuple[Condition, ...], rest: NDArray) -> float:
    """How many designs differ in active variables, given each column's count of values.

    With too many combinations to go through, inactive variables are counted as well.
    """
    deciding = sorted({condition.column for condition in conditions})
    with np.errstate(over="ignore"):
        if math.prod(counts[deciding]) > MOST_COMBINATIONS:
            return float(counts.prod())
        total, x = 0.0, rest.copy()
        for steps in itertools.product(*(range(int(count)) for count in counts[deciding])):
            x[deciding] = rest[deciding] + steps
            varying = active(conditions, x, np)
            if (varying | (x == rest)).all():
                varying[deciding] = False
                total += counts[varying].prod()
    return total


def _allowed(name: str, kind: Variable, given: Any) -> tuple[int, ...]:
    if not isinstance(kind, Choice | Binary | Integer) or kind.shape:
        raise ValueError(f"{name} must be a Choice, a single Integer or Binary(), got {kind!r}")

    def number(value: Any) -> int | None:
        if isinstance(kind, Choice):
            return at if (at := kind.position(value)) >= 0 else None
        fits = isinstance(value, numbers.Real | np.bool_) and float(value).is_integer()
        return int(value) if fits and kind.low <= value <= kind.high else None

    several = isinstance(given, list | tuple | set | frozenset | range | np.ndarray)
    found = [number(value) for value in (given if several and number(given) is None else [given])]
    if not found or None in found:
        values = kind.listing() if isinstance(kind, Choice) else f"{kind.low} to {kind.high}"
        raise ValueError(f"{name} must be one of {values}, or a list of those, got {given!r}")
    return tuple(sorted({value for value in found if value is not None}))
