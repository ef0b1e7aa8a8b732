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

import jaxsas
from experiments.measuring import RESULTS, ROOT, Row, markdown, write_rows
from jaxsas.run.plan.resources import cores

FUNCTIONS, BOUND = range(1, 56), 5.0
# How far the hypervolume of everything evaluated may fall short of COCO's reference value.
TARGETS = np.concatenate([-(10 ** np.linspace(-4, -5, 6)), [0], 10 ** np.linspace(-5, 0, 51)])
# Variables, instances and budget, and COCO's best of 2016 for them, over ten instances and with
# no bounds. Instances 1 and 2 served in tuning.
CELLS = (
    (10, (4, 5), 1000, 0.214),
    (10, (4, 5), 10_000, 0.358),
    (10, (4, 5), 30_000, 0.413),
    (20, (4,), 300_000, 0.514),
)


def shortfall(n_var: int, instance: int, budget: int, function: int, work: Path) -> float:
    """The final distance from the reference value, after one run."""
    import cocoex

    path = work / f"{n_var}-{instance}-{budget}-{function}.txt"
    if not path.exists():
        cocoex.log_level("error")
        box = jaxsas.Problem(None, [-BOUND] * n_var, [BOUND] * n_var)
        run = jaxsas.AskTell(box, seed=100 * instance + function, evaluations=budget)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            chosen = f"dimensions: {n_var} function_indices: {function}"
            suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", chosen)
            observer = cocoex.Observer("bbob-biobj", "log_nondominated: none")
            with suite.get_problem(0, observer) as problem:
                while not run.done:
                    run.tell(np.array([problem(x) for x in run.ask()]))
            summary = next(Path(folder).rglob("*.info")).read_text()
        path.write_text(re.findall(r"\|(\S+)", summary)[-1])
    return float(path.read_text())


def share_reached(found: list[float]) -> float:
    return float(np.mean(np.asarray(found)[..., None] <= TARGETS))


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
        cells = [
            [
                pool.submit(shortfall, n_var, own, budget, f, work)
                for own, f in product(instances, FUNCTIONS)
            ]
            for n_var, instances, budget, _ in CELLS
        ]
    rows: list[Row] = [
        {
            "variables": n_var,
            "instances": " and ".join(map(str, instances)),
            "evaluations": f"{budget:,}",
            "the default": share_reached([run.result() for run in runs]),
            "best of 2016": best,
        }
        for (n_var, instances, budget, best), runs in zip(CELLS, cells, strict=True)
    ]
    write_rows(options.out / "plus-coco.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
