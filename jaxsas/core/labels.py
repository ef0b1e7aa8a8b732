"""Matching labelled input, such as a DataFrame or a Series, to names. pandas is never imported."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Names = Sequence[str] | None
Labelled: TypeAlias = Any  # a DataFrame, a Series or a mapping; other input has no labels


def labels_of(given: Labelled) -> list[Hashable] | None:
    """The columns of a table, the index of a series, or the keys of a mapping."""
    if isinstance(given, Mapping):
        return list(given)
    if hasattr(given, "columns"):
        return list(given.columns)
    return list(given.index) if hasattr(given, "iloc") else None


def text_labels(given: object) -> tuple[str, ...] | None:
    """The labels, if they could serve as names."""
    labels = labels_of(given) or []
    texts = tuple(label for label in labels if isinstance(label, str))
    return texts if texts and len(texts) == len(labels) else None


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """The names that variables and objectives get by default."""
    return tuple(f"{letter}{i + 1}" for i in range(count))


def has_all(given: object, names: Names) -> bool:
    """Whether every name is among the labels, ignoring case and surrounding spaces."""
    return bool(names) and {_key(n) for n in names or ()} <= set(map(_key, labels_of(given) or ()))


def by_name(argument: str, given: Labelled, names: Names, default: Names = None) -> Labelled:
    """`given` with its columns in the order of `names`, and any others left out.

    Input with no labels, or with none of the names, is left to be read by position. The `default`
    names count only where all are present, since x0, x1, ... is a common other numbering.
    """
    labels = labels_of(given)
    names = default if not has_all(given, names) and has_all(given, default) else names
    if labels is None or not names:
        return given
    exact = all(name in labels for name in names)
    found, wanted = ([n if exact else _key(n) for n in group] for group in (labels, names))
    if all(found.count(name) == 1 for name in wanted):
        chosen = [labels[found.index(name)] for name in wanted]
        if hasattr(given, "columns"):
            return given[chosen]
        values = [given[label] for label in chosen]
        return np.stack(values, axis=-1) if np.ndim(values[0]) else values  # columns, or one row
    if any(label in wanted and wanted.index(label) != i for i, label in enumerate(found)):
        raise ValueError(
            f"{argument} must have each of the labels {list(names)} once, or none of them, "
            f"got {labels}"
        )
    return given


def objectives_by_name(
    argument: str, given: Labelled, names: Names, count: int | None = None
) -> Labelled:
    """`by_name`, where the default names are f1, f2 and as many more as there are."""
    if labels_of(given) is None:
        return given
    count = count or len(names or ())
    if not count:
        count = next(n for n in itertools.count() if not has_all(given, numbered("f", n + 1)))
        count = 0 if count < 2 or has_all(given, ["f0"]) else count
    return by_name(argument, given, names, numbered("f", count))


def rows_are_shuffled(given: Labelled) -> bool:
    """Whether a table's index holds its row numbers in another order."""
    index = list(given.index) if hasattr(given, "iloc") else []
    return index != list(range(len(index))) and set(index) == set(range(len(index)))


def _key(label: Hashable) -> Hashable:
    return label.strip().casefold() if isinstance(label, str) else label
