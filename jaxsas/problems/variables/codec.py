"""Between a design, which is a dict of values by name, and its row of numbers in X."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas.core import checks, labels
from jaxsas.core.shapes import ArrayT
from jaxsas.core.space import CHOICES, NUMBERS, Block, Kinds, active
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.conditions import conditions_of, requirements
from jaxsas.problems.variables.kinds import Binary, Integer, Permutation, Real, Simplex, Variable

KINDS = {kind.__name__: kind for kind in (Real, Integer, Choice, Binary, Permutation, Simplex)}
MAX_DEPTH = 32

Design = dict[str, Any]  # values by name, in dicts nested as the declaration is
Description = dict[str, Any]  # one variable's declaration, as JSON holds it


class Leaf(NamedTuple):
    """One declared variable, and where it is in a design and in a row."""

    path: tuple[str, ...]
    kind: Variable
    columns: slice

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def column_names(self) -> list[str]:
        return [self.name + "".join(f"[{i}]" for i in at) for at in np.ndindex(self.kind.shape)]

    def part(self, X: ArrayT) -> ArrayT:
        """Its columns of [..., column], as [..., *shape]."""
        return X[..., self.columns].reshape((*X.shape[:-1], *self.kind.shape))


class Variables:
    """A problem's named variables. Their columns are in the order of the declaration.

    A row holds the values themselves, except that a choice is its option's position.
    """

    def __init__(self, declared: Mapping[str, object]) -> None:
        self.leaves: list[Leaf] = []
        start = 0
        for path, kind in _flattened(declared, ()):
            stop = start + math.prod(kind.shape)
            self.leaves.append(Leaf(path, kind, slice(start, stop)))
            start = checks.whole("the size of all variables", stop, 1, checks.MAX_VARIABLES)
        self.names = tuple(name for leaf in self.leaves for name in leaf.column_names)
        if len(set(self.names)) < len(self.names):
            twice = next(a for a, b in itertools.pairwise(sorted(self.names)) if a == b)
            raise ValueError(f"variable {twice!r} is declared twice; rename one of them")
        by_name = {leaf.name: leaf for leaf in self.leaves}
        self._requirements = {leaf.name: requirements(leaf, by_name) for leaf in self.leaves}
        self.conditions = conditions_of(self.leaves, self._requirements)
        self.rest = np.concatenate([leaf.kind.rest for leaf in self.leaves])

    def active(self, X: NDArray) -> NDArray:
        """Which entries of rows [..., column] belong to active variables."""
        return active(self.conditions, X, np)

    def per_column(self, attribute: str) -> NDArray:
        """An attribute of the kinds, such as "low" or "whole", for each column of X."""
        values = [getattr(leaf.kind, attribute) or False for leaf in self.leaves]
        return np.repeat(values, [leaf.columns.stop - leaf.columns.start for leaf in self.leaves])

    def kinds(self, dtype: DTypeLike) -> Kinds | None:
        """The kinds of the columns, as a `Space` holds them. None if all are plain real numbers."""
        blocks: list[Block] = []
        for _, kind, columns in self.leaves:
            joins = blocks and blocks[-1].kind == kind.block and kind.block in (NUMBERS, CHOICES)
            start = blocks.pop().start if joins else columns.start
            blocks.append(Block(kind.block, start, columns.stop))
        log, step = self.per_column("log"), self.per_column("step").astype(dtype)
        rows: list[Any] = [row[None] if row.any() else None for row in (log, step)]
        plain = all(isinstance(leaf.kind, Real) for leaf in self.leaves)
        if plain and not (log.any() or step.any()):
            return None
        bits = [np.full(len(kind.rest), isinstance(kind, Binary)) for _, kind, _ in self.leaves]
        rest: Any = self.rest.astype(dtype)[None] if self.conditions else None
        rows += [_if_several(np.concatenate(bits)), self.conditions, rest]
        return Kinds(tuple(blocks), *rows)

    def options(self) -> dict[int, tuple[object, ...]]:
        """By column, what a table may hold for each position of a choice or a bit."""
        return {
            column: kind.stored if isinstance(kind, Choice) else (False, True)
            for _, kind, columns in self.leaves
            if isinstance(kind, Choice | Binary)
            for column in range(columns.start, columns.stop)
        }

    def check_dtype(self, dtype: DTypeLike) -> None:
        for leaf in self.leaves:
            leaf.kind.check_dtype(f"variable {leaf.name!r}", np.dtype(dtype))

    def exact(self, X: NDArray) -> NDArray:
        """A run's rows in float64, with steps and bounds as declared, and inactive ones at rest."""
        X = np.concatenate([leaf.kind.exact(X[..., leaf.columns]) for leaf in self.leaves], -1)
        return self._at_rest(X)

    def decode(self, X: ArrayT) -> Design:
        """The design of a traced row, or of one from `exact`. Each value keeps X's leading axes."""
        design: Design = {}
        for leaf in self.leaves:
            value = leaf.kind.value(leaf.part(X))
            if isinstance(X, np.ndarray) and isinstance(leaf.kind, Choice) and X.ndim == 1:
                value = leaf.kind.options[int(X[leaf.columns.start])]
            elif isinstance(X, np.ndarray):
                value = value.copy() if value.ndim else value.item()
            put(design, leaf.path, value)
        return design

    def designs(self, X: NDArray) -> list[Design]:
        """The design of each of a run's rows [point, column]."""
        return [self.decode(x) for x in self.exact(X)]

    def table(self, X: NDArray) -> list[NDArray]:
        """A run's rows [point, column] as a table shows them, one column for each of `names`."""
        X = self.exact(X)
        cells = [column for leaf in self.leaves for column in leaf.kind.cells(X[:, leaf.columns]).T]
        return list(map(_empty_unless, self.active(X).T, cells))

    def encode(self, argument: str, given: labels.Labelled) -> NDArray:
        """Rows [..., column] from a design, a table, rows of numbers, or a list of those."""
        if labels.labels_of(given) is not None:
            read = [_read(argument, given, leaf) for leaf in self.leaves]
            leading = next(part.shape[:-1] for part in read if part is not None)
            parts = [
                np.full((*leading, len(leaf.kind.rest)), np.nan) if part is None else part
                for leaf, part in zip(self.leaves, read, strict=True)
            ]
            for leaf, part in zip(self.leaves, parts, strict=True):
                if part.shape[:-1] != parts[0].shape[:-1]:
                    raise ValueError(
                        f"{argument} must have as many values of {leaf.name!r} as of "
                        f"{self.leaves[0].name!r}, got {part.shape[:-1]} and {parts[0].shape[:-1]}"
                    )
            return self._completed(argument, np.concatenate(parts, axis=-1))
        if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
            given = [self.encode(f"{argument}[{i}]", item) for i, item in enumerate(given)]
        X = checks.array(f"{argument}, unless it holds dicts of values by name,", given)
        return self._at_rest(X) if X.shape[-1:] == self.rest.shape else X

    def encode_traced(self, argument: str, design: object, like: Array) -> Array:
        """The rows of a traced design, shaped as `like`. They are not yet clipped or rounded."""
        parts = []
        for leaf in self.leaves:
            value = _nested(design, leaf.path)
            if value is _ABSENT:
                raise ValueError(f"{argument} must be a dict with a value for {leaf.name!r}")
            value = jnp.asarray(leaf.kind.traced_numbers(value), like.dtype)
            if value.shape != (shape := (*like.shape[:-1], *leaf.kind.shape)):
                raise ValueError(
                    f"{argument}: {leaf.name!r} must have shape {shape}, got {value.shape}"
                )
            parts.append(value.reshape(*like.shape[:-1], -1))
        return jnp.concatenate(parts, axis=-1)

    def check(self, argument: str, X: NDArray) -> None:
        """Refuse rows [..., column] that are no valid points, by row and name."""
        for leaf in self.leaves:
            part = X[..., leaf.columns]
            for wrong, requirement in leaf.kind.faults(part):
                if wrong.any():
                    *row, column = (int(i) for i in np.argwhere(wrong)[0])
                    cause = f"{requirement}, got {part[(*row, column)]:.12g}"
                    column += leaf.columns.start
                    raise _entry_error(argument, (*row, column), self.names[column], cause)

    def describe(self) -> list[Description]:
        """The declarations as plain data. Options that JSON cannot hold become their positions."""

        def settings(kind: Variable) -> Description:
            if isinstance(kind, Choice):
                ordered = {"ordered": True} if kind.ordered else {}
                return {"options": _retyped(kind.stored, list), **ordered}
            names = [field.name for field in dataclasses.fields(kind) if field.name != "when"]
            return {name: _retyped(getattr(kind, name), list) for name in names}

        def when(leaf: Leaf) -> Description:
            allowed = {
                key: [other.kind.stored[i] if isinstance(other.kind, Choice) else i for i in values]
                for key, (other, values) in self._requirements[leaf.name].items()
            }
            return {"when": _retyped(allowed, list)} if allowed else {}

        return [
            {"path": list(leaf.path), "kind": type(leaf.kind).__name__}
            | settings(leaf.kind)
            | when(leaf)
            for leaf in self.leaves
        ]

    @classmethod
    def from_description(cls, entries: list[Description]) -> "Variables":
        declared: Design = {}
        for entry in entries:
            settings = {name: _retyped(value, tuple) for name, value in entry.items()}
            path, kind = settings.pop("path"), KINDS[settings.pop("kind")]
            if "when" in settings:  # a tuple of options might be taken for one option
                settings["when"] = {key: list(values) for key, values in settings["when"].items()}
            put(declared, path, kind(**settings))
        return cls(declared)

    def _at_rest(self, X: NDArray) -> NDArray:
        return np.where(self.active(X), X, self.rest) if self.conditions else X

    def _completed(self, argument: str, X: NDArray) -> NDArray:
        """The rows with inactive variables at rest. Only those may have been left empty."""
        X = self._at_rest(X)
        for leaf in self.leaves:
            if leaf.kind.when and (empty := np.isnan(X[..., leaf.columns])).any():
                *row, column = (int(i) for i in np.argwhere(empty)[0])
                column += leaf.columns.start
                cause = f"must have a value when {leaf.kind.when}"
                raise _entry_error(argument, (*row, column), self.names[column], cause)
        return X

    def __repr__(self) -> str:
        return f"Variables({', '.join(f'{leaf.name}={leaf.kind}' for leaf in self.leaves)})"


