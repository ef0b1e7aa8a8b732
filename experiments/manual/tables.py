"""Write the stored figures into the manual: `python -m experiments.manual.tables`.

A comment in a page says what follows it. NAME is a CSV file in experiments/results. Each further
word is a column, or COLUMN=CELL to keep only such rows; several cells of one column are all kept.

    <!-- table: NAME ... -->                 the rows, or a table of the paper's study
    <!-- figure: NAME COLUMN ... -->TEXT<!-- end -->    the column's value, or its range
    <!-- verdicts: NAME ... -->TEXT<!-- end -->         wins and losses; with columns, each loss

Markdown takes a line that begins with a comment for HTML, so the last two must not begin a line.
"""

import collections
import re
import shlex
from pathlib import Path

from experiments.measuring import RESULTS, ROOT, Row, markdown, read_rows
from experiments.paper import study as paper_study

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *(ROOT / "experiments").rglob("*.md")]
VERDICTS = ("better", "level", "worse")
TABLE = re.compile(r"(<!-- table: (.+?) -->\n)(?:\|.*\n)*")
PHRASE = re.compile(r"(<!-- (figure|verdicts): (.+?) -->).*?(?=<!-- end -->)")


def select(query: str) -> tuple[list[Row], list[str]]:
    """The rows that a comment asks for, and the columns that it names."""
    name, *words = shlex.split(query)
    rows = read_rows(RESULTS / f"{name}.csv")
    columns = [word for word in words if word in rows[0]]
    allowed: dict[str, set[str]] = {}
    for column, _, cell in (word.partition("=") for word in words if word not in columns):
        if column not in rows[0]:
            raise ValueError(f"{name}.csv has no column {column!r}")
        allowed.setdefault(column, set()).add(cell)
    rows = [row for row in rows if all(row[key] in cells for key, cells in allowed.items())]
    if not rows:
        raise ValueError(f"no stored row fits {query!r}")
    return [{key: _typed(cell) for key, cell in row.items()} for row in rows], columns


def table(query: str) -> str:
    rows, columns = select(query)
    return markdown([{key: row[key] for key in columns or row} for row in rows])


def figure(query: str) -> str:
    """The value of a column to two digits, or its least and greatest if they differ."""
    rows, [column] = select(query)
    values = [float(row[column]) for row in rows if row[column] != ""]
    ends = (f"{float(f'{end:.2g}'):,g}" for end in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))


def verdicts(query: str) -> str:
    """The count of each verdict. Named columns hold our score and then the rivals'."""
    rows, columns = select(query)
    found = collections.Counter(row["verdict"] for row in rows)
    *others, last = (f"{word} on {found[word]}" for word in VERDICTS if found[word])
    counts = f"{', '.join(others)} and {last}" if others else last.replace(" on ", " on all ")
    worse = [row for row in rows if row["verdict"] == "worse"]
    if not (columns and worse):
        return counts
    ours, *theirs = columns
    losses = (
        f"{row['problem']} with {float(row[ours]):.3g} against "
        + " and ".join(f"{float(row[key]):.3g}" for key in theirs)
        for row in worse
    )
    return f"{counts} ({'; '.join(losses)})"


def _typed(cell: str) -> str | float:
    return float(cell) if re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)", cell) else cell


def refreshed() -> dict[Path, str]:
    """Each page as it should be."""
    study, phrases = paper_study.tables(RESULTS), {"figure": figure, "verdicts": verdicts}

    def filled(text: str) -> str:
        text = TABLE.sub(lambda found: found[1] + (study.get(found[2]) or table(found[2])), text)
        return PHRASE.sub(lambda found: found[1] + phrases[found[2]](found[3]), text)

    return {page: filled(page.read_text()) for page in PAGES}


if __name__ == "__main__":
    for page, text in refreshed().items():
        page.write_text(text)
