"""What old runs are worth to the default, and what pending trials cost it.

    python -m experiments.quality.earlier_runs [PART ...]

Finished runs are kept in --work, so the command can be repeated to resume. After a change to the
default, pass --again, which keeps only Optuna's. `old-rows` needs `pip install optuna`.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray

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
from experiments.quality.peer_problems import SMALL, TPE, pymoo_problem

SEEDS = range(100, 110)
OLD_ROWS, FAILED_EVERY, NEW = 60, 5, 100
PENDING, PACED_BUDGET = 4, 200

Run = Callable[[str, int], NDArray]  # from a problem's name and a seed to feasible objectives


def values(name: str, X: NDArray) -> tuple[NDArray, NDArray]:
    return pymoo_problem(name).evaluate(X, return_values_of=["F", "G"])


def old_rows(name: str, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    """Uniformly random points with their values. A fifth of them failed, wherever they lie."""
    problem = pymoo_problem(name)
    X = np.random.default_rng(seed).uniform(problem.xl, problem.xu, (OLD_ROWS, problem.n_var))
    F, G = values(name, X)
    F[::FAILED_EVERY] = G[::FAILED_EVERY] = np.nan
    return X, F, G


def feasible(F: NDArray, G: NDArray) -> NDArray:
    return F[np.isfinite(F).all(axis=1) & (G <= 0).all(axis=1)]


def searched(name: str, seed: int, budget: int, pending: int = 0, initial: Any = None) -> NDArray:
    """The front of a run's own evaluations. In whole batches, it is the run of `minimize`.

    With `pending`, so many points are always out, and a random one of them returns.
    """
    theirs, rng = pymoo_problem(name), np.random.default_rng(seed)
    names = [f"f{i + 1}" for i in range(theirs.n_obj)]
    problem = jaxsas.Problem(None, theirs.xl, theirs.xu, objective_names=names)
    run = jaxsas.AskTell(
        problem, seed=seed, evaluations=budget, initial=initial, keep_evaluations=True
    )
    while not run.done:
        if pending:
            run.ask(pending - len(run.pending))
        X = rng.permutation(run.pending)[:1] if pending else run.ask()
        F, G = theirs.evaluate(X, return_values_of=["F", "G"])
        run.tell(F, X=X, constraints=G if G.size else None)
    return run.result().evaluated(0).front()[1]


@functools.cache
def cold(name: str, seed: int) -> NDArray:
    return searched(name, seed, NEW)


def cold_and_old(name: str, seed: int) -> NDArray:
    """The search learns nothing from the old rows, but they count in its front."""
    return np.concatenate([cold(name, seed), feasible(*old_rows(name, seed)[1:])])


def warm(name: str, seed: int) -> NDArray:
    import pandas

    arrays = old_rows(name, seed)
    columns = {
        f"{letter}{i + 1}": column
        for letter, own in zip("xfg", arrays, strict=True)
        for i, column in enumerate(own.T)
    }
    found = searched(name, seed, NEW, initial=pandas.DataFrame(columns))
    return np.concatenate([found, feasible(*arrays[1:])])


def warm_tpe(name: str, seed: int) -> NDArray:
    """Optuna gets the same rows as finished trials, with their constraints' values."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, (X, F, G) = pymoo_problem(name), old_rows(name, seed)
    broken: dict[int, list[float]] = {}
    told = (lambda trial: broken[trial.number]) if problem.n_ieq_constr else None
    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=told)
    study = optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=sampler)
    names = [f"x{i}" for i in range(problem.n_var)]
    for x in X:
        study.enqueue_trial(dict(zip(names, x.tolist(), strict=True)))
    found = []
    for number in range(OLD_ROWS + NEW):
        trial = study.ask()
        x = np.array(list(map(trial.suggest_float, names, problem.xl, problem.xu)))
        f, g = (F[number], G[number]) if number < OLD_ROWS else values(name, x)
        broken[trial.number] = g.tolist()
        if np.isnan(f).any():
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, f.tolist())
        found.append(feasible(f[None], g[None]))
    return np.concatenate(found)


def hypervolumes(name: str, runs: dict[str, Run], options: argparse.Namespace) -> dict[str, float]:
    """Means over the seeds, as shares of the hypervolume of all the runs' points together.

    The reference point is a tenth of the range beyond the front of those points.
    """
    fronts = {}
    for label, run in runs.items():
        path = Path(options.work, f"{name}-{label}.npz")
        if not path.exists() or (options.again and label != TPE):
            np.savez(path, *(run(name, seed) for seed in SEEDS))
        with np.load(path) as arrays:
            fronts[label] = list(arrays.values())
    merged = moocore.filter_dominated(np.concatenate([F for own in fronts.values() for F in own]))
    point = merged.max(axis=0) + 0.1 * np.ptp(merged, axis=0)
    most = jaxsas.hypervolume(merged, point)
    return {
        label: float(np.mean([jaxsas.hypervolume(F, point) for F in own]) / most)
        for label, own in fronts.items()
    }


def with_old_rows(name: str, options: argparse.Namespace) -> Row:
    runs: dict[str, Run] = {"warm": warm, "cold": cold, "cold and old": cold_and_old, TPE: warm_tpe}
    return hypervolumes(name, runs, options)


def with_pending(name: str, options: argparse.Namespace) -> Row:
    counts = {"four pending": PENDING, "whole batches": 0}
    runs: dict[str, Run] = {
        n: functools.partial(searched, budget=PACED_BUDGET, pending=own)
        for n, own in counts.items()
    }
    shares = hypervolumes(name, runs, options)
    return shares | {"ratio": shares["four pending"] / shares["whole batches"]}


PARTS = {"old-rows": with_old_rows, "pending": with_pending}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=ROOT / "results" / "earlier-runs")
    parser.add_argument("--again", action="store_true", help="repeat our own finished runs")
    options = parse_with_parts(parser, PARTS)
    options.work.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        rows = [{"problem": name} | PARTS[part](name, options) for name in SMALL]
        means = {key: geometric_mean([row[key] for row in rows]) for key in list(rows[0])[1:]}
        rows.append({"problem": "geometric mean"} | means)
        write_rows(RESULTS / f"costly-{part}.csv", rows)
        print(markdown(rows))


if __name__ == "__main__":
    main()
