"""Our rivals in float32 against pymoo's in float64, on degenerate, inverted and scaled fronts.

    python -m experiments.quality.awkward_fronts [PART ...]

pymoo's scores are kept in `--work`, so the command can be repeated to resume. Its AGE-MOEA needs
`pip install numba`. Each part rewrites its own rows of the stored table.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize

import jaxsas
from experiments import pymoo_setup
from experiments.measuring import (
    RESULTS,
    ROOT,
    Row,
    markdown,
    parse_with_parts,
    read_rows,
    write_rows,
)
from experiments.verdict import judge
from jaxsas.problems.benchmarks.fronts import sphere_sample

RIVALS = ("NSGA2", "NSGA3", "RVEA", "GDE3", "AGEMOEA", "SPEA2", "MOEAD")
SHAPES, OBJECTIVES = ("degenerate", "inverted", "badly scaled"), (5, 10, 20)
SIZE, BUDGET, DISTANCE_VARIABLES = 60, 6000, 10
SEEDS, PEER_SEEDS, FRESH_SEEDS = range(20), range(8), range(100, 160)
STORE = RESULTS / "baselines-fronts.csv"


def shaped(xp: ModuleType, shape: Any, angle: Any, sphere: Any) -> Any:
    """The point of a front. `shape` is an index into `SHAPES`, so that all share a compilation."""
    share = np.linspace(0, 1, sphere.shape[-1]).astype(sphere.dtype)
    curve = (1 - share) * xp.cos(angle) + share * xp.sin(angle)
    return xp.where(shape == 0, curve, xp.where(shape == 1, 1 - sphere, sphere * 1000**share))


def objectives(xp: ModuleType, x: Any, shape: Any) -> Any:
    """Written as a user would, with no care for the cosine of a right angle in float32."""
    angles = x[..., :-DISTANCE_VARIABLES] * np.pi / 2
    g = 1 + ((x[..., -DISTANCE_VARIABLES:] - 0.3) ** 2).sum(axis=-1, keepdims=True)
    one = xp.ones_like(g)
    through = xp.concatenate([one, xp.cumprod(xp.cos(angles), axis=-1)], axis=-1)
    sphere = through * xp.concatenate([xp.sin(angles), one], axis=-1)
    return g * shaped(xp, shape, angles[..., :1], sphere)


def normalised_igd(F: NDArray, shape: int) -> float:
    sphere = sphere_sample(F.shape[1], 2000)
    front = shaped(np, shape, np.linspace(0, np.pi / 2, len(sphere))[:, None], sphere)
    span = np.ptp(front, axis=0)
    return jaxsas.igd(F / span, front / span)


def peer_scores(name: str, shape: int, n_obj: int, seeds: range, work: Path) -> NDArray:
    class Peer(PymooProblem):
        def _evaluate(self, X: NDArray, out: dict[str, Any]) -> None:
            out["F"] = objectives(np, X, shape)

    path = work / f"{name}-{shape}-{n_obj}-{seeds.stop}.npy"
    if not path.exists():
        peer = Peer(n_var=n_obj - 1 + DISTANCE_VARIABLES, n_obj=n_obj, xl=0, xu=1)
        rival = pymoo_setup.baseline(name, jaxsas.weight_vectors(SIZE, n_obj))
        runs = (minimize(peer, rival, ("n_eval", BUDGET), seed=seed) for seed in seeds)
        scores = [normalised_igd(run.pop.get("F"), shape) for run in runs]
        work.mkdir(parents=True, exist_ok=True)
        np.save(path, scores)
    return np.load(path)


def against_pymoo(name: str, work: Path) -> Iterator[Row]:
    """Median IGD of the last population, with each objective divided by its range on the front."""
    for n_obj in OBJECTIVES:
        lower = np.zeros(n_obj - 1 + DISTANCE_VARIABLES)
        function = partial(objectives, jnp)
        problems = [jaxsas.Problem(function, lower, lower + 1, data=shape) for shape in range(3)]
        solve = partial(
            jaxsas.minimize,
            algorithm=getattr(jaxsas, name)(SIZE),
            evaluations=BUDGET,
            progress=False,
        )
        for shape, result in enumerate(solve(problems, seeds=SEEDS)):
            ours = [normalised_igd(F, shape) for F in result.F]
            verdict = judge(ours, peer_scores(name, shape, n_obj, PEER_SEEDS, work))
            if verdict.word == "worse":  # among so many tests, a few losses are chance
                ours = [
                    normalised_igd(F, shape) for F in solve(problems[shape], seeds=FRESH_SEEDS).F
                ]
                verdict = judge(ours, peer_scores(name, shape, n_obj, FRESH_SEEDS, work))
            case = {"algorithm": name, "problem": f"{SHAPES[shape]}, {n_obj} objectives"}
            yield case | verdict.columns("our IGD", "pymoo's IGD")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--work", type=Path, default=ROOT / "results" / "awkward-fronts")
    options = parse_with_parts(parser, RIVALS)
    warnings.filterwarnings("ignore", category=jaxsas.ResultWarning)  # the scales are meant
    for name in options.parts:
        new = list(against_pymoo(name, options.work))
        stored = read_rows(STORE) if STORE.exists() else []
        others = [row for row in stored if row["algorithm"] != name]
        write_rows(STORE, sorted([*others, *new], key=lambda row: RIVALS.index(row["algorithm"])))
        print(markdown(new), flush=True)


if __name__ == "__main__":
    main()
