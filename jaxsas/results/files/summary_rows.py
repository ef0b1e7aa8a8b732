"""Telling a spreadsheet's row of totals or means from a point."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

LAST_ROWS = 8  # how far up a block of summaries may begin
_ONLY_A_SUMMARY = re.compile(
    r"(grand |sub-? ?|column )?(totals?|sums?)|totale|totaal|totalt|summ[ae]|somm[ae]|s[ou]ma|"
    r"gesamt(summe|ergebnis)?|итого|всего|合计|合計|总计|합계|σ|∑"  # noqa: RUF001
)
_OFTEN_A_SUMMARY = re.compile(
    r"means?|averages?|avg|median|count|std|st(an)?d?(ard)?\W*dev(iation)?|"
    r"mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее|平均"
)
_EXTREME = re.compile(r"min(imum)?|max(imum)?")


def find_summary(labels: Sequence[Sequence[str]], values: NDArray) -> int | None:
    """The first row that sums up the others. `labels` holds each row's text outside `values`."""
    texts = [[cell.casefold().strip(" *_:.=") for cell in row] for row in labels]
    for at, own in enumerate(texts):
        if any(map(_ONLY_A_SUMMARY.fullmatch, own)):
            return at
    for at in range(max(1, len(values) - LAST_ROWS), len(values)):
        # A label that earlier rows have too, such as "run 3" after "run 2", names a point.
        earlier = {_stem(text) for row in texts[:at] for text in row}
        new = [text for text in texts[at] if _stem(text) not in earlier and len(_stem(text)) > 1]
        if any(map(_OFTEN_A_SUMMARY.fullmatch, new)):
            return at
        unnamed = all(texts[:at]) and not texts[at]
        suspect = (new or unnamed) and at > 1
        if suspect and _is_computed_from(values[at], values[:at], new, bool(earlier)):
            return at
    return None


def _stem(text: str) -> str:
    return re.sub(r"[\d\W_]+", "", text)


def _is_computed_from(
    row: NDArray, above: NDArray, labels: list[str], others_labelled: bool
) -> bool:
    """Whether the row is the sum, mean or extreme of those above, whatever its label's language."""

    def equals(expected: NDArray) -> bool:
        return np.allclose(row, expected, rtol=2e-3, atol=0)

    if any(map(_EXTREME.fullmatch, labels)):
        return len(above) > 2 and (equals(above.min(axis=0)) or equals(above.max(axis=0)))
    total, mean = above.sum(axis=0), above.mean(axis=0)
    if not others_labelled:
        return equals(total) or equals(mean)
    # Among named points, the sum of the axes and the centre of a design are points too.
    is_centre = equals((above.min(axis=0) + above.max(axis=0)) / 2) or np.ptp(row) == 0
    sums_axes = np.count_nonzero(above, axis=0).max() < 2
    return (equals(total) and not sums_axes) or (equals(mean) and not is_centre)
