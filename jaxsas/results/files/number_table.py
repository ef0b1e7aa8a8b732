"""Reading a table of numbers as people and spreadsheets save it.

What a file marks or makes certain is followed. Anything that could be read in two ways is
refused, with the file, the line and the cause.
"""

import collections
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.results.files.number_cells import (
    MAYBE_GROUPED,
    decimal_mark,
    group_mark,
    is_number,
    marks_failure,
    value,
)
from jaxsas.results.files.option_cells import OptionCells
from jaxsas.results.files.summary_rows import find_summary
from jaxsas.results.files.table_text import LineError, Row, cleaned, is_header, read_rows

# The start of a number, perhaps with a currency or a bracket; or a spreadsheet's missing value.
_MEANT_AS_NUMBER = re.compile(
    r"[(\[$\u20ac\u00a3=]*[+-]?[.,]?\d|[+-]?(nan|inf|infinity|n/?a|null|none|#.*[!?a0]|-+|\?)$",
    re.IGNORECASE,
)


class NumberTable(NamedTuple):
    values: NDArray[np.float64]
    lines: list[int]  # of each row in the file
    header: list[str]  # empty unless it has all the names
    further: dict[int, NDArray[np.float64]]  # by place in the header


def read_table(
    path: Path,
    columns: int | None = None,
    names: Sequence[str] = (),
    options: Mapping[int, Sequence[object]] | None = None,
    further: Callable[[list[str]], list[int]] = lambda header: [],
    gaps: bool = False,
) -> NumberTable:
    """Read a CSV or whitespace-separated file of `columns` numbers per row.

    If a header has all of `names`, those columns are taken in that order, whatever else is there.
    A column that has `options` holds one of them in each cell, and is read as its position.
    `further` picks more columns from that header. They are NaN where a cell marks a failure.
    With `gaps`, the caller judges an empty cell among the others, which is NaN too.
    """
    readers = {column: OptionCells(own) for column, own in (options or {}).items()}

    @functools.cache
    def is_option(cell: str) -> bool:
        return bool(cell) and any(reader.matches(cell) for reader in readers.values())

    if path.stat().st_size > checks.MAX_TABLE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {checks.MAX_TABLE_BYTES >> 20} MiB")
    try:
        rows, delimiter = read_rows(path.read_bytes(), names, is_option if readers else None)
        heading, data = _split_off_heading(rows, columns, names, is_option)
        if len(readers) == columns and heading and not is_header(heading[-1].cells, names):
            # No number marks these rows as data, so a misspelt one could pass for a heading.
            _with_positions(heading[-1], readers, names)
        header, rows, more = _naming_header(heading, data, names), data, []
        if header:
            more = further(header.cells)
            places = [at for [at] in places_of(header.cells, names)]
            rows = [_picked(row, header, places + more) for row in data]
            if more and delimiter is None:
                _refuse_gaps(data, header)
        gaps = gaps and delimiter is not None
        rows = [_with_positions(row, readers, names, len(more), gaps) for row in rows]
        width = columns or len(rows[0].cells) - len(more)
        values, others = np.hsplit(_numbers(rows, width, len(more), gaps, delimiter), [width])
        _refuse_summary(data, values, is_option)
        lines, cells = [row.line for row in rows], header.cells if header else []
        return NumberTable(values, lines, cells, dict(zip(more, others.T, strict=True)))
    except ValueError as error:
        raise ValueError(f"{path}{',' * isinstance(error, LineError)} {error}") from None


def _split_off_heading(
    rows: list[Row], columns: int | None, names: Sequence[str], is_option: Callable[[str], bool]
) -> tuple[list[Row], list[Row]]:
    """Titles and headers, and the data. A damaged first row must not pass for a header."""
    width = columns or (len(rows[-1].cells) if rows else 0)
    wanted = {cleaned(name).casefold() for name in names}

    def is_value(cell: str) -> bool:
        return is_number(cell) or (is_option(cell) and cell.casefold() not in wanted)

    def is_data(row: Row) -> bool:
        numbers = list(filter(is_number, row.cells))
        if len(numbers) == len(row.cells):
            return True
        if is_header(row.cells, names) and wanted.issuperset(numbers):  # names may look numeric
            return False
        values = sum(is_value(cell) or bool(_MEANT_AS_NUMBER.match(cell)) for cell in row.cells)
        return (values > 0 and len(row.cells) == width) or values > max(1, len(row.cells) / 2)

    first = next((i for i, row in enumerate(rows) if is_data(row)), None)
    for i, row in enumerate(rows[: len(rows) - 1 if first is None else first]):
        if is_header(row.cells, names):
            # Columns of text are allowed here, so any later row with a number in it is data.
            below = (k for k in range(i + 1, len(rows)) if any(map(is_value, rows[k].cells)))
            first = next(below, first)
    if first is None:
        raise ValueError("holds no rows of numbers")
    return rows[:first], rows[first:]


def _naming_header(heading: list[Row], rows: list[Row], names: Sequence[str]) -> Row | None:
    """The header that has each of `names` once. Without one, the rows are read by position."""
    for header in reversed(heading):
        found = places_of(header.cells, names)
        if names and all(len(own) == 1 for own in found):
            _refuse_further_name(header, names)
            return header
        if moved := [names[i] for i, own in enumerate(found) if own and own[0] != i]:
            cause = f"the header moves {moved[0]!r} but does not name each of {', '.join(names)}"
            raise LineError(header.line, f"{cause} once")
    if not heading and _may_number_the_columns(rows):
        raise LineError(
            rows[0].line,
            "could be column numbers or a row of data; delete it, "
            "or write its values as 0.0, 1.0, ...",
        )
    return None


