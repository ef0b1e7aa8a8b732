"""The default against RVEA, NSGA-II and a weighted-sum ES, on examples/swimmer.py.

    python -m experiments.quality.swimmer [PART ...]

It needs the `mujoco` extra. Each part stores its algorithm's fronts, and then the table and the
picture are made again from all that are stored.
"""

import argparse
import runpy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from numpy.typing import NDArray

import jaxsas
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
from jaxsas import operators as ops

SEEDS, EVALUATIONS, SIZE = 5, 3000, 40
FRONTS = RESULTS / "swimmer-fronts.csv"
REFERENCE = [0.0, 1.0]  # standing still at full power
SUMS, PAIRS = 5, 4


class ESState(NamedTuple):
    population: ops.Population
    means: Array
    adam: Any


@dataclass(frozen=True)
class WeightedSumES(jaxsas.Algorithm):
    """Five weighted sums, each under an antithetic evolution strategy with Adam.

    All begin at the centre of the box. The objectives are divided by their ranges in the best
    points so far, which NSGA-II's selection keeps as the result.
    """

    step: float = 0.1
    sigma: float = 0.1

    @property
    def batch_size(self) -> int:
        return 2 * PAIRS * SUMS

    def init(self, setup: jaxsas.Setup, population: ops.Population) -> ESState:
        means = jnp.tile((setup.space.lower + setup.space.upper) / 2, (SUMS, 1))
        return ESState(population, means, optax.scale_by_adam().init(means))

    def ask(self, setup: jaxsas.Setup, state: ESState, key: Array) -> tuple[Array, Array]:
        noise = jax.random.normal(key, (PAIRS, *state.means.shape))
        noise = jnp.concatenate([noise, -noise])
        return (state.means[None] + self.sigma * noise).reshape(self.batch_size, -1), noise

    def tell(  # type: ignore[override]
        self,
        setup: jaxsas.Setup,
        state: ESState,
        children: ops.Population,
        key: Array,
        noise: Array,
    ) -> ESState:
        best = jaxsas.NSGA2(self.size).init(setup, state.population.join(children)).population
        share = (jnp.arange(SUMS) + 0.5) / SUMS
        weights = jnp.stack([share, 1 - share], axis=1) / ops.ranges(best)[None]
        sums = (children.F.reshape(-1, SUMS, 2) * weights[None]).sum(axis=2)
        gradient = ((sums - sums.mean(axis=0, keepdims=True))[..., None] * noise).mean(axis=0)
        move, adam = optax.scale_by_adam().update(gradient, state.adam)
        return ESState(best, setup.space.snap(state.means - self.step * move), adam)  # type: ignore[operator]


# Of several forms, the table shows the best.
FORMS: dict[str, list[jaxsas.Algorithm]] = {
    "default": [jaxsas.SASPlus()],
    "RVEA": [jaxsas.RVEA(SIZE, normalize=True)],
    "NSGA-II": [jaxsas.NSGA2(SIZE)],
    "ES": [WeightedSumES(SIZE, step=step) for step in (0.01, 0.03, 0.1, 0.3)],
}


def volumes(fronts: list[NDArray]) -> list[Any]:
    return [jaxsas.hypervolume(F, REFERENCE, maximize=[True, False]) for F in fronts]


def measured(problem: jaxsas.Problem, name: str) -> list[Row]:
    forms = FORMS[name]
    results = jaxsas.minimize([problem] * len(forms), forms, seeds=SEEDS, evaluations=EVALUATIONS)
    fronts = [[result.front(i)[1] for i in range(SEEDS)] for result in results]
    medians = [np.median(volumes(own)) for own in fronts]
    print(name, "median hypervolumes:", np.round(medians, 4), flush=True)
    return [
        {"algorithm": name, "seed": seed, "speed": speed, "energy": energy}
        for seed, F in enumerate(fronts[np.argmax(medians)])
        for speed, energy in F.tolist()
    ]


def report(rows: list[Row]) -> None:
    """Write the table, and draw each algorithm's run of median hypervolume."""

    def front(name: str, seed: int) -> NDArray:
        own = (row for row in rows if (row["algorithm"], int(row["seed"])) == (name, seed))
        return np.array([[row["speed"], row["energy"]] for row in own], float)

    names = [name for name in FORMS if len(front(name, 0))]
    scores = {name: volumes([front(name, seed) for seed in range(SEEDS)]) for name in names}
    figure, table = Figure(figsize=(6.4, 4), layout="constrained"), []
    axes = figure.subplots()
    for (name, own), marker in zip(scores.items(), "os^x", strict=False):
        ours = scores.get("default", own)
        verdict = "" if own is ours else judge(ours, own, maximize=True).word
        spread = {"median hypervolume": np.median(own), "least": min(own), "greatest": max(own)}
        table.append({"algorithm": name, **spread, "the default is": verdict})
        axes.plot(*front(name, np.argsort(own)[SEEDS // 2]).T, marker, markersize=4, label=name)
    axes.set(xlabel="speed (m/s)", ylabel="energy (mean squared command)")
    axes.legend()
    figure.savefig(RESULTS / "swimmer.png", dpi=110)
    write_rows(RESULTS / "swimmer.csv", table)
    print(markdown(table))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parse_with_parts(parser, FORMS).parts
    problem = runpy.run_path(str(ROOT / "examples" / "swimmer.py"))["problem"]
    rows: list[Row] = list(read_rows(FRONTS)) if FRONTS.exists() else []
    for name in parts:
        rows = [row for row in rows if row["algorithm"] != name] + measured(problem, name)
        write_rows(FRONTS, rows)
    report(rows)


if __name__ == "__main__":
    main()
