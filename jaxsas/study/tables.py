"""A comparison as a table. Labels are escaped for each format, so they stay text."""

import io
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsas.results.files.export import csv_text
from jaxsas.study.names import Names
from jaxsas.study.scores import ESTIMATED, Scores
from jaxsas.study.statistics import least_p, mean_and_deviation

NUMBER_FORMAT = (".3e", ".1e")  # of a mean and of its deviation
INFEASIBLE_NOTE = (
    "An infeasible run found no feasible point. Such runs rank last in the tests and ranks; "
    "the mean and deviation are those of the other runs."
)
OUTSIDE_NOTE = (
    "A cell says outside where no point of any run lies within the reference box, so that the "
    "hypervolume is 0. Two such cells cannot be compared, and a row of them has no ranks; give a "
    "farther point in references=, or use IGD+."
)
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip


class Options(NamedTuple):
    names: Names
    level: float
    holm: bool
    formats: tuple[str, str]


class Markup(NamedTuple):
    """How one style writes the parts of a table."""

    text: Callable[[str], str]
    numbers: Callable[[str], str] = str
    best: str = "%s"  # a template for each row's best mean
    marks: Sequence[str] = "+=-"


def checked_formats(given: str | Sequence[str]) -> tuple[str, str]:
    """The formats of a mean and of its deviation, from one format or a pair."""
    formats = [given] * 2 if isinstance(given, str) else given
    paired = isinstance(formats, list | tuple) and len(formats) == 2
    if not (
        paired and all(isinstance(f, str) and re.fullmatch(r"\.\d\d?[efg]", f) for f in formats)
    ):
        raise ValueError(
            'number_format must be such as ".2e", ".4f" or ".3g", or a pair of them for the mean '
            f"and the deviation, got {given!r}"
        )
    return formats[0], formats[1]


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


def _cell(study: Scores, problem: str, algorithm: str, options: Options, markup: Markup) -> str:
    found = study.feasible(problem, algorithm)
    if not found.any():
        return f"all {len(found)} infeasible"
    if study.outside_box(problem, algorithm):
        return "outside"
    mean, deviation = mean_and_deviation(study.values(problem, algorithm)[found])
    spread = "" if np.isnan(deviation) else f" ({deviation:{options.formats[1]}})"
    cell = markup.best % markup.numbers(f"{mean:{options.formats[0]}}{spread}")
    return cell if found.all() else f"{cell}, {(~found).sum()} infeasible"


def _layout(study: Scores, options: Options, markup: Markup) -> list[list[str]]:
    """Rows of cells: the labels, then each problem, and then the totals."""
    marks = study.marks(level=options.level, holm=options.holm)
    signs, ordinary = dict(zip("+=-", markup.marks, strict=True)), markup._replace(best="%s")
    rows = [[markup.text(label) for label in ("problem", *study.algorithms)]]
    for problem in study.problems:
        rows.append([markup.text(options.names.title(problem))])
        for name, place in zip(study.algorithms, study.places(problem), strict=True):
            cell = _cell(study, problem, name, options, ordinary if place else markup)
            sign = signs.get(marks[problem, name][0]) if (problem, name) in marks else None
            rows[-1].append(f"{cell} {sign}" if sign else cell)
    if any(infeasible := _infeasible_runs(study)):
        rows.append(["infeasible runs", *map(str, infeasible)])
    counts = study.counts(level=options.level, holm=options.holm).values()
    rows.append(["win/tie/loss", "", *("/".join(map(str, count)) for count in counts)])
    if study.ranked_problems:
        rows.append(["Friedman rank", *(f"{rank:.2f}" for rank in study.friedman()[0].values())])
    return rows


def _infeasible_runs(study: Scores) -> list[int]:
    return [sum((~study.feasible(p, a)).sum() for p in study.problems) for a in study.algorithms]


