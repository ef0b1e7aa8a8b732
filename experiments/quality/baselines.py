"""RVEA, AGE-MOEA, GDE3, SMS-EMOA and SPEA2 against pymoo's, and CCMO against its published IGD.

    python -m experiments.quality.baselines [PART ...]

pymoo's AGE-MOEA needs `pip install numba`. Each part rewrites its own rows of the stored table.
"""

import argparse
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jaxsas
from experiments import pymoo_setup
from experiments.measuring import RESULTS, Row, markdown, parse_with_parts, read_rows, write_rows
from experiments.quality.agreement import CASES
from experiments.verdict import judge

SEEDS, PEER_SEEDS = 30, 10
BUDGETS = {"RVEA": 25_000, "AGEMOEA": 10_000, "GDE3": 25_000, "SMSEMOA": 5_000, "SPEA2": 10_000}
PUBLISHED = {"mw1": 1.6e-3, "mw3": 4.7e-3}  # CCMO's mean IGD, as later papers quote it


def timed_runs(problem: jaxsas.Problem, algorithm: Any, budget: int) -> tuple[Any, float, float]:
    """The fronts, and the processor seconds of a first short call and of the whole runs."""
    marks = [time.process_time()]
    for evaluations in (2 * algorithm.size, budget):
        result = jaxsas.minimize(
            problem, algorithm, seeds=SEEDS, evaluations=evaluations, progress=False
        )
        marks.append(time.process_time())
    return result.F, marks[1] - marks[0], marks[2] - marks[1]


def against_pymoo(name: str) -> Iterator[Row]:
    """Median IGD, a rank-sum test, and processor seconds for 30 seeds."""
    for label, n_obj, n_var, size in CASES:
        problem = jaxsas.get_problem(label, n_obj=n_obj, n_var=n_var)
        front, budget = problem.pareto_front(), BUDGETS[name] // size * size
        peer = get_problem(label, n_var=n_var, **({"n_obj": n_obj} if n_obj > 2 else {}))
        rival = pymoo_setup.baseline(name, jaxsas.weight_vectors(size, n_obj))
        minimize(peer, rival, ("n_eval", 2 * size), seed=0)  # numba compiles here
        started = time.process_time()
        runs = [minimize(peer, rival, ("n_eval", budget), seed=seed) for seed in range(PEER_SEEDS)]
        extrapolated = (time.process_time() - started) * SEEDS / PEER_SEEDS
        theirs = [jaxsas.igd(run.pop.get("F"), front) for run in runs]

        forms = {name: getattr(jaxsas, name)(size)}
        if name == "RVEA" and n_obj == 2:  # here pymoo halves the paper's penalty
            forms["RVEA(penalty=1)"] = jaxsas.RVEA(size, penalty=1)
        for form, algorithm in forms.items():
            F, compiling, running = timed_runs(problem, algorithm, budget)
            verdict = judge(jaxsas.igd(F, front), theirs)
            yield {
                "algorithm": form,
                "problem": label,
                **verdict.columns("our IGD", "pymoo's IGD"),
                "compile s": compiling,
                "run s": running,
                "pymoo s, extrapolated": extrapolated,
                "speed-up": extrapolated / running,
                "with compiling": extrapolated / (compiling + running),
            }


def ccmo() -> Iterator[Row]:
    """IGD of the feasible front over 30 seeds, at N = 100 and 100,000 evaluations."""
    for label, dtype in (("mw1", "float64"), ("mw1", "float32"), ("mw3", "float32")):
        problem = jaxsas.get_problem(label, front_size=10_000)
        result = jaxsas.minimize(
            problem, jaxsas.CCMO(100), seeds=SEEDS, evaluations=100_000, dtype=dtype
        )
        igd = result.score(problem.pareto_front())[result.feasible.any(axis=1)]
        yield {
            "problem": label,
            "dtype": dtype,
            "feasible runs": len(igd),
            "their mean IGD": igd.mean(),
            "their median": np.median(igd),
            "published mean": PUBLISHED[label],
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
            rows = [row for row in read_rows(path) if not row["algorithm"].startswith(part)] + new
            rows.sort(key=lambda row: list(BUDGETS).index(row["algorithm"].partition("(")[0]))
        write_rows(path, rows)
        print(markdown(new), flush=True)


if __name__ == "__main__":
    main()
