"""The kinds of variable. A declaration is checked by `Problem`, which knows its name.

Each kind takes some columns of X, and converts between those and the value that a function gets.
Arrays here are [..., *shape], in NumPy on the host and in JAX when traced.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from decimal import Decimal
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsas.core import checks, space
from jaxsas.core.shapes import ArrayT

SUM_TOLERANCE = 1e-3  # shares that were rounded for a table are taken, and scaled to sum to 1

Fault = tuple[NDArray, str]  # a mask of wrong entries, and what they must be


@dataclass(frozen=True)
class Conditional:
    """The setting that every kind has."""

    when: Mapping[str, object] | None = field(default=None, kw_only=True, repr=False, hash=False)


class Variable(Conditional):
    """The base of every kind. `low` and `high` bound each of its columns in X."""

    whole: ClassVar[bool] = True
    shape: Any
    low: Any
    high: Any
    log: bool = False
    step: float | None = None

    @property
    def block(self) -> str:
        """Which operators vary it."""
        return space.NUMBERS

    @property
    def rest(self) -> NDArray:
        """Its columns of X while it is inactive."""
        return np.full(math.prod(self.shape), float(self.low))

    def checked(self, name: str) -> Self:
        """The declaration in a standard form, or an error that begins with `name`."""
        raise NotImplementedError

    def check_dtype(self, name: str, dtype: np.dtype) -> None:
        """Refuse a precision in which a run could not tell all the values apart."""
        info, size = np.finfo(dtype), max(abs(self.low), abs(self.high))
        unit = 1 if self.whole else (self.step or 0) / 4  # room for rounding on the way to a step
        most = unit / float(info.eps) if unit else float(info.max) / 4
        if size > most or (self.log and self.low < 4 * float(info.tiny)):
            raise ValueError(
                f"{name} has values that {dtype} cannot hold or tell apart, got {self!r}; "
                "use other units" + ", or dtype='float64'" * (info.bits < 64)
            )

    def exact(self, x: NDArray) -> NDArray:
        """A run's values in float64, without the rounding errors of the run's precision."""
        return x.astype(np.float64) + 0.0  # rounding may have left -0

    def value(self, x: ArrayT) -> ArrayT:
        """What the user's function gets for these columns of X."""
        return x.astype(f"int{8 * x.dtype.itemsize}")

    def numbers(self, name: str, value: object) -> NDArray:
        """The columns of X for a function's value or for a table's cells."""
        return checks.array(name, value)

    def traced_numbers(self, value: ArrayLike) -> ArrayLike:
        """`numbers` for a value that JAX is tracing."""
        return value

    def cells(self, x: NDArray) -> NDArray:
        """What a table shows for these columns of X."""
        return self.value(x)

    def faults(self, x: NDArray) -> list[Fault]:
        """Each requirement on the values, with a mask of the entries that break it."""
        with np.errstate(over="ignore"):  # accept a bound such as 0.3 as float32 rounds it
            single, ends = x.astype(np.float32), np.array([self.low, self.high], np.float32)
        inside = ((self.low <= x) & (x <= self.high)) | np.isin(single, ends)
        return [
            (~inside, f"must be within the bounds [{self.low:.12g}, {self.high:.12g}]"),
            (self.whole & (np.round(x) != x), "must be a whole number"),
        ]


@dataclass(frozen=True)
class Real(Variable):
    """A float in [low, high], or an array of them.

    Args:
        log: Sample and search its logarithm, for a range that spans decades.
        step: Allow only low, low + step, low + 2 step and so on.
        shape: The shape of the array.
        when: Values that other variables must have for this one to be active, such as
            `{"cooling": "fan"}`. Otherwise it is fixed at `low`. Every kind takes this. With
            several keys all must hold, and a variable that depends on an inactive one is inactive.
            In a design or a table that you pass, an inactive variable may be empty or left out.
    """

    whole = False

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    shape: int | tuple[int, ...] = ()

    def checked(self, name: str) -> Self:
        low, high = (checks.real(f"{name}: {end}", getattr(self, end)) for end in ("low", "high"))
        real = _checked_range(name, replace(self, low=low, high=high))
        if self.step is None:
            return real
        step = checks.real(f"{name}: step", self.step)
        if step <= 0 or (low < high and step > (high - low) * (1 + 1e-9)):
            raise ValueError(f"{name}: step must be above 0 and at most high - low, got {step}")
        real = replace(real, step=step)
        last = real._at_step(np.floor((high - low) / step + 1e-9))
        return replace(real, high=min(high, float(last)))

    def exact(self, x: NDArray) -> NDArray:
        if self.step is not None:
            shown = self._at_step(np.round((x.astype(np.float64) - self.low) / self.step))
        elif x.dtype == np.float32:
            # The run's bounds are rounded inwards, and stand for the declared ones.
            below, above = (np.nextafter(x, np.float32(end)) for end in (-np.inf, np.inf))
            shown = np.where(below.astype(float) < self.low, self.low, _shortest(x))
            shown = np.where(above.astype(float) > self.high, self.high, shown)
        else:
            shown = x
        return np.clip(shown, self.low, self.high)

    def value(self, x: ArrayT) -> ArrayT:
        return x

    def faults(self, x: NDArray) -> list[Fault]:
        faults = super().faults(x)
        if self.step is not None:
            slack = np.minimum(3e-7 * max(abs(self.low), abs(self.high)), self.step / 4)
            between = np.abs(x - self.exact(x)) > slack
            faults.append((between, f"must be {self.low:.12g} plus steps of {self.step:.12g}"))
        return faults

    def _at_step(self, steps: Any) -> NDArray:
        """The value after so many steps. Three of 0.1 give 0.3, not 0.30000000000000004."""
        places = max(-int(Decimal(repr(v)).as_tuple().exponent) for v in (self.low, self.step))
        value = self.low + steps * self.step
        return np.round(value, places) + 0.0 if 0 <= places <= 22 else value


