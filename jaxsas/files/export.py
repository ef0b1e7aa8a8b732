"""Members of a result as a table, for spreadsheets and pandas."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas.files.atomic import as_path, write_text
from jaxsas.result import Result

FORMULA_START = re.compile(r"'*[ ]*[=+\-@\t\r]")


def unguarded(cell: str) -> str:
    """The text that `csv_text` was given."""
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which text that a spreadsheet would take for a formula follows an apostrophe."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and FORMULA_START.match(value) else value

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_members(result: Result, path: str | os.PathLike[str], members: str) -> None:
    names, columns = _table(result, members)
    write_text(as_path("path", path), csv_text([names, *zip(*columns, strict=True)]))


def data_frame(result: Result, members: str) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    names, columns = _table(result, members)
    return pandas.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")


def _table(result: Result, members: str) -> tuple[list[str], list[NDArray]]:
    if checks.choice("members", members, ("fronts", "merged", "all")) == "all":
        seed, member = np.indices(result.violation.shape).reshape(2, -1)
    else:
        indices = [None] if members == "merged" else range(len(result.seeds))
        seed, member = np.concatenate([result.front_members(i) for i in indices], axis=1)
    names = ["seed", *result.variable_names, *result.objective_names]
    columns = [result.seeds[seed], *result.X[seed, member].T, *result.F[seed, member].T]
    if members == "all":
        return [*names, "violation"], [*columns, result.violation[seed, member]]
    return names, columns
