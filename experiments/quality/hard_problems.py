"""The default with no settings on coupled, large, rugged and noisy problems, and with preferences.

    python -m experiments.quality.hard_problems [PART ...]

The default was tuned with seeds below 30 and on instances 0 to 2. These runs use others.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

import jaxsas
from experiments.measuring import (
    RESULTS,
    Row,
    geometric_mean,
    markdown,
    parse_with_parts,
    read_rows,
    write_rows,
)
from experiments.quality import generated
from experiments.verdict import judge

INSTANCE = 100
VALLEYS = ((30, 1e6, 100_000), (100, 1e4, 300_000), (1000, 100, 300_000), (5000, 1, 300_000))
KNAPSACKS = ((500, 2, 0.5), (150, 3, 0.5), (80, 4, 0.5), (1500, 2, 0.02))
# The best mean IGD of any entry to the CEC 2009 competition, on UF1 to UF10.
RECORDS = (0.00435, 0.00615, 0.00742, 0.02356, 0.01489, 0.00587, 0.00444, 0.0584, 0.04896, 0.15306)


def seeds(count: int) -> range:
    return range(100, 100 + count)


def igds(problem: jaxsas.Problem, algorithm: Any, budget: int, count: int) -> NDArray:
    result = jaxsas.minimize(problem, algorithm, seeds=seeds(count), evaluations=budget)
    return result.score(problem.pareto_front())


def valleys() -> Iterator[Row]:
    """The share of the exact hypervolume, over five seeds."""
    cases = [
        (f"condition {condition:,.0f}", generated.valley(n_var, condition, INSTANCE), budget)
        for n_var, condition, budget in VALLEYS
    ]
    for kind, problem, budget in [*cases, ("curved", generated.curved_valley(20, INSTANCE), 10**5)]:
        result = jaxsas.minimize(problem, seeds=seeds(5), evaluations=budget)
        exact = 0.5 if kind == "curved" else generated.EXACT_HYPERVOLUME
        shares = result.score([1, 1], "hypervolume") / exact
        sizes = {"valley": kind, "variables": f"{problem.n_var:,}", "evaluations": f"{budget:,}"}
        yield sizes | {"median": np.median(shares), "least": shares.min()}


def knapsacks() -> Iterator[Row]:
    """The share of the exact solutions' hypervolume after 50,000 evaluations, over five seeds."""
    for items, n_obj, room in KNAPSACKS:
        problem = generated.knapsack(items, n_obj, INSTANCE, room)
        result = jaxsas.minimize(problem, seeds=seeds(5), evaluations=50_000)
        shares = generated.share_of_front(result, problem.pareto_front())
        sizes = {"items": f"{items:,}", "objectives": n_obj, "weight allowed": f"{room:.0%}"}
        yield sizes | {"median": np.median(shares), "least": shares.min()}


def cec() -> Iterator[Row]:
    """Mean IGD of ten seeds with 100 points at 300,000 evaluations, over CEC 2009's records."""
    problems = [jaxsas.get_problem(f"uf{number}") for number in range(1, 11)]
    results, ratios = jaxsas.minimize(problems, seeds=seeds(10), evaluations=300_000), []
    for problem, result, record in zip(problems, results, RECORDS, strict=True):
        verdict = judge(result.score(problem.pareto_front()), record, np.mean)
        ratios.append(verdict.ours / record)
        yield {
            "problem": problem.name,
            "SASPlus": verdict.ours,
            "record": record,
            "ratio": ratios[-1],
            "verdict": verdict.word,
        }
    blank = {"problem": "geometric mean", "SASPlus": "", "record": ""}
    yield blank | {"ratio": geometric_mean(ratios), "verdict": ""}


