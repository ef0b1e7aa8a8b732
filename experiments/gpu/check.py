"""For a machine with a GPU: check its selections, and then write the benchmark's tables.

python -m experiments.gpu.check [--quick] [--out FOLDER]

Run it from a checkout, with the `cuda` and `benchmarks` extras. Without a GPU, `--on-cpu` runs
the accelerator's kernels on the CPU, which tries the command and says nothing of a GPU.
"""

import argparse
import itertools
import os
import runpy
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from numpy.typing import NDArray

import jaxsas
from experiments.gpu.counts import ESTIMATED, SHAPES
from experiments.measuring import ROOT, Row, markdown, measure, write_rows
from jaxsas import operators

# N, objectives and dtype. The references work in float64, and among millions of angles float32
# would order some differently. The last shape is past the size where kernels work in blocks.
SELECTIONS = ((24, 3, "float32"), (100, 10, "float32"), (1100, 3, "float64"))
KINDS = ("scattered", "near the front", "clumped", "with copies")
MOST_FOR_CELLS = 100  # the plain reference for cells takes N^3 steps
TIMED_GENERATIONS = 100


def sample(kind: str, size: int, n_obj: int) -> tuple[NDArray, NDArray]:
    """Objectives and weights that float32 holds exactly, so that both sides see the same."""
    rng = np.random.default_rng([size, KINDS.index(kind)])
    F = rng.uniform(0.05, 1, (2 * size, n_obj))
    if kind == "near the front":
        F *= rng.uniform(1, 1.05, (len(F), 1)) / np.linalg.norm(F, axis=1, keepdims=True)
    if kind == "clumped":
        F = F[rng.integers(0, 4, len(F))] + 0.3 * F
    if kind == "with copies":
        F = F[rng.integers(0, size // 2, len(F))]
    weights = rng.dirichlet(np.ones(n_obj), size)
    return F.astype(np.float32).astype(float), weights.astype(np.float32).astype(float)


def comparisons(F: NDArray, weights: NDArray) -> Iterator[tuple[str, bool]]:
    """Each kind of selection, and whether the device agrees with the plain reference."""
    plain = SimpleNamespace(**runpy.run_path(str(ROOT / "tests" / "plain.py")))
    ideal, small = np.zeros(F.shape[1]), len(weights) <= MOST_FOR_CELLS
    decomposition = "tchebycheff" if F.shape[1] <= 3 else "pbi"
    lengths = (2, 20, 40, len(F)) if small else (20, 40)
    for association, L in itertools.product(("exact", "cells")[: 1 + small], lengths):
        settings: Row = {"association": association, "decomposition": decomposition}
        chosen, alpha = jaxsas.sas_select(F, weights, ideal, L, kernels="accelerator", **settings)
        expected = plain.sas(F, weights, ideal, L, association, decomposition)
        yield f"SAS, {association}", (chosen.tolist(), int(alpha)) == expected[:2]
    cells = jax.jit(operators.associate)(F, weights)
    yield "nearest direction", np.array_equal(cells, plain.angles(F, weights).argmin(axis=1))
    dominates = (F[:, None] <= F[None]).all(axis=2) & (F[:, None] < F[None]).any(axis=2)
    ranks, waiting = np.zeros(len(F), int), np.ones(len(F), bool)
    while waiting.any():
        ranks += waiting
        waiting[:] = (dominates & waiting[:, None]).any(axis=0)
    yield "nondominated sorting", np.array_equal(jax.jit(operators.pareto_ranks)(F), ranks)


def selections(quick: bool) -> Iterator[Row]:
    for size, n_obj, dtype in SELECTIONS[: 1 if quick else None]:
        with jax.enable_x64(dtype == "float64"):
            found = [pair for kind in KINDS for pair in comparisons(*sample(kind, size, n_obj))]
        for name in dict(found):
            own = [equal for other, equal in found if other == name]
            shape = {"N": size, "objectives": n_obj, "dtype": dtype}
            yield {"selection": name, **shape, "cases": len(own), "wrong": own.count(False)}


def generations(quick: bool) -> Iterator[Row]:
    """Measured times for the shapes whose times `experiments.gpu.counts` estimates."""
    count = 3 if quick else TIMED_GENERATIONS
    for size, n_obj, runs in [(24, 3, 2)] if quick else SHAPES:
        for name in ESTIMATED[: 1 if quick else None]:
            case = ["dtlz2", n_obj, n_obj + 9, size]
            run = measure("jaxsas", name, [case], runs, size * (count + 1))
            shape = {"algorithm": name, "N": size, "objectives": n_obj, "runs": runs}
            yield shape | {"ms a generation": 1000 * run["run"] / count, "version": run["version"]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "gpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--on-cpu", action="store_true", help="go on without a GPU")
    options = parser.parse_args()
    # Timings are processes of their own, and this one must leave them the card's memory.
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "BENCHMARK_KERNELS": "accelerator"}
    device = jax.devices()[0]
    if device.platform == "cpu" and not options.on_cpu:
        parser.error("JAX finds no GPU; install the cuda extra, or pass --on-cpu")
    for name, part in (("selections", selections), ("generations", generations)):
        rows = [row | {"device": device.device_kind} for row in part(options.quick)]
        write_rows(options.out / f"gpu-{name}.csv", rows)
        print(markdown(rows), flush=True)
        if any(row.get("wrong") for row in rows):
            sys.exit("Some selections differ from the plain references, so nothing was timed.")
    parts = ["standard", "--quick"] if options.quick else ["standard", "scaling", "large"]
    command = ["-m", "experiments.speed.benchmark", *parts, "--out", str(options.out.resolve())]
    sys.exit(subprocess.run([sys.executable, *command], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
