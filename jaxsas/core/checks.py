"""Argument checks and size limits. Each error names the argument, what it needs and what it got."""

import collections
import difflib
import hashlib
import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

MAX_POPULATION = 1_000_000
MAX_OBJECTIVES = 64
MAX_VARIABLES = 1_000_000
MAX_SEEDS = 1_000_000
MAX_EVALUATIONS = 2**31 - 1
MAX_TABLE_BYTES = 256 * 2**20


class EntryError(ValueError):
    """One entry of an array is wrong. A reader of files can turn `index` into a line."""

    index: tuple[int, ...]
    cause: str


def whole(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """The value as an int from `least` to `most`. Floats such as 3e5 pass if they are whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not -math.inf < value < math.inf or value != int(value):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least:,}, got {int(value):,}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(value):,}")
    return int(value)


def real(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> Any:
    """The value as a finite float in range. A traced value cannot be checked, and is returned."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(f"{name} must be finite and in [{least:g}, {most:g}], got {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """The value if it is one of the options. The error suggests the closest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {name} {value!r}; {hint}")


def float_dtype(value: DTypeLike | None) -> np.dtype:
    try:
        dtype = None if value is None else np.dtype(value)
    except TypeError:
        dtype = None
    if dtype is None or dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {value!r}")
    return dtype


def seed_list(seeds: object) -> tuple[int, ...]:
    """Distinct seeds, from a count n (which gives 0 to n - 1) or from a sequence."""
    if isinstance(seeds, numbers.Number):
        return tuple(range(whole("seeds", seeds, 1, MAX_SEEDS)))
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        raise TypeError(f"seeds must be a count or a sequence of whole numbers, got {seeds!r}")
    listed = list(
        itertools.islice(seeds.tolist() if hasattr(seeds, "tolist") else seeds, MAX_SEEDS + 1)
    )
    whole("the number of seeds", len(listed), 1, MAX_SEEDS)
    checked = [whole(f"seeds[{i}]", seed, 0, 2**32 - 1) for i, seed in enumerate(listed)]
    if len(set(checked)) < len(checked):
        repeated = collections.Counter(checked).most_common(1)[0][0]
        raise ValueError(
            f"seeds must all differ, or runs would be copies; got {repeated} more than once"
        )
    return tuple(checked)


def array(name: str, value: object) -> NDArray[np.float64]:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None


def matrix(name: str, value: object, columns: int | None = None) -> NDArray[np.float64]:
    """A finite array [row, column] with at least one row."""
    values = array(name, value)
    if values.ndim != 2 or not values.size or columns not in (None, values.shape[1]):
        raise ValueError(
            f"{name} must have shape (rows, {columns or 'columns'}), got {values.shape}"
        )
    return finite(name, values)


def finite(name: str, values: NDArray) -> NDArray:
    refuse_where(name, values, ~np.isfinite(values), "must be finite")
    return values


def refuse_where(name: str, values: NDArray, bad: NDArray, requirement: str) -> None:
    """Raise an `EntryError` for the first entry that `bad` marks, if there is one."""
    if bad.any():
        at = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" (row {at[0]}, column {at[1]}, counting from 0)" if len(at) == 2 else ""
        error = EntryError(f"{name}{list(at)} {requirement}, got {values[at]}{place}")
        error.index, error.cause = at, f"{requirement}, got {values[at]}"
        raise error


def text_digest(content: object) -> str:
    """A short digest of plain data's `repr`. Checkpoints hold these, so the formula stays."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def digest(*arrays: object) -> str:
    """A short name for the values of some arrays, to tell whether they are those of a file."""
    hashed = hashlib.sha256()
    for values in map(np.asarray, arrays):
        hashed.update(str(values.shape).encode())
        for start in range(0, values.size, 2**20):  # in pieces, since data may be large
            hashed.update(values.reshape(-1)[start : start + 2**20].astype("<f8").tobytes())
    return hashed.hexdigest()[:16]
