"""Members of a result as a table, for spreadsheets and pandas."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas.files.atomic import as_path, write_text
from jaxsas.result import Result


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in rows)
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
