"""Tables III, IV, V, VII and VIII and Figures 3 to 6 of Cai et al. (2017), beside the published.

python -m experiments.paper.study            # run what is missing, then write everything
python -m experiments.paper.study --tables   # only the tables, from the stored scores
python -m experiments.paper.study --quick    # a small sample of each, to check that it runs
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, ROOT, markdown
from experiments.paper import figures as paper_figures
from experiments.paper import settings as paper
from experiments.paper.plan import COLUMNS, DEGENERATE, run_column
from experiments.verdict import judge

SAS = "MOEA/D-SAS"
MARKS = {"better": "+", "level": "=", "worse": "-"}
TABLES = {
    "III": ([SAS, "MOEA/D", "MOEA/D-DE", "MSOPS-II", "NSGA-II"], paper.MAIN_PROBLEMS),
    "IV": ([SAS, "MOEA/D-STM"], paper.MAIN_PROBLEMS),
    "V": ([SAS, "MOEA/D-SAS(a)", "MOEA/D-SAS(n)"], paper.MAIN_PROBLEMS),
    "VII": ([SAS, "NSGA-III"], paper.many_objective()),
    "VIII": ([SAS, "MOEA/D-AWA"], COLUMNS["MOEA/D-AWA"].problems),
    "list-size": ([SAS, "MOEA/D-SAS(L=2N)"], DEGENERATE),
    "tchebycheff": (
        [SAS, "MOEA/D-DE", "MOEA/D-DE(dividing)"],
        COLUMNS["MOEA/D-DE(dividing)"].problems,
    ),
}
QUICK = {SAS: ["uf1", "dtlz5-m10"], "MOEA/D-STM": ["uf1"], "NSGA-III": ["dtlz5-m10"]}


def tables(out: Path) -> dict[str, str]:
    """Each table as Markdown, from the scores in `out`. Published means are in brackets."""
    files = [
        path
        for column in COLUMNS.values()
        if (path := out / "scores" / f"{column.file}.csv").exists()
    ]
    scores = [score for path in files for score in jaxsas.Comparison.from_csv(path).scores]
    cells = {(score.problem, score.algorithm) for score in scores}
    written = {}
    for title, (algorithms, problems) in TABLES.items():
        algorithms = [a for a in algorithms if any((p, a) in cells for p in problems)]
        problems = [p for p in problems if all((p, a) in cells for a in algorithms)]
        if problems and len(algorithms) > 1:
            own = [
                s
                for a in algorithms
                for p in problems
                for s in scores
                if (s.problem, s.algorithm) == (p, a)
            ]
            written[title] = _beside_published(jaxsas.Comparison(own))
    return written


def _beside_published(study: jaxsas.Comparison) -> str:
    published = {key[1:]: mean for key, (mean, _) in paper.published().items()}
    marks = {
        (p, name): MARKS[judge(study.costs(p, name), study.costs(p, SAS), np.mean).word]
        for p in study.problems
        for name in study.algorithms[1:]
    }

    def cell(problem: str, name: str) -> str:
        values = study.values(problem, name)
        text = f"{values.mean():.2e} ({values.std(ddof=1):.0e})"
        text += f" {marks[problem, name]}" if (problem, name) in marks else ""
        return text + (f" [{published[problem, name]:.2e}]" if (problem, name) in published else "")

    rows = [{"problem": p, **{a: cell(p, a) for a in study.algorithms}} for p in study.problems]
    found = Counter((name, mark) for (_, name), mark in marks.items())
    counts = {a: "/".join(str(found[a, mark]) for mark in "+=-") for a in study.algorithms[1:]}
    return markdown([*rows, {"problem": "+/=/-", SAS: "", **counts}])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--tables", action="store_true")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--work", type=Path, help="for checkpoints (default: results/study)")
    parser.add_argument(
        "--out", type=Path, help="for scores and figures (default: experiments/results)"
    )
    options = parser.parse_args(argv)
    work = options.work or ROOT / "results" / ("quick-study" if options.quick else "study")
    out = options.out or (work if options.quick else RESULTS)
    if not options.tables:
        plan = (
            QUICK if options.quick else {name: column.problems for name, column in COLUMNS.items()}
        )
        size = {"seeds": 3, "budget": 3000} if options.quick else {}
        results: paper_figures.Results = {}
        for name, problems in plan.items():
            print(f"{name} on {len(problems)} problems", flush=True)
            study = run_column(name, problems, work, **size)
            study.to_csv(out / "scores" / f"{COLUMNS[name].file}.csv")
            results |= study.results
        paper_figures.draw_all(results, out)
    for title, table in tables(out).items():
        print(f"Table {title}\n\n{table}")


if __name__ == "__main__":
    main()
