"""Finding a problem's table in a file: its header, its rows of data, and their numbers.

Whatever could be read in two ways is refused, with the file, the line and the cause.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.labels import numbered
from jaxsas.results.tables import cells
from jaxsas.results.tables.sheets import Row, Sheet, read_sheets
from jaxsas.results.tables.totals import refuse_totals

# A damaged number, perhaps with a currency or a bracket, must not pass for a title.
_STARTS_AS_NUMBER = re.compile(r"[(\[$\u20ac\u00a3=]*[+-]?([.,]?\d|inf(inity)?$)", re.IGNORECASE)


def read_vectors(path: Path, names: Sequence[str]) -> NDArray[np.float64]:
    """Weights or a reference front [row, objective]. Without `names`, it may have any width."""
    table = Table(path, names, "f")
    table.check_lengths()
    values = table.numbers(table.places)
    table.refuse_totals(values, table.places)
    for row, column in np.argwhere(~np.isfinite(values)).tolist():
        raise table.bad_number(row, table.places[column])
    return values


class Table:
    """The rows of data in a file, and the places of the columns `names` in them.

    The header is the first row that has all the names, or all their defaults such as x1, x2, ...
    for the `letter` x. Without one, the columns are taken in order and no others are allowed.
    `is_option` tells which texts are values, and not titles or comments.

    Attributes:
        header: Its cells, or none if the columns are taken in order.
        rows: Those with data, without titles, units, comments and empty rows.
        places: The index of each name's cell in a row.
    """

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        letter: str,
        is_option: Callable[[str], bool] = lambda cell: False,
    ) -> None:
        self._names, self._defaults = tuple(names), numbered(letter, len(names))
        self._is_option = is_option
        self._sheet, header = self._choose(path, read_sheets(path))
        self.rows = [row for row in self._sheet.rows if self._has_content(row)]
        if self.rows and self.rows[-1].cells in (["```"], ["~~~"]):  # copied with its code fence
            self.rows.pop()
        self.header = header.cells if header else []
        if header:
            self.rows = [row for row in self.rows if row.line > header.line]
            self.places = self._named_places(header, letter)
            self._skip_units()
        else:
            self.places = self._ordered_places()
        if not self.rows:
            raise ValueError(f"{self._sheet.source} holds no rows of numbers")

    def cell(self, row: int, place: int) -> str:
        found = self.rows[row].cells
        return found[place] if place < len(found) else ""

    def error(self, row: int, cause: str) -> ValueError:
        return self._sheet.error(self.rows[row].line, cause)

    def bad_number(self, row: int, place: int) -> ValueError:
        opens_with_bar = self._sheet.separator == "|" and not self.cell(row, 0)
        column, cell = place + 1 - opens_with_bar, self.cell(row, place)[:40]
        return self.error(row, f"column {column} must be a plain finite number, got {cell!r}")

    def numbers(self, places: Sequence[int]) -> NDArray[np.float64]:
        """Those columns as [row, place], with NaN where a cell is not a number."""
        texts = [self.cell(row, at) for row in range(len(self.rows)) for at in places]
        try:
            mark = cells.decimal_mark(texts, self._sheet.separator)
        except cells.DoubtfulNumberError as error:
            raise self.error(texts.index(error.cell) // len(places), str(error)) from None
        return np.reshape([cells.number(text, mark) for text in texts], (len(self.rows), -1))

    def refuse_totals(self, values: NDArray[np.float64], read: Sequence[int]) -> None:
        """Refuse a row that sums up `values`. The columns that are not `read` hold the labels."""
        others = sorted(set(range(len(self.header))) - set(read))
        labels = [[self.cell(row, at) for at in others] for row in range(len(self.rows))]
        refuse_totals(labels, values, self.error)

    def check_lengths(self, results: Sequence[int] = ()) -> None:
        """Refuse rows whose cells may have moved or been cut off.

        A row may leave out the columns at its end that are not read. A failed run may leave out
        all its `results`, unless it is the last row, which is how a file that was cut short ends.
        """
        width = Row(0, self.header).end
        for row in self.rows if self.header else ():
            count, last = len(row.cells), row is self.rows[-1]
            needed = max([*self.places, *results]) + 1
            if not last and count <= min(results, default=0):
                needed = max(self.places) + 1
            if self._sheet.separator == " ":  # a gap leaves no trace between spaces
                count, needed = row.end, width
            if row.line == self._sheet.rows[-1].line and self._sheet.ends_in_mid_line:
                needed = width
            cause = f"has {count} values, but the header has {width} names"
            if count < needed:
                raise self._sheet.error(row.line, f"{cause}; write nan for each that is missing")
            if row.end > width and len(row.cells) != len(self.header):
                raise self._sheet.error(row.line, cause + self._separator_hint())

    def _choose(self, path: Path, sheets: list[Sheet]) -> tuple[Sheet, Row | None]:
        """The only sheet that has the header, or else the only one that has anything."""
        filled = [(s, self._find_header(s)) for s in sheets if any(row.end for row in s.rows)]
        found = [(sheet, header) for sheet, header in filled if header] or filled
        if not found:
            raise ValueError(f"{path} holds no rows of numbers")
        if len(found) > 1:
            first, second = (sheet.source for sheet, _ in found[:2])
            raise ValueError(f"{first} and {second} could both be the table; keep one of them")
        return found[0]

    def _find_header(self, sheet: Sheet) -> Row | None:
        for row in sheet.rows if self._names else ():
            filled = [cell for cell in row.cells if cell]
            if len(filled) >= len(self._names) and all(map(cells.is_number, filled)):
                break
            for header in (_uncommented(row, sheet.separator), row):
                if self._names_in(header):
                    return header
        return None

    def _names_in(self, header: Row) -> Sequence[str]:
        """The names or their defaults, whichever the row has in full."""
        complete = (n for n in (self._names, self._defaults) if all(_places(header, n)))
        return next(complete, ())

    def _named_places(self, header: Row, letter: str) -> list[int]:
        names = self._names_in(header)
        found = _places(header, names)
        places = [at for at, *_ in found]
        if len(set(places)) < len(places) or max(map(len, found)) > 1:
            cause = f"the header must name each of {_listed(names)} once"
            raise self._sheet.error(header.line, cause)
        further = f"{letter}{len(names) + 1}"
        if names == self._defaults and any(_places(header, [further])):
            cause = f"the header has {further}, but the problem ends at {names[-1]}"
            raise self._sheet.error(header.line, cause)
        return places

    def _skip_units(self) -> None:
        """Rows of words under the header are units, unless words are what its columns hold."""

        def is_text(row: Row) -> bool:
            return not any(map(self._is_value, row.cells))

        data = list(itertools.dropwhile(is_text, self.rows))
        if data and any(cells.is_number(cell) for cell in data[0].cells):
            self.rows = data

    def _ordered_places(self) -> list[int]:
        """Drop the titles of a table without a header, and check that its columns are the names."""
        width = len(self._names) or sum(map(bool, self.rows[-1].cells if self.rows else ()))

        def is_title(row: Row) -> bool:
            filled = [cell for cell in row.cells if cell]
            count = sum(self._is_value(cell) or cells.is_missing(cell) for cell in filled)
            return not count or (len(filled) != width and 2 * count <= len(filled))

        titles = list(itertools.takewhile(is_title, self.rows))
        self.rows = self.rows[len(titles) :]
        if not self.rows:
            return []
        for row in self._sheet.rows:
            if row.line < self.rows[0].line:
                self._refuse_other_header(row, is_title=row in titles)
        margin = min(next(at for at, cell in enumerate(row.cells) if cell) for row in self.rows)
        for row in self.rows:
            if not row.end <= margin + width <= len(row.cells):
                cause = f"expected {width} values, got {row.end - margin}"
                if row.end - margin > width:
                    cause += "; to pick some columns, name them in a header"
                    cause += f". No header has {self._lacking(titles)}" if titles else ""
                raise self._sheet.error(row.line, cause + self._separator_hint())
        places = list(range(margin, margin + width))
        self._refuse_column_numbers(places)
        return places

    def _refuse_other_header(self, row: Row, is_title: bool) -> None:
        """Columns are not taken in order under a header that may have another order."""
        filled = [cell for cell in _uncommented(row, self._sheet.separator).cells if cell]
        found = zip(self._names, cells.places_of(filled, self._names), strict=True)
        wanted = f"does not name each of {_listed(self._names)}"
        for at, (name, places) in enumerate(found):
            if places and at not in places and (is_title or len(filled) == len(self._names)):
                raise self._sheet.error(row.line, f"the header moves {name!r} but {wanted}")
        if is_title and len(filled) == len(self._names) and self._names != self._defaults:
            cause = f"the header {wanted}, but has {_listed(filled)}"
            cause += "; rename its columns, or delete it"
            raise self._sheet.error(row.line, cause + self._separator_hint())

    def _lacking(self, titles: list[Row]) -> str:
        """The names that no title has, for an error message."""
        found = cells.places_of([cell for row in titles for cell in row.cells], self._names)
        lacking = [name for name, places in zip(self._names, found, strict=True) if not places]
        return _listed(lacking) or "all the names"

    def _refuse_column_numbers(self, places: list[int]) -> None:
        """pandas writes 0,1,... above an array. Among weights, which sum to one, 0,1 is an axis."""
        first = [self.cell(0, at) for at in places]
        if len(first) < 2 or first != [str(at) for at in range(len(first))]:
            return
        rest = self.numbers(places)[1:]
        is_axis = len(first) == 2 and np.allclose(rest.sum(1), 1, atol=1e-3) and rest[:, 0].all()
        if not is_axis and any(re.search("[.,]", self.cell(1, at)) for at in places if len(rest)):
            cause = "could be column numbers or a row of data"
            raise self.error(0, f"{cause}; delete it, or write its values as 0.0, 1.0, ...")

    def _is_value(self, cell: str) -> bool:
        return bool(cell) and (bool(_STARTS_AS_NUMBER.match(cell)) or self._is_option(cell))

    def _has_content(self, row: Row) -> bool:
        """Whether a row is neither a comment nor empty."""
        first = row.cells[0] if row.cells else ""
        if cells.COMMENT_MARK.match(first):
            return cells.is_missing(first) or self._is_option(first)
        return any(row.cells)

    def _separator_hint(self) -> str:
        separator = self._sheet.separator
        hint = f". The separator was taken to be {separator!r}; a first line sep=; declares another"
        commas = ", and decimal commas need semicolons or tabs" * (separator == ",")
        return hint + commas if separator else ""


def _places(header: Row, names: Sequence[str]) -> list[list[int]]:
    return cells.places_of(header.cells, names)


def _uncommented(row: Row, separator: str) -> Row:
    """The row without its comment mark, since `numpy.savetxt` writes a header as a comment."""
    if not row.cells or not (mark := cells.COMMENT_MARK.match(row.cells[0])):
        return row
    first = row.cells[0][mark.end() :]
    return Row(row.line, [first] * bool(first or separator != " ") + row.cells[1:])


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