def put(design: Design, path: tuple[str, ...], value: object) -> None:
    for key in path[:-1]:
        design = design.setdefault(key, {})
    design[path[-1]] = value


def integer_kinds(lower: NDArray, upper: NDArray, integer: NDArray) -> Kinds | None:
    """The kinds of the columns of a problem with `integer=`. Two values make a bit."""
    if not integer.any():
        return None
    bits = integer & (upper - lower == 1)
    ends = [0, *(np.flatnonzero(np.diff(bits)) + 1).tolist(), len(bits)]
    spans = itertools.pairwise(ends)
    blocks = tuple(Block(CHOICES if bits[a] else NUMBERS, a, b) for a, b in spans)
    return Kinds(blocks, bits=_if_several(bits))


def _if_several(bits: NDArray) -> Any:
    return bits[None] if bits.sum() > 1 else None


def _empty_unless(shown: NDArray, cells: NDArray) -> NDArray:
    """None is an empty cell in a CSV file, and a missing value in pandas."""
    return cells if shown.all() else np.where(shown, cells.astype(object), np.array(None))


def _flattened(declared: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Variable]]:
    name = f"variable {'.'.join(path)!r}" if path else "variables"
    if path and type(declared) in KINDS.values():
        yield path, declared.checked(name)
        return
    if not isinstance(declared, Mapping):
        kinds = ", ".join(KINDS)
        what = f"one of {kinds}, or a dict of them" if path else f"a dict of {kinds} by name"
        raise TypeError(f"{name} must be {what}, got {declared!r}")
    if not declared or len(path) > MAX_DEPTH:
        raise ValueError(f"{name} must hold at least one variable, at most {MAX_DEPTH} dicts deep")
    for key, inner in declared.items():
        if not isinstance(key, str) or not key:
            raise TypeError(f"the names in {name} must be non-empty strings, got {key!r}")
        yield from _flattened(inner, (*path, key))


