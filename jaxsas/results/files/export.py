"""Tables for spreadsheets and pandas."""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import NDArray

from jaxsas.results.files.atomic import as_path, write_text

FORMULA_START = re.compile(r"'*[ ]*[=+\-@\t\r]")


def unguarded(cell: str) -> str:
    """A cell without the apostrophe that `csv_text` put before a would-be formula."""
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text that a spreadsheet would take for a formula follows an apostrophe."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and FORMULA_START.match(value) else value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_columns(path: str | os.PathLike[str], table: dict[str, NDArray]) -> None:
    rows = itertools.chain([list(table)], zip(*table.values(), strict=True))
    write_text(as_path("path", path), csv_text(rows))


def data_frame(table: dict[str, NDArray]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pandas.DataFrame(table)
