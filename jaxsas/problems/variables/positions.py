"""Catching a traced function that takes the position of a `Choice` for the option itself.

`design["material"] == "steel"` is simply False for a JAX array, so the run would end well and
optimize something else.
"""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.codec import Design, Leaf, Variables, put

HINT = (
    "A JAX function gets integers as JAX arrays, and a Choice as its option's position unless the "
    "options are numbers. Look values up with jnp.asarray(table)[position], or pass "
    "traceable=False to get ordinary Python values."
)


def traced_with_care(variables: Variables, trace: Callable[[Variables], Any]) -> Any:
    """`trace(variables)`, with advice where the functions misuse an integer or a position."""
    try:
        values = trace(variables)
    except TypeError as error:
        if variables.per_column("whole").any():
            error.add_note(HINT)
        raise
    if _by_position(variables):
        _refuse_comparisons(variables, trace)
    return values


def _by_position(variables: Variables) -> list[Leaf]:
    """The choices that a traced function gets as positions."""
    leaves = variables.leaves
    return [leaf for leaf in leaves if isinstance(leaf.kind, Choice) and not leaf.kind.is_numeric]


def _refuse_comparisons(variables: Variables, trace: Callable[[Variables], Any]) -> None:
    """`trace` the functions once more, with positions that note what they are compared with."""
    compared: list[str] = []

    class Position(np.ndarray):
        leaf: Leaf

        def __array_finalize__(self, source: Any) -> None:
            self.leaf = getattr(source, "leaf", None)  # type: ignore[assignment]

        def __eq__(self, other: object) -> Any:
            if not (isinstance(other, numbers.Number) or hasattr(other, "shape")):
                compared.append(f"variable {self.leaf.name!r} is compared with {other!r}")
            return np.asarray(self) == other

        def __ne__(self, other: object) -> Any:
            return (self == other) ^ True

    class Watching(Variables):
        def __init__(self) -> None:
            vars(self).update(vars(variables))

        def decode(self, X: Any) -> Design:
            design = super().decode(X)
            for leaf in _by_position(self):
                position = np.zeros(X.shape[:-1], np.int32).view(Position)
                position.leaf = leaf
                put(design, leaf.path, position)
            return design

    with contextlib.suppress(Exception):  # NumPy's array cannot do all that JAX's can
        trace(Watching())
    if compared:
        raise TypeError(f"{compared[0]}, which it can never equal. {HINT}")
