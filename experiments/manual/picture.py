"""The README's picture: `python -m experiments.manual.picture`."""

from typing import Any

from matplotlib.figure import Figure

import jaxsas
from experiments.measuring import ROOT
from experiments.paper import settings as paper


def main() -> None:
    suite = [paper.problem(label) for label in ("dtlz2", "dtlz5", "dtlz7")]
    figure = Figure((9, 2.9), layout="constrained")
    results = jaxsas.minimize(suite, jaxsas.SASPlus(300), evaluations=paper.BUDGET)
    for place, result in enumerate(results, 1):
        axes: Any = figure.add_subplot(1, 3, place, projection="3d")
        axes.plot(*result.front(0)[1].T, ".", markersize=3, color="#1f5fa8")
        axes.view_init(25, 15 if result.problem == "dtlz5" else 45)
        axes.set_title(result.problem.upper())
        axes.locator_params(nbins=3)
    figure.savefig(ROOT / "docs/images/fronts.png", dpi=100)


if __name__ == "__main__":
    main()
