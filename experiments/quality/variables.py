"""Named variables beside pymoo.

python -m experiments.quality.variables [pymoo] [quality]

Scores are hypervolumes of 10 seeds with 100 members, as shares of the exact front's (portfolio),
of greedy filling's (knapsack) or of the best run's (tour, laminate). pymoo's NSGA-II removes
duplicates, and has the better of its own operators at their default settings.
"""

import argparse

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, Row, parse_with_parts, read_rows, write_rows
from experiments.quality import variable_peers as peers
from experiments.quality.variable_problems import CASES
from experiments.verdict import judge

SEEDS = 10
PEER_RUNS = RESULTS / "variables-pymoo.csv"
ALGORITHMS = (jaxsas.SASPlus(), jaxsas.NSGA2(), jaxsas.MOEADSAS(normalize=True))


def pymoo() -> None:
    """Each run's hypervolume, which the other parts read."""
    rows = []
    for name, variants in peers.OPERATORS.items():
        case = CASES[name]()
        for operators in variants:
            for seed in range(SEEDS):
                F = peers.front(case, operators, seed)
                run = {"problem": name, "operators": operators, "seed": seed}
                rows.append(run | {"hypervolume": case.hypervolume(F)})
        write_rows(PEER_RUNS, rows)


def best_peer(name: str) -> tuple[list[float], str]:
    """The stored hypervolumes of the operators with which pymoo does best, and their name."""
    runs: dict[str, list[float]] = {}
    for row in read_rows(PEER_RUNS):
        if row["problem"] == name:
            runs.setdefault(row["operators"], []).append(float(row["hypervolume"]))
    best = max(runs, key=lambda operators: np.median(runs[operators]))
    return runs[best], best


def quality() -> None:
    rows: list[Row] = []
    for name, make in CASES.items():
        case, volumes = make(), {}
        for algorithm in ALGORITHMS:
            result = jaxsas.minimize(
                case.problem, algorithm, seeds=SEEDS, evaluations=case.evaluations
            )
            volumes[algorithm.name] = [case.hypervolume(result.front(i)[1]) for i in range(SEEDS)]
        peer = best_peer(name)[0] if name in peers.OPERATORS else None
        if peer is not None:
            volumes["pymoo NSGA-II"] = peer
        known = case.yardstick
        unit = np.max(list(volumes.values())) if known is None else case.hypervolume(known)
        for label, own in volumes.items():
            low, median, high = np.percentile(own, [0, 50, 100]) / unit
            word = "" if peer is None or own is peer else judge(own, peer, maximize=True).word
            rows.append(
                {"problem": name, "algorithm": label}
                | {"median": f"{median:.4f}", "worst": f"{low:.4f}", "best": f"{high:.4f}"}
                | {"against pymoo": word}
            )
    write_rows(RESULTS / "variables-quality.csv", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pymoo, quality)}
    for part in parse_with_parts(argparse.ArgumentParser(description=__doc__), parts).parts:
        parts[part]()
