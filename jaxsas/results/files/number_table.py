"""Reading a table of numbers as people and spreadsheets save it.

What a file marks or makes certain is followed. Anything that could be read in two ways is
refused, with the file, the line and the cause.
"""

import codecs
import csv
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.results.files.number_cells import (
    MAYBE_GROUPED,
    decimal_mark,
    group_mark,
    is_number,
    value,
)
from jaxsas.results.files.option_cells import OptionCells, cleaned
from jaxsas.results.files.summary_rows import find_summary

HEADER_LINES = 50  # how far down a header is looked for, to learn its separator
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCE = re.compile(r"\s*(`{3,}|~{3,})[^`]*")
_RULE = re.compile(r"[\s|:]*-[-\s|:]*")
_NOT_A_VALUE = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|#.*[!?a0]|-+|\?)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!\w.*[!?]|N/A)|%|//)\s*")
_LOOKALIKES = str.maketrans(
    {
        "\u2212": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\ufeff": "",
        "\u200b": "",
        "\x1a": "",
    }
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class NumberTable(NamedTuple):
    values: NDArray[np.float64]
    lines: list[int]  # of each row in the file


class _LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_table(
    path: Path,
    columns: int | None = None,
    names: Sequence[str] = (),
    options: Mapping[int, Sequence[Any]] | None = None,
) -> NumberTable:
    """Read a CSV or whitespace-separated file of `columns` numbers per row.

    If a header has all of `names`, those columns are taken in that order, whatever else is there.
    A column that has `options` holds one of them in each cell, and is read as its position.
    """
    readers = {column: OptionCells(own) for column, own in (options or {}).items()}

    @functools.cache
    def is_option(cell: str) -> bool:
        return bool(cell) and any(reader.matches(cell) for reader in readers.values())

    if path.stat().st_size > checks.MAX_TABLE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {checks.MAX_TABLE_BYTES >> 20} MiB")
    try:
        lines = re.split(r"\r\n|\r|\n", _decode(path.read_bytes()).translate(_LOOKALIKES))
        lines = _without_markdown(lines)
        delimiter = (_header_delimiter(lines, names) if readers else None) or _delimiter(lines)
        cells = _split(lines, delimiter, names, is_option)
        heading, whole = _split_off_heading(cells, columns, names, is_option)
        if len(readers) == columns and heading and not _is_header(heading[-1], names):
            # No number marks these rows as data, so a misspelt one could pass for a heading.
            _with_positions(heading[-1], readers, names)
        rows = [
            _with_positions(row, readers, names) for row in _named_columns(heading, whole, names)
        ]
        values = _numbers(rows, columns, delimiter)
        _refuse_summary(whole, values, is_option)
        return NumberTable(values, [row.line for row in rows])
    except ValueError as error:
        raise ValueError(
            f"{path}, {error}" if isinstance(error, _LineError) else f"{path} {error}"
        ) from None


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise ValueError("is a workbook or another binary file; save it as CSV")
    encoding = next((name for mark, name in _MARKED_ENCODINGS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    # Digits are the same in every legacy code page, so only headings can lose characters.
    return raw.decode(encoding, errors="replace")


def _without_markdown(lines: list[str]) -> list[str]:
    """Blank what is outside a code fence, and the rule under a header. Line numbers stay."""
    fences = [i for i, line in enumerate(lines) if _FENCE.fullmatch(line)]
    blocks = [
        range(start + 1, end)
        for start, end in zip(fences[::2], [*fences[1::2], len(lines)], strict=False)
    ]
    numeric = [i for i, line in enumerate(lines) if _only_numbers(line)] if fences else []
    tables = [block for block in blocks if any(i in block for i in numeric)] or [
        block for block in blocks if any(re.search(r"\d", lines[i]) for i in block)
    ]
    if tables:
        stray = [i for i in numeric if i not in tables[0]] + [block[0] for block in tables[1:]]
        if stray:
            raise _LineError(stray[0] + 1, "has numbers outside the first fence; keep one table")
        lines = [line if i in tables[0] else "" for i, line in enumerate(lines)]
    # Only under the header: further down, dashes are missing values.
    for i, line in enumerate(lines):
        if _only_numbers(line):
            break
        if i and "|" in line and "|" in lines[i - 1] and _RULE.fullmatch(line):
            is_header = not any(is_number(cell.strip()) for cell in lines[i - 1].split("|"))
            return [*lines[:i], "", *lines[i + 1 :]] if is_header else lines
    return lines


def _only_numbers(line: str) -> bool:
    return bool(re.search(r"\d", line) and re.fullmatch(r"[-+\d\s.,;|'\"\u2019eEdD]+", line))


def _delimiter(lines: list[str]) -> str | None:
    """From Excel's "sep=" line, or from the rows of numbers. None means white space."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    filled = [
        line for line in lines if re.search(r"\d", line) and not line.lstrip().startswith("#")
    ]
    sample = [line for line in filled if not re.search(r"[^\W\deEdD]", line)][:50] or filled[-1:]
    for delimiter in ";\t|":
        if sample and all(delimiter in line.strip() for line in sample):
            return delimiter
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    # In "0,5 1,5" the commas are decimal marks; in "0, 5, 1" they separate.
    spaced = any(re.search(r"\d\s+[+-]?\d", line) for line in unquoted)
    return "," if not spaced and any("," in line for line in unquoted) else None


def _header_delimiter(lines: list[str], names: Sequence[str]) -> str | None:
    """Rows of text may hold any character, but a header that has all the names settles it."""
    for line, delimiter in itertools.product(lines[:HEADER_LINES], ",;\t|"):
        if _is_header(Row(0, list(map(cleaned, line.split(delimiter)))), names):
            return delimiter
    return None


def _is_header(row: Row, names: Sequence[str]) -> bool:
    wanted = {name.strip().casefold() for name in names}
    return bool(wanted) and wanted <= {cell.casefold() for cell in row.cells}


def _with_positions(row: Row, readers: dict[int, OptionCells], names: Sequence[str]) -> Row:
    cells = list(row.cells)
    for column, reader in readers.items() if len(cells) == len(names) else ():
        try:
            cells[column] = str(reader.position(cells[column]))
        except ValueError as error:
            raise _LineError(row.line, f"{names[column]} {error}") from None
    return Row(row.line, cells)


def _names_all(line: str, names: Sequence[str]) -> bool:
    words = re.split(r"[,;|\s]+", line.casefold())
    return bool(names) and all(name.casefold() in words for name in names)


def _split(
    lines: list[str], delimiter: str | None, names: Sequence[str], is_option: Callable[[str], bool]
) -> list[Row]:
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        if (comment := _COMMENT.match(line)) and not is_option(cleaned(line.split(delimiter)[0])):
            if (rows and is_number(rows[-1].cells[-1])) or not _names_all(
                line[comment.end() :], names
            ):
                continue
            line = line[comment.end() :]  # a header, as numpy.savetxt writes it
        try:
            cells = (
                line.split()
                if delimiter is None
                else next(
                    csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), []
                )
            )
        except csv.Error as error:
            raise _LineError(number, str(error)) from None
        cells = list(map(cleaned, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    margin = min(
        (
            next(i for i, cell in enumerate(row.cells) if cell)
            for row in rows
            if any(is_number(cell) or is_option(cell) for cell in row.cells)
        ),
        default=0,
    )
    return [Row(line, cells if any(cells[:margin]) else cells[margin:]) for line, cells in rows]


def _split_off_heading(
    rows: list[Row], columns: int | None, names: Sequence[str], is_option: Callable[[str], bool]
) -> tuple[list[Row], list[Row]]:
    """Titles and headers, and the data. A damaged first row must not pass for a header."""
    width = columns or (len(rows[-1].cells) if rows else 0)

    wanted = {name.strip().casefold() for name in names}

    def is_value(cell: str) -> bool:
        return is_number(cell) or (is_option(cell) and cell.casefold() not in wanted)

    def is_data(row: Row) -> bool:
        numeric = [
            is_value(cell)
            or bool(
                re.match(r"[(\[$\u20ac\u00a3=]*[+-]?[.,]?\d", cell) or _NOT_A_VALUE.fullmatch(cell)
            )
            for cell in row.cells
        ]
        return (
            all(map(is_number, row.cells))
            or (any(numeric) and len(numeric) == width)
            or sum(numeric) > max(1, len(numeric) / 2)
        )

    first = next((i for i, row in enumerate(rows) if is_data(row)), None)
    for i, row in enumerate(rows[: len(rows) - 1 if first is None else first]):
        if _is_header(row, names):
            # Columns of text are allowed here, so any later row with a number in it is data.
            first = next(
                (k for k in range(i + 1, len(rows)) if any(map(is_value, rows[k].cells))),
                first,
            )
    if first is None:
        raise ValueError("holds no rows of numbers")
    return rows[:first], rows[first:]


def _named_columns(heading: list[Row], rows: list[Row], names: Sequence[str]) -> list[Row]:
    wanted = [name.strip().casefold() for name in names]
    for header in reversed(heading):
        found = [cell.casefold() for cell in header.cells]
        if wanted and all(found.count(name) == 1 for name in wanted):
            last = re.fullmatch(rf"([fx]){len(wanted)}", wanted[-1])
            if last and (further := f"{last[1]}{len(wanted) + 1}") in found:
                raise _LineError(
                    header.line, f"the header has {further}, but the problem ends at {wanted[-1]}"
                )
            for row in rows:
                if len(row.cells) > len(found):
                    raise _LineError(
                        row.line,
                        f"has {len(row.cells)} values, but the header has {len(found)} names",
                    )
            return [
                Row(line, [(cells + [""] * len(found))[found.index(name)] for name in wanted])
                for line, cells in rows
            ]
        if misplaced := [
            name for i, name in enumerate(wanted) if name in found and found.index(name) != i
        ]:
            raise _LineError(
                header.line,
                f"the header moves {misplaced[0]!r} but does not name all of {', '.join(names)}",
            )
    if not heading and _may_number_the_columns(rows):
        raise _LineError(
            rows[0].line,
            "could be column numbers or a row of data; delete it, "
            "or write its values as 0.0, 1.0, ...",
        )
    return rows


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


def _numbers(rows: list[Row], columns: int | None, delimiter: str | None) -> NDArray[np.float64]:
    width = columns or len(rows[0].cells)
    marks: dict[str, list[tuple[int, str]]] = {".": [], ",": [], "": []}
    # Beside 1,200.5 the comma of 1,200 is no longer in doubt.
    for group in {group_mark(cell) for row in rows for cell in row.cells} & {".", ","}:
        rows = [
            Row(line, [c.replace(group, "") if MAYBE_GROUPED.fullmatch(c) else c for c in cells])
            for line, cells in rows
        ]
    for line, cells in rows:
        if len(cells) != width:
            hint = " (with decimal commas, separate values by semicolons)" * (
                delimiter == "," and len(cells) > width
            )
            raise _LineError(line, f"expected {width} values, got {len(cells)}{hint}")
        for column, cell in enumerate(cells, 1):
            if not is_number(cell) or not np.isfinite(value(cell)):
                raise _LineError(
                    line, f"column {column} must be a plain finite number, got {cell[:40]!r}"
                )
            marks[decimal_mark(cell)].append((line, cell))
    if marks["."] and marks[","]:
        line, cell = max(marks["."][0], marks[","][0])
        raise _LineError(
            line,
            f"{cell!r} mixes decimal points and commas in one file; use one",
        )
    # A point groups thousands only where a comma would be the decimal mark.
    doubtful = marks[","] or (marks["."] if delimiter == ";" else [])
    if doubtful and all(MAYBE_GROUPED.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise _LineError(
            line,
            f"{cell!r} could hold a decimal mark or a thousands separator; "
            "add a digit or drop the separator",
        )
    return np.array([[value(cell) for cell in row.cells] for row in rows])


def _refuse_summary(rows: list[Row], values: NDArray, is_option: Callable[[str], bool]) -> None:
    """Where columns are picked by name, the label that marks a row of totals is not read."""
    labels = [
        [cell for cell in row.cells if cell and not (is_number(cell) or is_option(cell))]
        for row in rows
    ]
    if (at := find_summary(labels, values)) is not None:
        label = f" ({labels[at][0][:40]!r})" if labels[at] else ""
        raise _LineError(
            rows[at].line,
            f"this row{label} sums up the others and is not a point; delete it, "
            "or label it like the rows above if it is one",
        )