@dataclass(frozen=True)
class Integer(Variable):
    """An int from low to high, both included, or an array of them. See `Real` for the rest."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] = ()

    def checked(self, name: str) -> Self:
        low, high = (
            checks.whole(f"{name}: {end}", getattr(self, end), -(2**52), 2**52)
            for end in ("low", "high")
        )
        return _checked_range(name, replace(self, low=low, high=high))


@dataclass(frozen=True)
class Binary(Variable):
    """An array of `n` booleans. Without `n`, a single one."""

    block = space.CHOICES
    low, high = 0, 1

    n: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.n is None else (self.n,)

    def checked(self, name: str) -> Self:
        return self if self.n is None else replace(self, n=_length(name, self.n, 1))

    def value(self, x: ArrayT) -> ArrayT:
        return x > 0.5

    def cells(self, x: NDArray) -> NDArray:
        return x.astype(int)


@dataclass(frozen=True)
class Permutation(Variable):
    """The integers 0 to n - 1 in some order, such as the stops of a tour."""

    block = space.PERMUTATION
    low = 0

    n: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def high(self) -> int:
        return self.n - 1

    @property
    def rest(self) -> NDArray:
        return np.arange(float(self.n))

    def checked(self, name: str) -> Self:
        return replace(self, n=_length(name, self.n, 2))

    def faults(self, x: NDArray) -> list[Fault]:
        order, repeated = np.argsort(x, kind="stable"), np.zeros(x.shape, bool)
        same = np.diff(np.take_along_axis(x, order, -1)) == 0
        np.put_along_axis(repeated, order[..., 1:], same, -1)
        return [*super().faults(x), (repeated, "must not repeat an entry of the permutation")]


@dataclass(frozen=True)
class Simplex(Variable):
    """An array of `n` shares, which are at least 0 and sum to 1."""

    block, whole = space.SIMPLEX, False
    low, high = 0, 1

    n: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def rest(self) -> NDArray:
        return np.full(self.n, 1 / self.n)

    def checked(self, name: str) -> Self:
        return replace(self, n=_length(name, self.n, 2))

    def exact(self, x: NDArray) -> NDArray:
        return self.value(_shortest(x) if x.dtype == np.float32 else x)

    def value(self, x: ArrayT) -> ArrayT:
        total = x.sum(axis=-1, keepdims=True)
        if isinstance(x, np.ndarray):  # shares that are right to rounding stay as they were given
            total = np.where(np.abs(total - 1) < 1e-14, 1, total)
        return x / total  # which also keeps gradients within the simplex

    def faults(self, x: NDArray) -> list[Fault]:
        off = np.abs(x.sum(axis=-1, keepdims=True) - 1) > SUM_TOLERANCE
        off = np.broadcast_to(off, x.shape)
        return [*super().faults(x), (off, "and the other shares must sum to 1")]


Range = TypeVar("Range", bound=Real | Integer)


def _length(name: str, n: object, least: int) -> int:
    return checks.whole(f"{name}: n", n, least, checks.MAX_VARIABLES)


def _checked_range(name: str, variable: Range) -> Range:
    if variable.low > variable.high:
        raise ValueError(f"{name}: low must not exceed high, got {variable.low} > {variable.high}")
    if checks.flag(f"{name}: log", variable.log) and variable.low <= 0:
        raise ValueError(f"{name}: low must be above 0 on a log scale, got {variable.low}")
    given = (variable.shape,) if isinstance(variable.shape, numbers.Number) else variable.shape
    if not isinstance(given, tuple | list):
        raise TypeError(f"{name}: shape must be a tuple of whole numbers, got {variable.shape!r}")
    shape = tuple(checks.whole(f"{name}: each entry of shape", n, 1) for n in given)
    checks.whole(f"{name}: the size of shape", math.prod(shape), 1, checks.MAX_VARIABLES)
    return replace(variable, log=bool(variable.log), shape=shape)


def _shortest(x: NDArray) -> NDArray:
    """float32 as float64, with seven digits where those give the same float32: 0.3 stays 0.3."""
    wide = x.astype(np.float64)
    places = 6 - np.floor(np.log10(np.where(wide == 0, 1, np.abs(wide))))
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    short = np.round(wide * up / down) * down / up
    return np.where(short.astype(np.float32) == x, short, wide)
