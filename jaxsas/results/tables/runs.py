"""Starting points and old runs, from a file or a DataFrame, matched to a problem by name."""

import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.problems.columns import LETTERS, Columns
from jaxsas.problems.objective_count import objective_count
from jaxsas.problems.points import check_points
from jaxsas.problems.problem import Problem
from jaxsas.results.tables.cells import Options, cleaned, is_missing, places_of
from jaxsas.results.tables.table import Table
from jaxsas.results.tables.totals import refuse_totals

Places = dict[str, list[int]]  # where a table has "F", "violation" and each kind of constraint
Values = dict[str, NDArray[np.float64]]


class Frame(Protocol):
    """What is needed of a DataFrame."""

    @property
    def columns(self) -> Iterable[Hashable]: ...
    def __getitem__(self, key: Hashable, /) -> Iterable[object]: ...


class RunsTable(NamedTuple):
    """What a table says about a problem.

    Attributes:
        X: The checked points [row, variable].
        header: The names of all columns. It is empty for a file whose columns are taken in order.
        values: Those of "F", "constraints", "equalities" and "violation" that the header names in
            full, each [row, column] with NaN for a missing value. Without "F" there are none.
        may_hold_objectives: Whether the header has an objective's name, or two further columns.
    """

    X: NDArray[np.float64]
    header: list[str]
    values: Values
    may_hold_objectives: bool


def read_runs(given: str | os.PathLike[str] | Frame, problem: Problem) -> RunsTable:
    """Read points, and the values that they were found to have, from a path or a DataFrame.

    A path names a text file or a workbook. Columns are matched by name, and others are ignored.
    A point that the problem does not allow, or a cell in doubt, raises an error that locates it.
    """
    if isinstance(given, str | os.PathLike):
        X, header, values = _from_file(Path(given).expanduser(), problem)
    else:
        X, header, values = _from_frame(given, problem)
    several = sum(map(bool, header)) >= problem.n_var + 2
    named = any(places_of(header, problem.objective_names or ()))
    return RunsTable(X, header, values, several or named)


def _from_file(path: Path, problem: Problem) -> tuple[NDArray, list[str], Values]:
    names, options = problem.variable_labels, _options(problem)

    @functools.cache
    def is_option(cell: str) -> bool:
        return any(reader.matches(cell) for reader in options.values())

    table = Table(path, names, "x", is_option)
    places = _result_places(table.header, problem)
    results = list(itertools.chain(*places.values()))
    table.check_lengths(results)

    # All numbers are read at once, since they share one decimal mark.
    numeric = [at for column, at in enumerate(table.places) if column not in options] + results
    columns = dict(zip(numeric, table.numbers(numeric).T, strict=True))
    for column, reader in options.items():
        at = table.places[column]
        columns[at] = np.empty(len(table.rows))
        for row in range(len(table.rows)):
            try:
                columns[at][row] = reader.position(table.cell(row, at))
            except ValueError as error:
                raise table.error(row, f"{names[column]} {error}") from None
    X = np.column_stack([columns[at] for at in table.places])
    values = {role: np.column_stack([columns[at] for at in places[role]]) for role in places}

    table.refuse_totals(_points_and_objectives(X, values), list(columns))
    for row, column in np.argwhere(~np.isfinite(X)).tolist():
        if not (problem.variables and is_missing(table.cell(row, table.places[column]))):
            raise table.bad_number(row, table.places[column])
    _refuse_text(values, places, table.cell, table.bad_number)
    if values:
        values["F"][np.isinf(values["F"])] = np.nan
    try:
        return check_points("initial", X, problem), table.header, values
    except checks.EntryError as error:
        row, column = error.index
        cell = table.cell(row, table.places[column])
        gap = f"must have a value, got {cell!r}" if cell else "is empty"
        cause = gap if np.isnan(X[row, column]) else error.cause
        raise table.error(row, f"{names[column]} {cause}") from None


