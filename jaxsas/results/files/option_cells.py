"""A cell that names one of a variable's options, as people and spreadsheets write it."""

import unicodedata
from collections.abc import Sequence

from jaxsas.problems.variables.choice import Choice
from jaxsas.results.files.number_cells import MAYBE_GROUPED, is_number, value
from jaxsas.results.files.table_text import cleaned


class OptionCells:
    """A cell is matched by its text, then whatever its case, then by its value as a number."""

    def __init__(self, options: Sequence[object]) -> None:
        self._options = options
        self._positions: dict[tuple[int, object], list[int]] = {}
        for at, option in enumerate(options):
            as_digit = _keys(str(int(option)))[2:] if isinstance(option, bool) else []
            for key in {*_keys(cleaned(str(option))), *as_digit}:
                self._positions.setdefault(key, []).append(at)

    def matches(self, cell: str) -> list[int]:
        """The positions of the options that fit best. 1,200 is too doubtful to be a number."""
        keys = _keys(cell)[: 2 if "," in cell and MAYBE_GROUPED.fullmatch(cell) else None]
        return next((self._positions[key] for key in keys if key in self._positions), [])

    def position(self, cell: str) -> int:
        found = self.matches(cell)
        if len(found) == 1:
            return found[0]
        shown = Choice([self._options[at] for at in found] or self._options).listing()
        hint = "; save the file as UTF-8" * ("\ufffd" in cell)
        raise ValueError(f"must be exactly one of {shown}, got {cell[:40]!r}{hint}")


def _keys(text: str) -> list[tuple[int, object]]:
    """The forms in which text is looked up, the strictest first, each with its place."""
    loose = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").casefold().split())
    return list(enumerate([text, loose, *([value(loose)] if is_number(loose) else [])]))
