"""One number as people write it: with either decimal mark, and with or without digit groups."""

import re

PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Groups of three, or of two before the last as in India, then perhaps the other mark.
_GROUPED = re.compile(
    r"[+-]?(?:[1-9]\d{0,2}|[1-9]\d?(?:,\d\d)+(?=,))(?P<group>[., '\u2019])\d{3}(?:(?P=group)\d{3})*"
    r"(?:(?!(?P=group))(?P<decimal>[.,])\d*)?",
    re.ASCII,
)


def is_number(cell: str) -> bool:
    return bool(PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def marks_failure(cell: str) -> bool:
    """Whether a cell says that there is no value: it is empty, a word, or a spreadsheet's error.

    Other text with a digit in it, such as "12 kg" or "O.5", is more likely a damaged number.
    """
    return not re.search(r"\d", cell) or bool(re.fullmatch(r"#.*!", cell))


def group_mark(cell: str) -> str:
    """What separates thousands, if the cell can be read in no other way."""
    grouped = None if PLAIN.fullmatch(cell) else _GROUPED.fullmatch(cell)
    return grouped["group"] if grouped else ""


def decimal_mark(cell: str) -> str:
    """The decimal mark that the cell holds, or that its groups imply."""
    group = group_mark(cell)
    own = (mark for mark in ".," if mark in cell)
    return {",": ".", ".": ","}.get(group) or next(own, "")


def ungrouped(cell: str) -> str:
    return cell.replace(group_mark(cell), "")


def value(cell: str) -> float:
    return float(ungrouped(cell).replace(",", ".").lower().replace("d", "e"))