def _from_frame(frame: Frame, problem: Problem) -> tuple[NDArray, list[str], Values]:
    frame = frame.dropna(how="all") if hasattr(frame, "dropna") else frame
    keys = list(frame.columns)
    header = [cleaned(str(key)) for key in keys]
    column = functools.cache(lambda at: list(frame[keys[at]]))

    def bad_number(row: int, at: int) -> ValueError:
        return ValueError(
            f"initial[{keys[at]!r}] must hold numbers, or nothing where an evaluation failed, got "
            f"{column(at)[row]!r} in row {row}, counting from 0"
        )

    def error(row: int, cause: str) -> ValueError:
        return ValueError(f"initial, row {row} counting from 0: {cause}")

    places = _result_places(header, problem)
    values = {
        role: np.column_stack([_frame_numbers(keys[at], column(at)) for at in places[role]])
        for role in places
    }
    _refuse_text(values, places, lambda row, at: cleaned(str(column(at)[row])), bad_number)

    found = places_of(header, problem.variable_labels)
    if not all(len(matches) == 1 for matches in found):  # in order, or with arrays in its cells
        return check_points("initial", frame, problem), header, values
    points = {name: column(at) for name, [at] in zip(problem.variable_labels, found, strict=True)}
    X = check_points("initial", _with_gaps(points, problem), problem)

    read = {*itertools.chain(*found, *places.values())}
    others = [column(at) for at, key in enumerate(keys) if at not in read and keys.count(key) == 1]
    rows = zip(getattr(frame, "index", range(len(X))), *others, strict=True)
    labels = [[cell for cell in row if isinstance(cell, str)] for row in rows]
    refuse_totals(labels, _points_and_objectives(X, values), error)
    return X, header, values


def _frame_numbers(key: Hashable, cells: Sequence[object]) -> NDArray[np.float64]:
    def number(cell: object) -> float:
        if isinstance(cell, bool | np.bool_):
            raise TypeError(f"initial[{key!r}] must hold numbers, got True or False")
        try:
            return float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return math.nan

    return np.array([*map(number, cells)], float)


def _with_gaps(points: dict[str, list[object]], problem: Problem) -> dict[str, list[object]]:
    """The columns with None for text such as n/a, where a variable may be inactive."""
    options = _options(problem)
    for condition in problem.variables.conditions if problem.variables else ():
        for column in range(condition.start, condition.stop):
            reader, cells = options.get(column), points[problem.variable_labels[column]]
            for row, cell in enumerate(cells):
                is_gap = isinstance(cell, str) and is_missing(cleaned(cell))
                if is_gap and not (reader and reader.matches(str(cell))):
                    cells[row] = None
    return points


def _options(problem: Problem) -> dict[int, Options]:
    declared = problem.variables.options() if problem.variables else {}
    return {column: Options(options) for column, options in declared.items()}


def _points_and_objectives(X: NDArray[np.float64], values: Values) -> NDArray[np.float64]:
    return np.hstack([X, values["F"]]) if values else X


def _refuse_text(
    values: Values,
    places: Places,
    cell: Callable[[int, int], str],
    error: Callable[[int, int], ValueError],
) -> None:
    """Refuse the cells that are neither numbers nor missing, except for words in a failed row.

    "crashed" as an objective fails its row. "12 kg" is a damaged number, and "ok" as a constraint
    of a row that has its objectives would count as violated.
    """
    for role, numbers in values.items():
        failed = ~np.isfinite(values["F"]).all(axis=1)
        for row, column in np.argwhere(np.isnan(numbers)).tolist():
            text = cell(row, places[role][column])
            if not is_missing(text) and (not failed[row] or re.search(r"\d", text)):
                raise error(row, places[role][column])


def _result_places(header: list[str], problem: Problem) -> Places:
    """The values that a header names in full. Without all the objectives, there are none."""
    free = list(header)

    def leading(names: Iterable[str]) -> list[int]:
        """Where the names are, up to the first that the header lacks."""
        found = []
        for name in names:
            [places] = places_of(free, [name])
            if len(places) > 1:
                raise ValueError(f"initial must have one column {name!r}, got {len(places)}")
            if not places:
                break
            found += places
        return found

    def named(names: Sequence[str] | None) -> list[int]:
        found = leading(names or ())
        return found if len(found) == len(names or ()) else []

    def claimed(places: list[int]) -> list[int]:
        """Case is ignored, so a variable H1 would otherwise serve as the equality h1 too."""
        for at in places:
            free[at] = ""
        return places

    variables, declared = problem.variable_labels, problem.constraint_names
    claimed([places[0] for places in places_of(header, variables) if len(places) == 1])
    F = named(problem.objective_names)
    if not F and not leading(["f0"]):  # another numbering
        F = leading(f"f{i}" for i in itertools.count(1))
    if len(claimed(F)) != (objective_count(problem) or max(len(F), 2)):
        return {}
    names = Columns(variables, problem.objective_names or (), declared)
    G = claimed(named(declared))
    found = {role: leading(names.numbered(role, i) for i in itertools.count()) for role in LETTERS}
    if declared and (G or len(found["constraints"]) != len(declared)):
        found["constraints"] = G
    found["violation"] = named([names.violation])
    return {"F": F} | {name: at for name, at in found.items() if at}
