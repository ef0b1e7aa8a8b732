"""The pictures of the manual's examples: `python -m experiments.manual.picture`."""

from matplotlib.figure import Figure

import jaxsas
from experiments.measuring import ROOT


def main() -> None:
    problems = [jaxsas.get_problem(name) for name in ("zdt3", "uf2", "dtlz7")]
    figure = Figure((11, 3.4), layout="constrained")
    for place, result in enumerate(jaxsas.minimize(problems, seeds=30, evaluations=30_000), 1):
        projection = "3d" if result.F.shape[2] == 3 else None
        result.plot(ax=figure.add_subplot(1, 3, place, projection=projection))
    for axes in figure.axes[1:]:
        axes.legend().remove()
    figure.savefig(ROOT / "docs/images/fronts.png", dpi=100)
    problem = jaxsas.get_problem("dtlz2", n_obj=8)
    result = jaxsas.minimize(problem, jaxsas.SASPlus(1000), evaluations=100_000)
    result.plot(ROOT / "docs/images/fifty.png", size=50)


if __name__ == "__main__":
    main()