def _notes(study: Scores, options: Options) -> list[str]:
    level, holm, p = options.level, options.holm, study.friedman()[1]
    sizes = sorted({len(study.values(p, a)) for p in study.problems for a in study.algorithms})
    notes = [
        f"{study.title()}: mean (deviation) of {' or '.join(map(str, sizes))} seeds. "
        f"+, = and - mark better than, level with and worse than {study.algorithms[0]} "
        f"(Wilcoxon rank-sum at {level:g}{', Holm-corrected' * holm})."
        + ("" if np.isnan(p) else f" Friedman p = {p:.2g}."),
        *(
            f"Reference for {options.names.title(problem)}: {reference}."
            for problem, reference in study.references.items()
        ),
    ]
    rivals = len(study.algorithms) - 1
    if rivals and least_p(min(sizes[-1], 100)) * (rivals if holm else 1) >= level:
        notes.insert(1, "These are too few seeds for the test to tell algorithms apart.")
    if any(_infeasible_runs(study)):
        notes.insert(1, INFEASIBLE_NOTE)
    if any(study.outside_box(p, a) for p in study.problems for a in study.algorithms):
        notes.insert(1, OUTSIDE_NOTE)
    return notes


def _text(study: Scores, options: Options) -> str:
    table = terminal_table(_layout(study, options, Markup(one_line)))
    return "\n".join([table, "", *map(one_line, _notes(study, options))])


def _markdown(study: Scores, options: Options) -> str:
    def escape(label: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", one_line(label))

    rows = _layout(study, options, Markup(escape, best="**%s**"))
    rows.insert(1, ["---"] * len(rows[0]))
    notes = " ".join(map(escape, _notes(study, options)))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{notes}\n"


def _latex(study: Scores, options: Options) -> str:
    """A `tabular` that needs no package. It has columns for the problems' sizes."""

    def escape(label: str) -> str:
        return "".join(_LATEX.get(char, char) for char in one_line(label))

    def numbers(text: str) -> str:
        text = re.sub(r"e([-+])0*(\d+)", r"\\mathrm{e}{\1\2}", text)
        return "$" + text.replace(" ", r"\,") + "$"

    markup = Markup(escape, numbers, r"{\boldmath%s}", ("$+$", r"$\approx$", "$-$"))
    (_, *rows), names, count = _layout(study, options, markup), options.names, len(study.problems)
    sized = any(problem.n_obj for problem in names.problems.values())
    leading = ["Problem", "$M$", "$D$"] if sized else ["Problem"]
    header = [*leading, *(escape(names.algorithms[label]) for label in study.algorithms)]
    estimated = [ESTIMATED in study.references[problem] for problem in study.problems]
    body, totals = [], []
    for problem, (_, *cells), marked in zip(study.problems, rows, estimated, strict=False):
        name, *sizes = names.problems[problem]
        heading = [escape(name) + r"$^\dagger$" * marked, *(str(size or "") for size in sizes)]
        body.append([*heading[: len(leading)], *cells])
    for label, *cells in rows[count:]:
        label = r"$+/{\approx}/-$" if label == "win/tie/loss" else label[0].upper() + label[1:]
        totals.append([rf"\multicolumn{{{len(leading)}}}{{l}}{{{label}}}", *cells])
    footnote = (
        rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize$^\dagger$Estimated by sampling.}}"
    )
    columns = "lrr"[: len(leading)] + "l" * len(study.algorithms)
    lines = [rf"\begin{{tabular}}{{{columns}}}"]
    for block in ([header], body, totals, [[footnote]] * any(estimated)):
        lines += [r"\hline", *(" & ".join(row) + r" \\" for row in block)]
    notes = (f"% {escape(note)}" for note in _notes(study, options))
    return "\n".join([*lines, r"\end{tabular}", *notes, ""])


def _csv(study: Scores, options: Options) -> str:
    marks, ranks = study.marks(level=options.level, holm=options.holm), study.friedman()[0]
    words = {"+": "better", "=": "level", "-": "worse", "?": "outside", "": "baseline"}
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
