"""What the text of a cell stands for: a number, a missing value, an option or a column's name."""

import collections
import math
import re
import unicodedata
from collections.abc import Collection, Sequence

from jaxsas.problems.variables.choice import Choice

COMMENT_MARK = re.compile(r"\s*(#|%|//)\s*")
_MISSING = re.compile(
    r"|[+-]?nan|#?n/?a|n\.a\.|<na>|null|none|--|[-\u2013\u2014?]|#\S+[!?]|err:\d+", re.IGNORECASE
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_GROUP_MARKS = "'\u2019 \u00a0\u202f\u2009"
_GROUPED = {
    ".": rf"[1-9]\d{{0,2}}([,{_GROUP_MARKS}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}",  # or as in India
    ",": rf"[1-9]\d{{0,2}}([.{_GROUP_MARKS}]\d{{3}})+",
}
_NUMBER = {
    mark: re.compile(rf"[+-]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?")
    for mark, grouped in _GROUPED.items()
}
_FOR_FLOAT = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _GROUP_MARKS) for mark, other in (".,", ",.")
}
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}")
_LOOKALIKES = str.maketrans("\u2212\r", "-\n", "\ufeff\u200b\x1a")


def cleaned(text: str) -> str:
    """Without outer spaces and quotes, such as a formula's guard, and with plain minus signs."""
    return text.replace("\r\n", "\n").translate(_LOOKALIKES).strip().strip("\"'").strip()


def folded(text: str) -> str:
    """The form in which texts are equal whatever their case, spacing and encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, a spreadsheet's error, or a sign for no value such as n/a."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def number(cell: str, decimal_mark: str) -> float:
    """The value of a cell, whose thousands may be grouped. NaN if it is not a number."""
    if _NUMBER[decimal_mark].fullmatch(cell):
        return float(cell.translate(_FOR_FLOAT[decimal_mark]))
    return float(cell) if _INFINITE.fullmatch(cell) else math.nan


class DoubtfulNumberError(ValueError):
    """A cell that the rest of its table leaves with two readings."""

    def __init__(self, cell: str, cause: str) -> None:
        super().__init__(f"{cell!r} {cause}")
        self.cell = cell


def decimal_mark(cells: Collection[str], separator: str) -> str:
    """The one decimal mark of a table, as shown by the cells that have only one reading.

    `1,200` is read as 1.2 beside `0,5`, and as 1200 beside `1,200.5`. Otherwise it is refused.
    """
    shown: dict[str, str] = {}  # the first cell that shows each decimal mark
    characters: set[str] = set()
    doubtful = []
    for cell in cells:
        if match := _ONE_GROUP.fullmatch(cell):
            doubtful.append((cell, match[1]))
        elif len(marks := [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]) == 1:
            shown.setdefault(marks[0], cell)
            characters.update(cell)
    if len(shown) > 1:
        cause = "mixes decimal points and commas in one file; use one"
        raise DoubtfulNumberError([*shown.values()][1], cause)
    decimal = next(iter(shown), ".")
    # In a workbook a true 1.234 may stand beside text, which then says nothing about it.
    certain = characters if separator else {decimal}
    if not shown and separator != ";":  # spreadsheets that write 1.200 for 1200 use semicolons
        certain.add(".")
    if separator != ",":  # else "0,5 125" may be two numbers
        certain.add(" ")
    for cell, mark in doubtful:
        if mark not in certain:
            cause = "could hold a decimal mark or a thousands separator"
            cause = "could be one number or two" if mark == " " else cause
            raise DoubtfulNumberError(cell, f"{cause}; add a digit or drop the separator")
    return decimal


def places_of(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """Where each name is in the header. Case counts only where it tells two columns apart."""
    places = collections.defaultdict(list)
    for at, cell in enumerate(header):
        places[folded(cell)].append(at)
    alike = ((name, places[folded(name)]) for name in map(cleaned, names))
    return [[at for at in found if header[at] == name] or found for name, found in alike]


class Options:
    """Finds a variable's option by its text, then whatever its case, then by its value."""

    def __init__(self, options: Sequence[object]) -> None:
        self._options = options
        self._positions: dict[tuple[int, str | float], list[int]] = {}
        for at, option in enumerate(options):
            as_digit = _keys(str(int(option)))[2:] if isinstance(option, bool) else []
            for key in {*_keys(cleaned(str(option))), *as_digit}:
                self._positions.setdefault(key, []).append(at)

    def matches(self, cell: str) -> list[int]:
        """The positions of the options that fit best."""
        return next((self._positions[key] for key in _keys(cell) if key in self._positions), [])

    def position(self, cell: str) -> float:
        """The position of the one option that fits. NaN for a missing value."""
        found = self.matches(cell)
        if len(found) == 1:
            return found[0]
        if not found and is_missing(cell):
            return math.nan
        shown = Choice([self._options[at] for at in found] or self._options).listing()
        hint = "; if the file has other letters there, save it as UTF-8" * (not cell.isascii())
        raise ValueError(f"must be exactly one of {shown}, got {cell[:40]!r}{hint}")


def _keys(text: str) -> list[tuple[int, str | float]]:
    """The forms in which an option is looked up, the strictest first, each with its rank."""
    forms: list[str | float] = [text, folded(text)]
    if not ("," in text and _ONE_GROUP.fullmatch(text)):  # 1,200 has two values
        forms += [number(text, mark) for mark in ".," if _NUMBER[mark].fullmatch(text)][:1]
    return list(enumerate(forms))
