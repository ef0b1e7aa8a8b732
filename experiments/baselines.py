"""RVEA, AGE-MOEA, GDE3 and SMS-EMOA against pymoo's, and CCMO against its published IGD.

    python -m experiments.baselines [PART ...]

pymoo's AGE-MOEA needs `pip install numba`. Each part rewrites its own rows of the stored table.
"""

import argparse
import os
import time
from collections.abc import Iterator

import numpy as np
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from scipy import stats

import jaxsas
from experiments import pymoo_setup
from experiments.agreement import CASES
from experiments.measuring import RESULTS, Row, markdown, parse_with_parts, read_rows, write_rows

SEEDS, PEER_SEEDS = 30, 10
BUDGETS = {"RVEA": 25_000, "AGEMOEA": 10_000, "GDE3": 25_000, "SMSEMOA": 5_000}
PUBLISHED = {"mw1": 1.6e-3, "mw3": 4.7e-3}  # CCMO's mean IGD, as later papers quote it


def against_pymoo(name: str) -> Iterator[Row]:
    """Median IGD, a rank-sum test, and processor seconds for 30 seeds."""
    for label, n_obj, n_var, size in CASES:
        problem = jaxsas.get_problem(label, n_obj=n_obj, n_var=n_var)
        algorithm, budget = getattr(jaxsas, name)(size), BUDGETS[name] // size * size
        marks = [time.process_time()]
        for evaluations in (2 * size, budget):
            result = jaxsas.minimize(
                problem, algorithm, seeds=SEEDS, evaluations=evaluations, progress=False
            )
            marks.append(time.process_time())
        compiling, running = np.diff(marks)

        peer = get_problem(label, n_var=n_var, **({"n_obj": n_obj} if n_obj > 2 else {}))
        rival = pymoo_setup.baseline(name, jaxsas.weight_vectors(size, n_obj))
        minimize(peer, rival, ("n_eval", 2 * size), seed=0)  # numba compiles here
        started = time.process_time()
        runs = [minimize(peer, rival, ("n_eval", budget), seed=seed) for seed in range(PEER_SEEDS)]
        extrapolated = (time.process_time() - started) * SEEDS / PEER_SEEDS

        front = problem.pareto_front()
        ours, theirs = (
            jaxsas.igd(result.F, front),
            [jaxsas.igd(r.pop.get("F"), front) for r in runs],
        )
        p = stats.mannwhitneyu(ours, theirs).pvalue
        ahead = np.median(ours) < np.median(theirs)
        yield {
            "algorithm": name,
            "problem": label,
            "evaluations": budget,
            "our IGD": np.median(ours),
            "pymoo's IGD": np.median(theirs),
            "p": p,
            "verdict": "level" if p >= 0.05 else "better" if ahead else "worse",
            "compile s": compiling,
            "run s": running,
            "pymoo s, extrapolated": extrapolated,
            "speed-up of the run": extrapolated / running,
        }


def ccmo() -> Iterator[Row]:
    """IGD of the feasible front over 30 seeds, at N = 100 and 100,000 evaluations."""
    for label, published in PUBLISHED.items():
        problem = jaxsas.get_problem(label, front_size=10_000)
        result = jaxsas.minimize(problem, jaxsas.CCMO(100), seeds=SEEDS, evaluations=100_000)
        igd = result.score(problem.pareto_front())
        yield {
            "problem": label,
            "mean": igd.mean(),
            "median": np.median(igd),
            "worst": igd.max(),
            "published mean": published,
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parse_with_parts(parser, [*BUDGETS, "CCMO"]).parts
    os.environ["JAXSAS_CACHE"] = "off"
    for part in parts:
        path = RESULTS / f"baselines-{'ccmo' if part == 'CCMO' else 'pymoo'}.csv"
        new = rows = list(ccmo() if part == "CCMO" else against_pymoo(part))
        if part != "CCMO" and path.exists():
            rows = [row for row in read_rows(path) if row["algorithm"] != part] + new
            rows.sort(key=lambda row: list(BUDGETS).index(row["algorithm"]))
        write_rows(path, rows)
        print(markdown(new), flush=True)


if __name__ == "__main__":
    main()
