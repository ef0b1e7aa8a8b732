"""Declaring an algorithm's settings: each carries its own check, and says if it is traced."""

import copy
import dataclasses
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsas import checks
from jaxsas.labels import text_labels


def _setting(default: Any, check: Any, *, traced: bool = False, positional: bool = False) -> Any:
    metadata = {"check": check, "traced": traced}
    return dataclasses.field(default=default, metadata=metadata, kw_only=not positional)


def rate(default: float | None, least: float = 0.0, most: float = math.inf) -> Any:
    """A number that is traced: changing it compiles nothing, and it can be a batch axis."""
    return _setting(default, partial(checks.real, least=least, most=most), traced=True)


def probability(default: float | None) -> Any:
    return rate(default, 0.0, 1.0)


def count(
    default: int | None, least: int, most: int = 2**31 - 1, *, positional: bool = False
) -> Any:
    return _setting(default, partial(checks.whole, least=least, most=most), positional=positional)


def option(default: str | None, options: Iterable[str]) -> Any:
    return _setting(default, partial(checks.choice, options=options))


def switch(default: bool) -> Any:
    return _setting(default, checks.flag)


class WeightTable(tuple[tuple[float, ...], ...]):
    """Weight vectors in a form that can be compared and hashed, and prints briefly."""

    labels: tuple[str, ...] = ()  # of the columns, if they came in a table

    def __repr__(self) -> str:
        return f"<{len(self)} weight vectors>"


def weight_table() -> Any:
    def check(name: str, given: Any) -> WeightTable:
        weights = checks.matrix(name, given)
        checks.whole(f"the number of {name}", len(weights), 4, checks.MAX_POPULATION)
        checks.refuse_where(name, weights, weights < 0, "must not be negative")
        sums = weights.sum(axis=1)
        checks.refuse_where(name, weights, sums == 0, "must have a positive component")
        # Rows that already sum to one are left alone, so that checking twice changes nothing.
        weights /= np.where(np.abs(sums - 1) < 1e-12, 1, sums)[:, None]
        table = WeightTable(map(tuple, weights.tolist()))
        table.labels = given.labels if isinstance(given, WeightTable) else text_labels(given) or ()
        return table

    return _setting(None, check)


def check_settings(settings: Any) -> None:
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if "check" in field.metadata and not (value is None and field.default is None):
            object.__setattr__(settings, field.name, field.metadata["check"](field.name, value))


def is_traced(field: dataclasses.Field[Any], value: Any) -> bool:
    """Whether a field is a leaf of the pytree: a declared rate, or any array."""
    return field.metadata.get("traced", False) or isinstance(value, np.ndarray | jax.Array)


def with_values(settings: Any, values: dict[str, Any]) -> Any:
    """A copy with some fields replaced. JAX passes placeholders, which no check would allow."""
    other = copy.copy(settings)
    vars(other).update(values)
    return other


def register(cls: type) -> None:
    """Make a frozen dataclass a pytree whose leaves are its rates and arrays."""

    def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = {field: getattr(settings, field.name) for field in dataclasses.fields(cls)}
        known = vars(settings).get("_leaves")  # a placeholder does not show that it was an array
        names = known or tuple(f.name for f, value in values.items() if is_traced(f, value))
        static = tuple((f.name, value) for f, value in values.items() if f.name not in names)
        return [getattr(settings, name) for name in names], (names, static)

    def unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
        names, static = structure
        values = dict(zip(names, leaves, strict=True))
        return with_values(object.__new__(cls), {**dict(static), **values, "_leaves": names})

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
