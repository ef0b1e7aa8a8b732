"""Telling a spreadsheet's row of totals or means from a point."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

LAST_ROWS = 8  # how far up a block of totals may begin
_STATISTIC = re.compile(r"(grand|sub)?(total|sum)s?|mean|average|avg|median|count|std?(dev)?")


def refuse_totals(
    labels: Sequence[Sequence[str]],
    values: NDArray[np.float64],
    error: Callable[[int, str], ValueError],
) -> None:
    """Raise `error(row, cause)` for a row of `values` [row, column] that sums up those above.

    `labels` holds each row's other cells. Such a row is labelled unlike the rows above it, and
    either the label names a statistic or, in any language, the numbers are their sums or means.
    """
    seen: set[str] = set()
    for row, texts in enumerate(labels):
        # Without digits and single letters, "run 3" is like "run 2", and "c" like "b".
        words = {"".join(re.findall(r"[^\W\d_]{2,}", text.casefold())): text for text in texts}
        kinds = words.keys() - {""} or {"" if any(texts) else " "}
        new, near_end = kinds - seen, row >= max(2, len(values) - LAST_ROWS)
        named = row > 0 and any(map(_STATISTIC.fullmatch, new))
        if named or (new and near_end and _is_computed(values[row], values[:row], new)):
            label = next((f" ({words[kind][:40]!r})" for kind in sorted(new) if kind.strip()), "")
            raise error(
                row,
                f"this row{label} sums up the others and is not a point; delete it, "
                "or label it like the rows above if it is one",
            )
        seen |= kinds


def _is_computed(row: NDArray[np.float64], above: NDArray[np.float64], labels: set[str]) -> bool:
    known = np.ma.masked_invalid(above)  # spreadsheets leave out the failed runs too
    low, high = known.min(axis=0), known.max(axis=0)

    def equals(expected: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.isclose(row, np.ma.filled(expected, np.nan), rtol=2e-3, atol=0)

    if labels & {"min", "minimum", "max", "maximum"}:
        return bool(equals(low).all() or equals(high).all())
    is_corner_or_centre = (equals(low) | equals(high) | equals((low + high) / 2)).all()
    is_sum_or_mean = equals(known.sum(axis=0)).all() or equals(known.mean(axis=0)).all()
    return bool(is_sum_or_mean and not is_corner_or_centre)