def rugged() -> Iterator[Row]:
    """Median IGD of 20 seeds, and how many end above 0.05, which no true front scores."""
    rastrigin = generated.shifted_rastrigin(10, INSTANCE)
    cases: list[Any] = [(rastrigin, jaxsas.NSGA2(), budget) for budget in (500, 5000, 30_000)]
    cases.append((jaxsas.get_problem("dascmop4", difficulty=9), jaxsas.NSGA3(), 60_000))
    for problem, rival, budget in cases:
        ours, theirs = (igds(problem, algorithm, budget, 20) for algorithm in (None, rival))
        yield {
            "problem": problem.name,
            "evaluations": f"{budget:,}",
            "SASPlus": np.median(ours),
            "seeds above 0.05": int((ours > 0.05).sum()),
            "rival": rival.name,
            "its IGD": np.median(theirs),
            "its seeds above 0.05": int((theirs > 0.05).sum()),
        }


def lsmop() -> Iterator[Row]:
    """Median IGD of five seeds with 1,000 variables and 100,000 evaluations, against EvoMO's."""
    stored = read_rows(RESULTS / "lsmop-evomo.csv")
    problems = [jaxsas.get_problem(f"lsmop{number}", n_var=1000) for number in range(1, 10)]
    results = jaxsas.minimize(problems, seeds=seeds(5), evaluations=100_000)
    for problem, result in zip(problems, results, strict=True):
        ours = result.score(problem.pareto_front())
        theirs = np.array([float(row["igd"]) for row in stored if row["problem"] == problem.name])
        medians = {"SASPlus": np.median(ours), "LMOCSO": np.median(theirs)}
        yield {"problem": problem.name, **medians, "verdict": judge(ours, theirs).word}


def noise() -> Iterator[Row]:
    """Mean hypervolume of 20 seeds, as reported and without the noise of a tenth of the range."""
    problem = generated.noisy_curve(0.1)
    lucky = jaxsas.SASPlus(proposers=[jaxsas.proposers.Breeding()])
    for budget in (3000, 10_000, 30_000):
        row: Row = {"evaluations": f"{budget:,}"}
        for suffix, algorithm in (("", None), (", breeding alone", lucky)):
            result = jaxsas.minimize(problem, algorithm, seeds=seeds(20), evaluations=budget)
            reported, true = generated.reported_and_true(result).mean(axis=0)
            row |= {f"reported{suffix}": reported, f"true{suffix}": true}
        yield row


def aspiration() -> Iterator[Row]:
    """On DTLZ2 at 20,000 evaluations, with one point beyond the front and one behind it.

    The figures are medians of five seeds: the members' mean distance from the front, and from the
    nearer of the two points of the front that are nearest to the aspiration points.
    """
    from pymoo.algorithms.moo.rnsga2 import RNSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    for n_obj in (2, 3, 5):
        rising, size = np.arange(1.0, n_obj + 1), {"n_obj": n_obj, "n_var": n_obj + 9}
        nearest = np.stack([rising, rising[::-1]]) / np.linalg.norm(rising)
        points = nearest * [[0.7], [1.2]]
        algorithm, peer = jaxsas.SASPlus(aspiration=points), get_problem("dtlz2", **size)
        ours = jaxsas.minimize(
            jaxsas.get_problem("dtlz2", **size), algorithm, seeds=seeds(5), evaluations=20_000
        )
        theirs = [
            minimize(peer, RNSGA2(points), ("n_eval", 20_000), seed=seed).pop.get("F")
            for seed in seeds(5)
        ]
        for name, fronts in (("SASPlus", ours.F), ("R-NSGA-II", theirs)):
            yield {
                "objectives": n_obj,
                "algorithm": name,
                "from the front": np.median([np.linalg.norm(F, axis=1).mean() - 1 for F in fronts]),
                "from the preferred points": np.median(
                    [cdist(F, nearest).min(axis=1).mean() for F in fronts]
                ),
            }


PARTS = {
    part.__name__: part for part in (valleys, knapsacks, cec, rugged, lsmop, noise, aspiration)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parse_with_parts(parser, PARTS)
    for name in options.parts:
        rows = list(PARTS[name]())
        write_rows(options.out / f"plus-{name}.csv", rows)
        print(f"{name}: {PARTS[name].__doc__}\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
