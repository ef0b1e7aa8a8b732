"""The default on COCO's bbob-biobj suite, scored by COCO's own observer.

    pip install coco-experiment
    python -m experiments.quality.coco [--work FOLDER] [--out FOLDER]

Each budget is a run of its own. Finished cells are kept, so the command can be repeated to resume.
"""

import argparse
import contextlib
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxsas
from experiments.measuring import RESULTS, ROOT, Row, markdown, write_rows
from jaxsas.run.plan.resources import cores

FUNCTIONS, BUDGETS, BOUND = range(1, 56), (1000, 10_000, 30_000), 5.0
# How far the hypervolume of everything evaluated may fall short of COCO's reference value.
TARGETS = np.concatenate([-(10 ** np.linspace(-4, -5, 6)), [0], 10 ** np.linspace(-5, 0, 51)])
ALGORITHMS = {"the default": jaxsas.SASPlus(), "SASPlus(100)": jaxsas.SASPlus(100)}
# Algorithm, variables and instances. Instances 1 and 2 served in tuning.
SERIES = (
    ("the default", 10, (4, 5)),
    ("SASPlus(100)", 10, (4,)),
    ("the default", 5, (4,)),
    ("the default", 20, (4,)),
)
ARCHIVE_BEST = (0.214, 0.358, 0.413)  # COCO's best of 2016: 10 variables, ten instances


def shortfalls(name: str, n_var: int, instance: int, budget: int, work: Path) -> np.ndarray:
    """Each function's final distance from the reference value, after one run."""
    import cocoex

    path = work / f"{name}-{n_var}-{instance}-{budget}.npy"
    if path.exists():
        return np.load(path)
    cocoex.log_level("error")
    box, found = jaxsas.Problem(None, [-BOUND] * n_var, [BOUND] * n_var), []
    for function in FUNCTIONS:
        seed = 100 * instance + function
        run = jaxsas.AskTell(box, ALGORITHMS[name], seed=seed, evaluations=budget)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            chosen = f"dimensions: {n_var} function_indices: {function}"
            suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", chosen)
            observer = cocoex.Observer("bbob-biobj", "log_nondominated: none")
            with suite.get_problem(0, observer) as problem:
                while not run.done:
                    run.tell(np.array([problem(x) for x in run.ask()]))
            summary = next(Path(folder).rglob("*.info")).read_text()
        found.append(float(re.findall(r"\|(\S+)", summary)[-1]))
    np.save(path, found)
    return np.array(found)


def share_reached(found: list[np.ndarray]) -> float:
    return float(np.mean(np.asarray(found)[..., None] <= TARGETS))


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure((7, 4.4), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        shares = [row[f"{budget:,}"] for budget in BUDGETS]
        axes.plot(BUDGETS, shares, "o-", label=f"{row['algorithm']}, {row['variables']} variables")
    axes.plot(BUDGETS, ARCHIVE_BEST, "k+:", label="COCO's best of 2016, 10 variables")
    axes.set(xscale="log", xlabel="evaluations", ylabel="share of the targets reached", ylim=0)
    axes.set_xticks(BUDGETS, [f"{budget:,}" for budget in BUDGETS])
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--work", type=Path, default=ROOT / "results" / "coco")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    work = options.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        cells = {
            (name, n_var, budget): [
                pool.submit(shortfalls, name, n_var, own, budget, work) for own in instances
            ]
            for (name, n_var, instances), budget in product(SERIES, BUDGETS)
        }
    rows: list[Row] = [
        {"algorithm": name, "variables": n_var, "instances": " and ".join(map(str, instances))}
        | {f"{b:,}": share_reached([c.result() for c in cells[name, n_var, b]]) for b in BUDGETS}
        for name, n_var, instances in SERIES
    ]
    write_rows(options.out / "plus-coco.csv", rows)
    plot(rows, options.out / "coco.png")
    print(markdown(rows))


if __name__ == "__main__":
    main()
