"""Write the stored figures into the manual: `python -m experiments.manual.tables`.

A table stands after a `<!-- table: NAME -->` line. NAME is a table of the paper's study, one
of the README's headlines, or a CSV file in experiments/results.
"""

import re
from pathlib import Path
from typing import Any

from experiments.manual import headlines
from experiments.measuring import RESULTS, ROOT, markdown, read_rows
from experiments.paper import study as paper_study


def refreshed() -> dict[Path, str]:
    """Each page as it should be."""
    study = paper_study.tables(RESULTS) | {name: make() for name, make in headlines.TABLES.items()}

    def table(marker: re.Match[str]) -> str:
        name = marker[2]
        return marker[1] + (
            study.get(name) or markdown([_typed(row) for row in read_rows(RESULTS / f"{name}.csv")])
        )

    pattern = re.compile(r"(<!-- table: (\S+) -->\n)(?:\|.*\n)*")
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    return {page: pattern.sub(table, page.read_text()) for page in pages}


def _typed(row: dict[str, str]) -> dict[str, Any]:
    return {
        key: float(cell) if re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)", cell) else cell
        for key, cell in row.items()
    }


if __name__ == "__main__":
    for page, text in refreshed().items():
        page.write_text(text)