_ABSENT = object()


def _nested(design: object, path: tuple[str, ...]) -> Any:
    """The value at this path of nested dicts, or `_ABSENT`."""
    for key in path:
        if not isinstance(design, Mapping) or key not in design:
            return _ABSENT
        design = design[key]
    return design


def _read(argument: str, given: labels.Labelled, leaf: Leaf) -> NDArray | None:
    """A leaf's columns [..., column], from its value in a design or its columns in a table.

    A conditional variable gives NaN for an empty cell, and None if it is left out.
    """
    kind, name = leaf.kind, f"{argument}: {leaf.name!r}"
    value = _nested(given, leaf.path)
    if value is _ABSENT and leaf.name in (present := labels.labels_of(given) or []):
        value = _columns(argument, given, [leaf.name], present)[0]
        value = list(value) if hasattr(value, "iloc") else value  # it may be a column of arrays
    elif value is _ABSENT and not (kind.when and set(present).isdisjoint(leaf.column_names)):
        cells = _columns(argument, given, leaf.column_names, present)
        return np.stack([_numbers(name, kind, column) for column in cells], axis=-1)
    if value is _ABSENT or (kind.when and kind.shape and _is_empty(value)):
        return None
    found = _numbers(name, kind, value)
    if isinstance(kind, Choice) and (found < 0).any():
        at = tuple(int(i) for i in np.argwhere(found < 0)[0])
        wrong = functools.reduce(lambda values, i: list(values)[i], at, value)
        cause = f"must be one of {kind.listing()}, got {wrong!r}"
        raise _entry_error(argument, (*at, leaf.columns.start), leaf.name, cause)
    leading = found.shape[: found.ndim - len(kind.shape)]
    if (*leading, *kind.shape) != found.shape:
        raise ValueError(f"{name} must have shape {kind.shape}, got {found.shape}")
    return found.reshape(*leading, math.prod(kind.shape))


