"""The settings of algorithms and operators: each has its own check, and says if it is traced."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsas.core import checks
from jaxsas.core.labels import text_labels
from jaxsas.core.own_code import own_code


@dataclasses.dataclass(frozen=True)
class Settings:
    """A frozen dataclass that checks its fields, and is a pytree of its rates, arrays and parts."""

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))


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


def option_or_function(default: str, options: Iterable[str]) -> Any:
    def check(name: str, given: object) -> object:
        return given if callable(given) else checks.choice(name, given, options)

    return _setting(default, check)


def name_of(function: Callable[..., object]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def switch(default: bool) -> Any:
    return _setting(default, checks.flag)


def part(check: Callable[[str, Any], Settings]) -> Any:
    """An optional field that has settings of its own, such as an operator."""
    return _setting(None, check)


def numbered_parts() -> Any:
    """A class's only field: a tuple of parts, which its constructor takes one by one."""
    return dataclasses.field(metadata={"traced": True, "numbered": True})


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


class PointTable(WeightTable):
    """Points in objective space, held as weight vectors are."""

    def __repr__(self) -> str:
        return repr([list(row) for row in self])


def point_table() -> Any:
    def check(name: str, given: Any) -> PointTable:
        points = checks.matrix(name, [given] if np.ndim(given) == 1 else given)
        checks.whole(f"the number of {name} points", len(points), 1)
        table = PointTable(map(tuple, points.tolist()))
        table.labels = given.labels if isinstance(given, PointTable) else text_labels(given) or ()
        return table

    return _setting(None, check)


def walk(settings: Settings, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field[Any], Any]]:
    """The path, field and value of each setting, and of those of its parts: "variation.0.rate"."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        named = enumerate(value) if "numbered" in field.metadata else [(field.name, value)]
        for name, setting in named:
            yield f"{prefix}{name}", field, setting
            if isinstance(setting, Settings):
                yield from walk(setting, f"{prefix}{name}.")


def classes(settings: Settings) -> list[type]:
    """The class of the settings, and those of their parts."""
    return [type(settings), *(type(v) for _, _, v in walk(settings) if isinstance(v, Settings))]


def plain(settings: Settings) -> dict[str, Any]:
    """Each setting by its path, as plain data. An array is a digest, and a part its class name."""

    def described(value: Any) -> Any:
        if isinstance(value, WeightTable | np.ndarray | jax.Array):
            return checks.digest(value)
        if isinstance(value, Settings):
            return type(value).__name__
        if callable(value):  # its text holds an address; what it does is in the algorithm's trace
            return name_of(value)
        return value if isinstance(value, bool | int | float | str | None) else repr(value)

    return {path: described(value) for path, _, value in walk(settings)}


def as_inputs(settings: Any, dtype: np.dtype, *, floats: bool) -> Any:
    """A copy whose rates and weights are arrays, and so leaves. With `floats`, every float is."""
    kinds = (WeightTable, float, np.floating) if floats else WeightTable

    def as_array(value: Any, field: dataclasses.Field[Any]) -> Any:
        array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
        traced_rate = isinstance(value, jax.core.Tracer) and field.metadata.get("traced")
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" or traced_rate else array

    arrays = {
        path: as_array(value, field)
        for path, field, value in walk(settings)
        if value is not None and (is_traced(field, value) or isinstance(value, kinds))
    }
    return with_values(settings, arrays)


def is_built_in(settings: Settings) -> bool:
    """Whether no code but ours is involved, so that the settings say all that they do."""
    ours = all(kind.__module__.startswith("jaxsas.") for kind in classes(settings))
    holds_function = any(
        callable(value) and not isinstance(value, Settings) for _, _, value in walk(settings)
    )
    return ours and not holds_function and own_code.is_unpatched()


def is_traced(field: dataclasses.Field[Any], value: Any) -> bool:
    """Whether a value is a leaf of the pytree: a declared rate, or any array."""
    declared = field.metadata.get("traced", False) and not isinstance(value, Settings)
    return declared or isinstance(value, np.ndarray | jax.Array)


def with_values(settings: Any, values: dict[str, Any], *, checked: bool = False) -> Any:
    """A copy with the settings at some paths replaced.

    They are `checked` only on request, since JAX passes placeholders, which no check would allow.
    """
    fields = dataclasses.fields(settings)
    numbered = fields[0].name if fields and "numbered" in fields[0].metadata else None
    present = {path: value for path, _, value in walk(settings) if "." not in path}
    changes = {path: value for path, value in values.items() if "." not in path}
    for name in {path.partition(".")[0] for path in values if "." in path}:
        inner = {p.partition(".")[2]: v for p, v in values.items() if p.startswith(f"{name}.")}
        changes[name] = with_values(changes.get(name, present[name]), inner, checked=checked)
    if numbered:
        changes = {numbered: tuple((present | changes).values())}
    if checked and numbered:
        return type(settings)(*changes[numbered])
    if checked:
        return dataclasses.replace(settings, **changes)
    other = copy.copy(settings)
    vars(other).update(changes)
    vars(other).pop("_leaves", None)
    return other


class _Derived(dict[str, Any]):
    """Attributes that are not fields. They follow from the fields, so they never tell two apart."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Derived)

    def __hash__(self) -> int:  # type: ignore[override]
        return 0


def _register(cls: type) -> None:
    def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = {field: getattr(settings, field.name) for field in dataclasses.fields(cls)}
        derived = _Derived(vars(settings))
        # A placeholder does not show that it was an array, so `unflatten` notes the leaves.
        names = derived.pop("_leaves", None) or tuple(
            f.name for f, v in values.items() if is_traced(f, v) or isinstance(v, Settings)
        )
        for field in values:
            derived.pop(field.name, None)
        static = tuple((f.name, value) for f, value in values.items() if f.name not in names)
        return [getattr(settings, name) for name in names], (names, static, derived)

    def unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
        names, static, derived = structure
        settings: Any = object.__new__(cls)
        vars(settings).update(static, **dict(zip(names, leaves, strict=True)), **derived)
        vars(settings)["_leaves"] = names
        return settings

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
