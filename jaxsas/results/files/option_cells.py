"""A cell that names one of a variable's options, as people and spreadsheets write it."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from jaxsas.results.files.number_cells import MAYBE_GROUPED, is_number, value

OPTIONS_SHOWN = 12  # in an error


def cleaned(cell: str) -> str:
    """Without the spaces and quotes around it, and so without the guard of a formula."""
    return cell.strip().strip("\"'").strip()


class OptionCells:
    """A cell is matched by its text, then whatever its case, then by its value as a number."""

    def __init__(self, options: Sequence[Any]) -> None:
        self._options = options
        self._positions: dict[tuple[int, Any], list[int]] = {}
        for at, option in enumerate(options):
            text = str(int(option)) if isinstance(option, bool) else None
            for key in {*_keys(cleaned(str(option))), *(_keys(text)[2:] if text else ())}:
                self._positions.setdefault(key, []).append(at)

    def matches(self, cell: str) -> list[int]:
        keys = _keys(cell)[: 2 if "," in cell and MAYBE_GROUPED.fullmatch(cell) else None]
        return next((self._positions[key] for key in keys if key in self._positions), [])

    def position(self, cell: str) -> int:
        found = self.matches(cell)
        if len(found) == 1:
            return found[0]
        listed = [self._options[at] for at in found] or self._options
        shown = ", ".join(map(repr, listed[:OPTIONS_SHOWN])) + ", ..." * (
            len(listed) > OPTIONS_SHOWN
        )
        hint = "; save the file as UTF-8" * ("\ufffd" in cell)
        raise ValueError(f"must be exactly one of {shown}, got {cell[:40]!r}{hint}")


def _keys(text: str) -> list[tuple[int, Any]]:
    loose = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").casefold().split())
    return list(enumerate([text, loose, *([value(loose)] if is_number(loose) else [])]))