def _numbers(name: str, kind: Variable, value: Any) -> NDArray:
    """`kind.numbers`, with NaN where the cell of a conditional variable is empty."""
    if not kind.when or (isinstance(kind, Choice) and kind.position(value) >= 0):
        return kind.numbers(name, value)
    if _is_empty(value):
        return np.array(np.nan)
    if isinstance(value, list) or getattr(value, "ndim", 0) > 0:
        return checks.array(name, [_numbers(name, kind, item) for item in value])
    return kind.numbers(name, value)


def _is_empty(cell: object) -> bool:
    """Whether it is None, NaN, pandas's NA or empty text."""
    return not isinstance(cell, list) and str(cell) in ("None", "nan", "<NA>", "")


def _columns(
    argument: str, table: labels.Labelled, names: list[str], present: list[Hashable]
) -> list[Any]:
    counts = collections.Counter(present)
    for name in names:
        if counts[name] != 1:
            raise ValueError(
                f"{argument} must have one value for variable {name!r}, got {counts[name]} "
                f"among {present[:20]}"
            )
    return [table[name] for name in names]


def _entry_error(argument: str, at: tuple[int, ...], name: str, cause: str) -> checks.EntryError:
    error = checks.EntryError(f"{argument}{list(at[:-1]) or ''}: {name!r} {cause}")
    error.index, error.cause = at, cause
    return error


def _retyped(value: Any, sequence: type) -> Any:
    """Nested lists and tuples as `sequence`. JSON has lists where declarations have tuples."""
    if isinstance(value, dict):
        return {key: _retyped(item, sequence) for key, item in value.items()}
    is_sequence = isinstance(value, list | tuple)
    return sequence(_retyped(item, sequence) for item in value) if is_sequence else value
