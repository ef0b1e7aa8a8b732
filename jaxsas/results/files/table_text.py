"""From the bytes of a table to rows of cells: its encoding, markup, separator and comments."""

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsas.results.files.number_cells import is_number

HEADER_LINES = 50  # how far down a header is looked for, to learn its separator
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans("\u2212\u00a0\u202f\u2009", "-   ", "\ufeff\u200b\x1a")
# A quote that is a cell by itself is a ditto mark, and closes nothing.
_QUOTED_CELL = re.compile(r'((?<![^,;\t|\n])"(?:[^"]|"")*+(?<![,;\t|])"(?![^,;\t|\n]))')
_FENCE = re.compile(r"\s*(`{3,}|~{3,})[^`]*")
_RULE = re.compile(r"[\s|:]*-[-\s|:]*")
_COMMENT = re.compile(r"\s*(#(?!\w.*[!?]|N/A)|%|//)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    columns: Sequence[int]  # where each cell is in the file, counted from 1


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def cleaned(text: str) -> str:
    """Text as a cell holds it: without outer spaces and quotes, such as a formula's guard."""
    return _stripped(_standardised(text))


def _stripped(cell: str) -> str:
    return cell.strip().strip("\"'").strip()


def is_header(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the cells hold all the names, whatever their case."""
    wanted = {cleaned(name).casefold() for name in names}
    return bool(wanted) and wanted <= {cell.casefold() for cell in cells}


def read_rows(
    raw: bytes, names: Sequence[str], is_option: Callable[[str], bool] | None
) -> tuple[list[Row], str | None]:
    """The rows that are neither empty nor comments, and their separator. None is white space.

    `is_option` is given if the data may be text, and says which cells are.
    """
    lines = _without_markdown(_lines(_standardised(_decode(raw))))
    delimiter = (is_option and _header_delimiter(lines, names)) or _delimiter(lines)
    is_text_value = is_option or (lambda cell: False)
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        if comment and not is_text_value(cleaned(line.split(delimiter)[0])):
            line = line[comment.end() :]
            follows_data = rows and is_number(rows[-1].cells[-1])
            # numpy.savetxt writes its header as a comment.
            if follows_data or not is_header(re.split(r"[,;|\s]+", line), names):
                continue
        if cells := _cells(number, line, delimiter):
            rows.append(Row(number, cells, ()))

    data = (row for row in rows if any(is_number(c) or is_text_value(c) for c in row.cells))
    margin = min((row.cells.index(next(filter(None, row.cells))) for row in data), default=0)
    first_column = 0 if margin and delimiter == "|" else 1  # a leading bar opens the first cell
    trimmed = []
    for number, cells, _ in rows:
        start = 0 if any(cells[:margin]) else margin
        columns = range(first_column + start, first_column + len(cells))
        trimmed.append(Row(number, cells[start:], columns))
    return trimmed, delimiter


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise ValueError("is a workbook or another binary file; save it as CSV")
    encoding = next((name for mark, name in _MARKED_ENCODINGS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    # Digits are the same in every legacy code page, so only headings can lose characters.
    return raw.decode(encoding, errors="replace")


def _standardised(text: str) -> str:
    """With one kind of line end, and with typeset minus signs and spaces made plain."""
    return text.translate(_LOOKALIKES).replace("\r\n", "\n").replace("\r", "\n")


def _lines(text: str) -> list[str]:
    """A row with line breaks in quoted cells stays whole. Empty lines keep the numbering."""
    rows: list[list[str]] = [[]]
    for at, piece in enumerate(_QUOTED_CELL.split(text)):
        first, *others = [piece] if at % 2 else piece.split("\n")
        rows[-1].append(first)
        rows += ([other] for other in others)
    return [line for row in map("".join, rows) for line in (row, *[""] * row.count("\n"))]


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
            raise LineError(stray[0] + 1, "has numbers outside the first fence; keep one table")
        lines = [line if i in tables[0] else "" for i, line in enumerate(lines)]
    # Only under the header: further down, dashes are missing values.
    for i, line in enumerate(lines):
        if _only_numbers(line):
            break
        if i and "|" in line and "|" in lines[i - 1] and _RULE.fullmatch(line):
            under_header = not any(is_number(cell.strip()) for cell in lines[i - 1].split("|"))
            return [*lines[:i], "", *lines[i + 1 :]] if under_header else lines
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
        with contextlib.suppress(LineError):
            if is_header(_cells(0, line, delimiter), names):
                return delimiter
    return None


def _cells(number: int, line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    try:
        if delimiter is None:
            cells = line.split()
        else:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ")
            cells = next(reader, [])
    except csv.Error as error:
        raise LineError(number, str(error)) from None
    cells = list(map(_stripped, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells
