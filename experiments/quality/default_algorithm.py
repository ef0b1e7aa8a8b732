"""The evidence for SASPlus. Finished cells are kept, so the command can be repeated to resume.

    python -m experiments.quality.default_algorithm [PART ...]

SASPlus was tuned with seeds below 30 and from 1000 up, on the problems that docs/sas-plus.md
lists. On those problems these runs use seeds from 100. `scarce` needs `pip install optuna`.
"""

import argparse
import itertools
import os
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
    read_rows,
    write_rows,
)
from experiments.paper import settings as paper
from experiments.paper.plan import run_column, sized
from experiments.quality import peer_problems as peers
from experiments.quality.variable_problems import portfolio

ABLATIONS: dict[str, dict[str, Any]] = {
    "SASPlus": {},
    "archive=False": {"archive": False},
    "normalize=False": {"normalize": False},
    "mix=False": {"mix": False},
    "scouts=0": {"scouts": 0},
    "focus=0": {"focus": 0},
    "contraction=0": {"contraction": 0},
    "jump_rate=0": {"jump_rate": 0},
    "trade_off=0, margin=0": {"trade_off": 0, "margin": 0},
}
MANY_SEEDS, ABLATION_SEEDS = 10, 5
LEVEL = 0.005  # means that differ by less than this share count as level
WORDS = {"+": "worse", "=": "level", "-": "better"}  # of SASPlus, from a rival's mark


def run_plus(
    labels: list[str],
    options: argparse.Namespace,
    name: str = "SASPlus",
    seeds: int = paper.SEEDS,
    **more: Any,
) -> jaxsas.Comparison:
    suite = {label: paper.problem(label) for label in labels}
    algorithm = {name: sized(jaxsas.SASPlus, **ABLATIONS[name])}
    return jaxsas.compare(
        algorithm,
        suite,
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
            "verdict": WORDS[
                "=" if abs(ratios[-1] - 1) < LEVEL else "-" if ratios[-1] < 1 else "+"
            ],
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
    """Mean IGD+, and the rank-sum verdict against the better of the two rivals."""
    labels = paper.many_objective()
    columns = [run_plus(labels, options, seeds=MANY_SEEDS, indicator="igd_plus")]
    columns += [
        run_column(name, labels, options.work / "rivals", MANY_SEEDS, indicator="igd_plus")
        for name in ("MOEA/D-SAS", "NSGA-III")
    ]
    yield from verdicts(jaxsas.Comparison(score for column in columns for score in column.scores))


def scarce(options: argparse.Namespace) -> Iterator[Row]:
    """Mean hypervolume as a share of the best run's, after 300 evaluations."""
    yield from verdicts(peers.hypervolumes(peers.SMALL, [peers.TPE], 300, options.work), level=0)


def overhead(options: argparse.Namespace) -> Iterator[Row]:
    """Milliseconds per evaluation over 300 evaluations. Run it on an idle machine."""
    os.environ["JAXSAS_CACHE"] = "off"
    for name in ("tnk", "welded_beam", "carside", "zdt1"):
        yield {"problem": name} | peers.own_milliseconds(name, 300)


def engineering(options: argparse.Namespace) -> Iterator[Row]:
    """Mean hypervolume as a share of the best run's, after 10,000 evaluations."""
    rivals = ["pymoo SMS-EMOA"]
    yield from verdicts(peers.hypervolumes(peers.ENGINEERING, rivals, 10_000, options.work))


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
    plain = on_suites(("mw", "lircmop"), {"relax=False": jaxsas.SASPlus(relax=False)}, options)
    for row in verdicts(study):
        yield row | {"relax=False": plain.values(row["problem"], "relax=False").mean()}


def unseen_suites(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD at 100,000 evaluations, against CCMO on DAS-CMOP and NSGA-III on MaF."""
    for suite, rival in (("dascmop", jaxsas.CCMO()), ("maf", jaxsas.NSGA3())):
        for row in verdicts(on_suites((suite,), {rival.name: rival}, options)):
            theirs, verdict = row.pop(rival.name), row.pop("verdict")
            yield row | {"rival": rival.name, "its IGD": theirs, "verdict": verdict}


def equality(options: argparse.Namespace) -> Iterator[Row]:
    """Ten shares that an equality makes sum to 1: hypervolume over that of the exact front."""
    problem, _, point, front = case = portfolio(equality=True)
    best = case.hypervolume(np.asarray(front))
    for budget, relax in itertools.product((20_000, 100_000), (True, False)):
        result = jaxsas.minimize(
            problem, jaxsas.SASPlus(relax=relax), seeds=range(100, 130), evaluations=budget
        )
        shares = result.score(point, "hypervolume") / best
        yield {
            "evaluations": f"{budget:,}",
            "relax": relax,
            "mean": shares.mean(),
            "least": shares.min(),
        }


def verdicts(study: jaxsas.Comparison, level: float = LEVEL) -> Iterator[Row]:
    marks = study.marks()
    for label in study.problems:
        rival = min(study.algorithms[1:], key=lambda name: study.costs(label, name).mean())
        means = {name: study.values(label, name).mean() for name in study.algorithms}
        close = abs(means["SASPlus"] / means[rival] - 1) < level
        yield {
            "problem": label,
            **means,
            "verdict": WORDS["=" if close else marks[label, rival][0]],
        }


def ablated_means(name: str, options: argparse.Namespace) -> dict[str, dict[str, float]]:
    """A variant's mean score by suite and problem."""
    studies = {
        "paper's 17": run_plus(paper.MAIN_PROBLEMS, options, name, ABLATION_SEEDS),
        "8 objectives": run_plus(
            paper.many_objective(sizes=[8]), options, name, ABLATION_SEEDS, indicator="igd_plus"
        ),
        "short ZDT": jaxsas.compare(
            {name: jaxsas.SASPlus(100, **ABLATIONS[name])},
            [jaxsas.get_problem(f"zdt{number}") for number in (1, 2, 3, 4, 6)],
            seeds=range(100, 100 + MANY_SEEDS),
            evaluations=30_000,
            out=options.work / "short",
        ),
    }
    return {
        suite: {label: study.values(label, name).mean() for label in study.problems}
        for suite, study in studies.items()
    }


def ablation(options: argparse.Namespace) -> Iterator[Row]:
    """Mean scores with one part switched off at a time, over those of the whole SASPlus."""
    whole = ablated_means("SASPlus", options)
    for name in list(ABLATIONS)[1:]:
        changes = {
            suite: {label: mean / whole[suite][label] for label, mean in means.items()}
            for suite, means in ablated_means(name, options).items()
        }
        ranked = sorted((x, label) for suite in changes.values() for label, x in suite.items())
        described = [f"{label} x{x:.2f}" for x, label in ranked]
        yield {
            "variant": name,
            **{suite: geometric_mean(list(own.values())) for suite, own in changes.items()},
            "hurt most": f"{described[-1]}, {described[-2]}",
            "helped most": described[0],
        }


def small_parts(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD of 30 seeds on UF without one part, over the stored means of `paper`."""
    whole = {row["problem"]: row["SASPlus"] for row in read_rows(RESULTS / "plus-paper.csv")}
    for name in ("contraction=0", "focus=0"):
        study = run_plus(paper.MAIN_PROBLEMS[:10], options, name)
        ratios = {p: study.values(p, name).mean() / float(whole[p]) for p in study.problems}
        yield {"variant": name, **ratios, "geometric mean": geometric_mean(list(ratios.values()))}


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
    "overhead": overhead,
    "engineering": engineering,
    "constrained": constrained,
    "equality": equality,
    "unseen": on_unseen,
    "unseen-suites": unseen_suites,
    "ablation": ablation,
    "small-parts": small_parts,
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
