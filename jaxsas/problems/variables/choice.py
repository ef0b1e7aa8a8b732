"""A choice between options, which X holds as the option's position."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsas.core import checks, space
from jaxsas.core.shapes import ArrayT
from jaxsas.problems.variables.kinds import Fault, Variable

OPTIONS_SHOWN = 12


@dataclass(frozen=True)
class Choice(Variable):
    """One of `options`, which may be any objects.

    A traced function gets the option's position, unless all the options are numbers. Tables and
    files hold text, numbers, None and tuples of those as they are, and other objects by position.

    Args:
        ordered: Whether neighbours in `options` are alike, as the sizes in a catalogue are.
        when: See `Real`. An inactive choice is fixed at its first option.
    """

    shape, low = (), 0

    options: Any
    _: KW_ONLY
    ordered: bool = False

    @property
    def block(self) -> str:
        return space.NUMBERS if self.ordered else space.CHOICES

    @property
    def high(self) -> int:
        return len(self.options) - 1

    def checked(self, name: str) -> Self:
        given = self.options
        if not isinstance(given, Iterable) or isinstance(given, str | bytes | Set | Mapping):
            raise TypeError(f"{name}: options must be a list or a tuple, got {given!r}")
        ordered = checks.flag(f"{name}: ordered", self.ordered)
        choice = replace(self, options=tuple(map(_native, given)), ordered=ordered)
        checks.whole(f"{name}: the number of options", len(choice.options), 1, checks.MAX_VARIABLES)
        keys = choice.stored if choice.is_plain else tuple(map(id, choice.options))
        seen: set[object] = set()
        for option, key in zip(choice.options, keys, strict=True):
            if seen & {key, str(key)} or (isinstance(option, float) and math.isnan(option)):
                raise ValueError(
                    f"{name}: options must all differ, also as text, and not be NaN; got {option!r}"
                )
            seen |= {key, str(key)}
        return choice

    @functools.cached_property
    def is_plain(self) -> bool:
        return _is_plain(self.options)

    @property
    def is_numeric(self) -> bool:
        return self._table.dtype != object

    @functools.cached_property
    def stored(self) -> tuple[object, ...]:
        """What stands for each option in tables and files."""
        return self.options if self.is_plain else tuple(range(len(self.options)))

    def value(self, x: ArrayT) -> ArrayT:
        position = super().value(x)
        if isinstance(x, np.ndarray):
            return self._table[position, ...]
        return jnp.asarray(self._in_precision(x.dtype))[position] if self.is_numeric else position

    def check_traced(self, name: str, dtype: np.dtype) -> None:
        """Refuse numeric options that a JAX function would get as the same, or as infinite."""
        if not self.is_numeric:
            return
        held = self._in_precision(dtype)
        lost = (np.isinf(held) != np.isinf(self._table)) | ((held == 0) != (self._table == 0))
        if lost.any() or len(np.unique(held)) < len(held):
            raise ValueError(
                f"{name} has options that {dtype} cannot hold or tell apart, got {self.listing()}; "
                "use other units" + ", or dtype='float64'" * (dtype.itemsize < 8)
            )

    def cells(self, x: NDArray) -> NDArray:
        shown = [
            str(option) if isinstance(option, tuple | None) else option for option in self.stored
        ]
        return _as_array(shown)[x.astype(int)]

    def numbers(self, name: str, value: Any) -> NDArray:
        """The positions of options, with -1 for a value that is not one."""
        position = self.position(value)
        if position < 0 and (isinstance(value, list) or getattr(value, "ndim", 0) > 0):
            return np.array([self.numbers(name, item) for item in value], float)
        return np.array(float(position))

    def traced_numbers(self, value: ArrayLike) -> ArrayLike:
        if not self.is_numeric:
            return value
        value = jnp.asarray(value, float)
        return jnp.abs(value[..., None] - self._table.astype(value.dtype)).argmin(axis=-1)

    def position(self, value: object) -> int:
        """The position of an option, given as itself or as a table's cell. -1 if there is none."""
        for at, option in enumerate(() if self.is_plain else self.options):
            if value is option or (type(value) is type(option) and _equal(value, option)):
                return at
        value = _native(value)
        if isinstance(value, float) and math.isnan(value):  # how pandas reads "None"
            value = None
        if not _is_plain(value):
            return -1
        forms = (value, str(value), str(value).removeprefix("'"))  # the guard of a CSV cell
        return next((self._positions[form] for form in forms if form in self._positions), -1)

    def listing(self) -> str:
        """The first few options, for an error message."""
        shown = ", ".join(map(repr, self.options[:OPTIONS_SHOWN]))
        return shown + ", ..." * (len(self.options) > OPTIONS_SHOWN)

    def faults(self, x: NDArray) -> list[Fault]:
        wrong = ~np.isin(x, np.arange(len(self.options)))
        return [(wrong, f"must be the position of an option, from 0 to {self.high}")]

    @functools.cached_property
    def _positions(self) -> dict[object, int]:
        return {key: at for at, option in enumerate(self.stored) for key in (option, str(option))}

    @functools.cached_property
    def _table(self) -> NDArray:
        return _as_array(self.options)

    def _in_precision(self, dtype: np.dtype) -> NDArray:
        """Numeric options for JAX. Integers too large for the run become floats, lest they wrap."""
        table, whole = self._table, np.dtype(f"int{8 * dtype.itemsize}")
        if table.dtype.kind == "i" and (table.astype(whole) == table).all():
            return table.astype(whole)
        with np.errstate(over="ignore"):  # `check_traced` refuses that, if the run is in this dtype
            return table if table.dtype == bool else table.astype(dtype)


def _as_array(values: Sequence[object]) -> NDArray:
    """Numbers as numbers, and anything else as the objects themselves."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def _native(value: Any) -> object:
    """NumPy and JAX scalars as Python's own, also inside tuples."""
    if type(value) is tuple:
        return tuple(map(_native, value))
    is_scalar = hasattr(value, "item") and getattr(value, "shape", None) == ()
    return value.item() if is_scalar else value


def _is_plain(value: object) -> bool:
    """Whether JSON gives it back as it was. A subclass, such as an enum, would lose its type."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (str, int, bool, float)


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(np.array_equal(first, second) if hasattr(first, "shape") else first == second)
    except (TypeError, ValueError):  # such as lists of arrays
        return False