def places_of(header: list[str], names: Sequence[str]) -> list[list[int]]:
    """Where each name is in the header. Case counts only where it tells two columns apart."""
    places = collections.defaultdict(list)
    for at, cell in enumerate(header):
        places[cell.casefold()].append(at)
    alike = ((name, places[name.casefold()]) for name in map(cleaned, names))
    return [[at for at in own if header[at] == name] or own for name, own in alike]


def _refuse_further_name(header: Row, names: Sequence[str]) -> None:
    """A header with x1 to x3 belongs to another problem than one that ends at x2."""
    if last := re.fullmatch(rf"([fx]){len(names)}", names[-1].casefold()):
        further = f"{last[1]}{len(names) + 1}"
        if is_header(header.cells, [further]):
            cause = f"the header has {further}, but the problem ends at {names[-1]}"
            raise LineError(header.line, cause)


def _picked(row: Row, header: Row, places: list[int]) -> Row:
    if len(row.cells) < len(header.cells):  # a margin is no margin if the header names it
        margin = max(row.columns[0] - header.columns[0], 0)
        row = Row(row.line, [""] * margin + row.cells, [row.columns[0] - margin])
    missing = len(header.cells) - len(row.cells)
    if missing < 0:
        cause = f"has {len(row.cells)} values, but the header has {len(header.cells)} names"
        raise LineError(row.line, cause)
    cells = row.cells + [""] * missing
    return Row(row.line, [cells[at] for at in places], [row.columns[0] + at for at in places])


def _refuse_gaps(rows: list[Row], header: Row) -> None:
    """Between spaces an empty cell leaves no trace, and the cells after it move to the left."""
    for row in rows:
        if len(row.cells) < len(header.cells):
            cause = f"has {len(row.cells)} values, but the header has {len(header.cells)} names"
            raise LineError(row.line, f"{cause}; write nan for each that is missing")


def _may_number_the_columns(rows: list[Row]) -> bool:
    """pandas writes 0,1,... above an array. Among weights, which sum to one, 0,1 is an axis."""
    first, rest = rows[0].cells, [row.cells for row in rows[1:50]]
    if len(first) < 2 or first != [str(i) for i in range(len(first))] or not rest:
        return False
    numeric = [cells for cells in rest if all(map(is_number, cells))]
    on_simplex = all(abs(sum(map(value, cells)) - 1) < 1e-3 for cells in numeric)
    is_axis = (
        len(first) == 2 and on_simplex and [0, 1] not in [list(map(value, c)) for c in numeric]
    )
    return not is_axis and any(re.search("[.,]", cell) for cell in rest[0])


def _with_positions(
    row: Row,
    readers: dict[int, OptionCells],
    names: Sequence[str],
    further: int = 0,
    gaps: bool = False,
) -> Row:
    cells = list(row.cells)
    for column, reader in readers.items() if len(cells) == len(names) + further else ():
        if gaps and not (cells[column] or reader.matches("")):
            continue
        try:
            cells[column] = str(reader.position(cells[column]))
        except ValueError as error:
            raise LineError(row.line, f"{names[column]} {error}") from None
    return row._replace(cells=cells)


def _numbers(
    rows: list[Row], required: int, further: int, gaps: bool, delimiter: str | None
) -> NDArray:
    """The cells as numbers. Those after the `required` ones may mark a failure."""
    width = required + further
    # Beside 1,200.5 the comma of 1,200 is no longer in doubt.
    for group in {group_mark(cell) for row in rows for cell in row.cells} & {".", ","}:
        for row in rows:
            row.cells[:] = [
                c.replace(group, "") if MAYBE_GROUPED.fullmatch(c) else c for c in row.cells
            ]
    for row in rows:
        if len(row.cells) != width:
            too_many_commas = delimiter == "," and len(row.cells) > width
            hint = " (with decimal commas, separate values by semicolons)" * too_many_commas
            hint += "; to pick some columns, name them in a header" * (len(row.cells) > width)
            raise LineError(row.line, f"expected {width} values, got {len(row.cells)}{hint}")
        row.cells[required:] = ["" if marks_failure(c) else c for c in row.cells[required:]]
        for at, (column, cell) in enumerate(zip(row.columns, row.cells, strict=True)):
            if not cell and (gaps or at >= required):
                continue
            if not is_number(cell) or not np.isfinite(value(cell)):
                cause = f"column {column} must be a plain finite number, got {cell[:40]!r}"
                raise LineError(row.line, cause)
    _refuse_doubtful_marks(rows, delimiter)
    return np.array([[value(cell or "nan") for cell in row.cells] for row in rows])


def _refuse_doubtful_marks(rows: list[Row], delimiter: str | None) -> None:
    by_mark = collections.defaultdict(list)
    for row in rows:
        for cell in row.cells:
            by_mark[decimal_mark(cell)].append((row.line, cell))
    points, commas = by_mark["."], by_mark[","]
    if points and commas:
        line, cell = max(points[0], commas[0])
        raise LineError(line, f"{cell!r} mixes decimal points and commas in one file; use one")
    # A point groups thousands only where a comma would be the decimal mark.
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(MAYBE_GROUPED.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise LineError(
            line,
            f"{cell!r} could hold a decimal mark or a thousands separator; "
            "add a digit or drop the separator",
        )


def _refuse_summary(rows: list[Row], values: NDArray, is_option: Callable[[str], bool]) -> None:
    """Where columns are picked by name, the label that marks a row of totals is not read."""
    labels = [
        [cell for cell in row.cells if cell and not (is_number(cell) or is_option(cell))]
        for row in rows
    ]
    if (at := find_summary(labels, values)) is not None:
        label = f" ({labels[at][0][:40]!r})" if labels[at] else ""
        raise LineError(
            rows[at].line,
            f"this row{label} sums up the others and is not a point; delete it, "
            "or label it like the rows above if it is one",
        )
