"""A comparison as a table. Labels are escaped for each format, so they stay text."""

import io
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxsas.results.files.export import csv_text
from jaxsas.study.scores import Scores
from jaxsas.study.statistics import least_p, mean_and_deviation

TITLES = {"igd": "IGD", "igd_plus": "IGD+", "hypervolume": "Hypervolume"}
INFEASIBLE_NOTE = (
    "An infeasible run found no feasible point. Such runs rank last in the tests and ranks; "
    "the mean and deviation are those of the other runs."
)
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip


def one_line(label: str) -> str:
    return "".join(char if char.isprintable() else " " for char in label)


def terminal_table(rows: Sequence[Sequence[str]]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    header, *body = ([one_line(cell) for cell in row] for row in rows)
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in body:
        table.add_row(*row)
    page = io.StringIO()
    Console(
        file=page, width=10_000, markup=False, emoji=False, color_system=None, force_jupyter=False
    ).print(table)
    return "\n".join(line.rstrip() for line in page.getvalue().replace("─", "-").splitlines())


def _cell(study: Scores, problem: str, algorithm: str, template: str) -> str:
    found = study.feasible(problem, algorithm)
    if not found.any():
        return f"all {len(found)} infeasible"
    mean, deviation = mean_and_deviation(study.values(problem, algorithm)[found])
    cell = template % (f"{mean:.3e}" + ("" if np.isnan(deviation) else f" ({deviation:.1e})"))
    return cell if found.all() else f"{cell}, {(~found).sum()} infeasible"


def _layout(
    study: Scores, level: float, holm: bool, escape: Callable[[str], str], best: str
) -> tuple[list[list[str]], list[str]]:
    """Rows of cells, and notes. `best` is a template for each row's best mean."""
    marks, (ranks, p) = study.marks(level=level, holm=holm), study.friedman()
    rows = [[escape(label) for label in ("problem", *study.algorithms)]]
    for problem in study.problems:
        rows.append([escape(problem)])
        for name, place in zip(study.algorithms, study.places(problem), strict=True):
            cell = _cell(study, problem, name, "%s" if place else best)
            mark = f" {marks[problem, name][0]}" if (problem, name) in marks else ""
            rows[-1].append(cell + mark)
    infeasible = [
        sum(not score.feasible for score in study.scores if score.algorithm == name)
        for name in study.algorithms
    ]
    if any(infeasible):
        rows.append(["infeasible runs", *map(str, infeasible)])
    counts = study.counts(level=level, holm=holm).values()
    rows.append(["win/tie/loss", "", *("/".join(map(str, count)) for count in counts)])
    rows.append(["Friedman rank", *(f"{rank:.2f}" for rank in ranks.values())])
    sizes = sorted({len(study.values(p, a)) for p in study.problems for a in study.algorithms})
    notes = [
        f"{TITLES[study.indicator]}: mean (deviation) of {' or '.join(map(str, sizes))} seeds. "
        f"+, = and - mark better than, level with and worse than {study.algorithms[0]} "
        f"(Wilcoxon rank-sum at {level:g}{', Holm-corrected' * holm})."
        + ("" if np.isnan(p) else f" Friedman p = {p:.2g}."),
        *(f"Reference for {problem}: {own}." for problem, own in study.references.items()),
    ]
    rivals = len(study.algorithms) - 1
    if rivals and least_p(min(sizes[-1], 100)) * (rivals if holm else 1) >= level:
        notes.insert(1, "These are too few seeds for the test to tell algorithms apart.")
    if any(infeasible):
        notes.insert(1, INFEASIBLE_NOTE)
    return rows, [escape(note) for note in notes]


def _text(study: Scores, level: float, holm: bool) -> str:
    rows, notes = _layout(study, level, holm, one_line, "%s")
    return "\n".join([terminal_table(rows), "", *notes])


def _markdown(study: Scores, level: float, holm: bool) -> str:
    def escape(label: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", one_line(label))

    rows, notes = _layout(study, level, holm, escape, "**%s**")
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{' '.join(notes)}\n"


def _latex(study: Scores, level: float, holm: bool) -> str:
    def escape(label: str) -> str:
        return "".join(_LATEX.get(char, char) for char in one_line(label))

    rows, notes = _layout(study, level, holm, escape, r"\textbf{%s}")
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    rule, count = r"\hline", len(study.problems)
    lines = [rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}", rule, header, rule, *body[:count], rule]
    lines += [*body[count:], rule, r"\end{tabular}", *(f"% {note}" for note in notes), ""]
    return "\n".join(lines)


def _csv(study: Scores, level: float, holm: bool) -> str:
    marks, ranks = study.marks(level=level, holm=holm), study.friedman()[0]
    words = {"+": "better", "=": "level", "-": "worse", "": "baseline"}
    header = (
        "problem algorithm indicator seeds mean deviation verdict p friedman_rank reference "
        "infeasible_runs feasible_mean feasible_deviation"
    )
    rows: list[Sequence[object]] = [header.split()]
    for problem in study.problems:
        for name in study.algorithms:
            values, found = study.values(problem, name), study.feasible(problem, name)
            mark, p = marks.get((problem, name), ("", ""))
            cell = (problem, name, study.indicator, len(values), *mean_and_deviation(values))
            tests = (words[mark], p, ranks[name], study.references[problem])
            rows.append((*cell, *tests, int((~found).sum()), *mean_and_deviation(values[found])))
    return csv_text(rows)


STYLES = {"text": _text, "csv": _csv, "markdown": _markdown, "latex": _latex}
