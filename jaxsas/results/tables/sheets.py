"""From a file to rows of text. Libraries find its encoding and separator, and open workbooks.

A workbook's table is on the only sheet whose header has the problem's names, or else on the only
one that is filled. A formula gives the value that was saved with it. A file that is separated by
spaces and holds commas needs the first line `sep= `.
"""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from jaxsas.core import checks
from jaxsas.results.tables.cells import COMMENT_MARK, cleaned

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# A header has too few letters to tell code pages apart, and digits are the same in all of them.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
SAMPLE_LINES, SAMPLE_CHARACTERS = 100, 20_000  # from which the separator is found


class Row(NamedTuple):
    """The cells of one row, and the line on which it starts, counted from 1."""

    line: int
    cells: list[str]

    @property
    def end(self) -> int:
        """The number of cells without the empty ones at the end."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)


class Sheet(NamedTuple):
    """A text file, or one sheet of a workbook."""

    source: str  # how an error names it
    rows: list[Row]
    separator: str = ""  # a workbook has none
    ends_in_mid_line: bool = False

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.source}, {'line' if self.separator else 'row'} {line}: {cause}")


def read_sheets(path: Path) -> list[Sheet]:
    """Each sheet of a workbook, or a text file as one sheet."""
    if path.stat().st_size > checks.MAX_TABLE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {checks.MAX_TABLE_BYTES >> 20} MiB")
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return _workbook(path)
    return [_separated(str(path), _decoded(path))]


def _workbook(path: Path) -> list[Sheet]:
    """A formula gives the value that was saved with it. Nothing is calculated."""
    import python_calamine

    def text(value: object) -> str:
        return repr(value).removesuffix(".0") if isinstance(value, float) else cleaned(str(value))

    try:
        with python_calamine.CalamineWorkbook.from_path(path) as book:
            sheets = {
                name: book.get_sheet_by_name(name, load_merged_cells=False)
                for name in book.sheet_names
            }
            grids = {name: sheet.to_python(skip_empty_area=False) for name, sheet in sheets.items()}
    except python_calamine.CalamineError as error:
        raise ValueError(f"{path} cannot be opened as a workbook: {error}") from None
    return [
        Sheet(f"{path}, sheet {name!r}", [Row(n, [*map(text, r)]) for n, r in enumerate(grid, 1)])
        for name, grid in grids.items()
    ]


def _decoded(path: Path) -> str:
    import chardet

    raw = path.read_bytes()
    encoding = chardet.detect(raw, include_encodings=ENCODINGS, max_bytes=len(raw) + 1)["encoding"]
    if encoding is None:
        suffixes = ", ".join(WORKBOOK_SUFFIXES)
        raise ValueError(f"{path} is not text, and a workbook's name ends in one of {suffixes}")
    return raw.decode(encoding, errors="replace").replace("\0", "")


def _separator(lines: list[str]) -> str:
    """The one that Excel's line "sep=;" declares, or that CleverCSV finds. With none, a space."""
    import clevercsv

    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):
        return declared[1]
    filled = (line.strip() for line in lines if line.strip() and not COMMENT_MARK.match(line))
    sample = "\n".join(itertools.islice(filled, SAMPLE_LINES))[:SAMPLE_CHARACTERS]
    sample = re.sub(r"[^\S\t\n]", "", sample)  # CleverCSV knows 1200,5 as a number, not 1 200,5
    dialect = clevercsv.Detector().detect(sample, delimiters=",;\t|", method="consistency")
    return (dialect and dialect.delimiter) or " "


def _separated(source: str, text: str) -> Sheet:
    lines = io.StringIO(text, newline=None).readlines()
    sheet = Sheet(source, [], _separator(lines), not text.endswith(("\n", "\r")))
    reader = csv.reader(lines, delimiter=sheet.separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            # Two ditto marks would quote the row between them, which would then be lost.
            if any(cell.startswith("\n") and cell.endswith(sheet.separator) for cell in cells):
                raise csv.Error("a quote stands alone in a cell")
            sheet.rows.append(Row(line, [*map(cleaned, cells)]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise sheet.error(line, f"{error}; check the quotes in this row") from None
    return sheet
