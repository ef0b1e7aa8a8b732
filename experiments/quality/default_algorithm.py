"""The evidence for SASPlus. Finished cells are kept, so the command can be repeated to resume.

    python -m experiments.quality.default_algorithm [PART ...]

SASPlus was tuned with seeds below 30 and from 1000 up, on the problems that docs/evidence.md
lists. On those problems these runs use seeds from 100. `scarce` needs `pip install optuna`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jaxsas
from experiments.measuring import (
    RESULTS,
    ROOT,
    Row,
    geometric_mean,
    markdown,
    parse_with_parts,
    write_rows,
)
from experiments.paper import settings as paper
from experiments.paper.plan import run_column, sized
from experiments.quality import peer_problems as peers
from experiments.verdict import judge

MANY_SEEDS = 10


def run_plus(
    labels: list[str], options: argparse.Namespace, seeds: int = paper.SEEDS, **more: Any
) -> jaxsas.Comparison:
    return jaxsas.compare(
        {"SASPlus": sized(jaxsas.SASPlus)},
        {label: paper.problem(label) for label in labels},
        seeds=range(100, 100 + seeds),
        evaluations=paper.BUDGET,
        out=options.work / f"{seeds}-seeds",
        **more,
    )


def best_published(label: str) -> tuple[float, str]:
    return min(
        (mean, name) for (_, own, name), (mean, _) in paper.published().items() if own == label
    )


def against_paper(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD of 30 seeds over the best mean of any algorithm in Tables III to V."""
    study = run_plus(paper.MAIN_PROBLEMS, options)
    study.to_csv(options.out / "scores" / "sas-plus.csv")
    ratios = []
    for label in study.problems:
        values, (best, holder) = study.values(label, "SASPlus"), best_published(label)
        ratios.append(values.mean() / best)
        yield {
            "problem": label,
            "SASPlus": values.mean(),
            "deviation": values.std(ddof=1),
            "best published": best,
            "by": holder,
            "ratio": ratios[-1],
            "verdict": judge(values, best, np.mean).word,
        }
    yield {
        "problem": "geometric mean",
        "SASPlus": "",
        "deviation": "",
        "best published": "",
        "by": "",
        "ratio": geometric_mean(ratios),
        "verdict": "",
    }


def many(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD+, and the verdict against the better of the two rivals."""
    labels = paper.many_objective()
    columns = [run_plus(labels, options, seeds=MANY_SEEDS, indicator="igd_plus")]
    columns += [
        run_column(name, labels, options.work / "rivals", MANY_SEEDS, indicator="igd_plus")
        for name in ("MOEA/D-SAS", "NSGA-III")
    ]
    yield from verdicts(jaxsas.Comparison(score for column in columns for score in column.scores))


def scarce(options: argparse.Namespace) -> Iterator[Row]:
    """Mean hypervolume as a share of the best run's, after 300 evaluations."""
    yield from verdicts(peers.hypervolumes(peers.SMALL, [peers.TPE], 300, options.work))


def on_unseen(options: argparse.Namespace) -> Iterator[Row]:
    """Mean hypervolume as a share of the best run's, with N = 100 and 30,000 evaluations."""
    rivals, ours = ["pymoo NSGA-II", "pymoo NSGA-III"], jaxsas.SASPlus(peers.POP_SIZE)
    yield from verdicts(peers.hypervolumes(peers.UNSEEN, rivals, 30_000, options.work, ours))


def on_suites(
    suites: tuple[str, ...], rivals: dict[str, Any], options: argparse.Namespace
) -> jaxsas.Comparison:
    names = [name for name in jaxsas.problem_names() if name.rstrip("0123456789") in suites]
    return jaxsas.compare(
        {"SASPlus": jaxsas.SASPlus(), **rivals},
        [jaxsas.get_problem(name) for name in names],
        seeds=range(100, 100 + MANY_SEEDS),
        evaluations=100_000,
        out=options.work / "suites",
    )


def constrained(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD at 100,000 evaluations, which is infinite if a run found nothing feasible."""
    study = on_suites(("mw", "lircmop"), {"CCMO": jaxsas.CCMO()}, options)
    yield from verdicts(study)


def irregular(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD at 100,000 evaluations, against CCMO on DAS-CMOP and NSGA-III on MaF."""
    for suite, rival in (("dascmop", jaxsas.CCMO()), ("maf", jaxsas.NSGA3())):
        for row in verdicts(on_suites((suite,), {rival.name: rival}, options)):
            theirs, verdict = row.pop(rival.name), row.pop("verdict")
            yield row | {"rival": rival.name, "its IGD": theirs, "verdict": verdict}


def verdicts(study: jaxsas.Comparison) -> Iterator[Row]:
    """The mean scores, and the verdict against the rival with the best one."""
    for label in study.problems:
        ours, *rivals = (study.costs(label, name) for name in study.algorithms)
        means = {name: study.values(label, name).mean() for name in study.algorithms}
        verdict = judge(ours, min(rivals, key=np.mean), np.mean)
        yield {"problem": label, **means, "verdict": verdict.word}


def shifted_spheres(x: Any) -> Any:
    """DTLZ2 for two objectives, with its optimum moved off the centre of the box."""
    g = jnp.sum((x[1:] - (0.5 + 0.3 * np.sin(np.arange(1, len(x)))).astype(x.dtype)) ** 2)
    return (1 + g) * jnp.array([jnp.cos(np.pi / 2 * x[0]), jnp.sin(np.pi / 2 * x[0])])


def gradients(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD of 10 seeds at 100,000 charged evaluations; a gradient is charged as three."""
    circle = jaxsas.get_problem("dtlz2", n_obj=2).pareto_front
    smooth = jaxsas.Problem(
        shifted_spheres, np.zeros(1000), np.ones(1000), front=circle, name="smooth"
    )
    refinement = jaxsas.Refinement(optax.adam(0.02))
    for problem in (smooth, jaxsas.get_problem("dtlz3", n_var=30)):
        plain, refined = (
            jaxsas.minimize(problem, seeds=10, evaluations=100_000, refinement=r)
            .score(problem.pareto_front())
            .mean()
            for r in (None, refinement)
        )
        yield {
            "problem": problem.name,
            "variables": problem.n_var,
            "without": plain,
            "with": refined,
            "ratio": refined / plain,
        }


PARTS = {
    "paper": against_paper,
    "many": many,
    "scarce": scarce,
    "constrained": constrained,
    "unseen": on_unseen,
    "irregular": irregular,
    "gradients": gradients,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--work", type=Path, default=ROOT / "results" / "study", help="for checkpoints"
    )
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parse_with_parts(parser, PARTS)
    for name in options.parts:
        rows = list(PARTS[name](options))
        write_rows(options.out / f"plus-{name}.csv", rows)
        print(f"{name}: {PARTS[name].__doc__}\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
