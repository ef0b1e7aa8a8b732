"""A paper's tables and figures: three algorithms on DTLZ1 to 4 with ten objectives.

Everything is written to `results/many-objectives`. This is a pilot with five seeds and small
budgets. Raise `seeds` and run it again, and only the new seeds are run. Hypervolume is an
estimate at this size, and the tables and figures say so.
"""

import jaxsas

FOLDER = "results/many-objectives"

study = jaxsas.compare(
    [jaxsas.NSGA3(275), jaxsas.RVEA(275), jaxsas.MOEADSAS(275)],
    [jaxsas.get_problem(f"dtlz{number}", n_obj=10) for number in (1, 2, 3, 4)],
    seeds=5,
    evaluations={"dtlz1": 55_000, "dtlz2": 27_500, "dtlz3": 82_500, "dtlz4": 27_500},
    indicator=["igd_plus", "hypervolume"],
    normalize=True,
    history=40,
    out=FOLDER,
)
print(study)
study.save(FOLDER)  # table-igd_plus.tex, table-hypervolume.tex, box plots and more
study.plot_convergence(f"{FOLDER}/convergence.png")
study.plot_attainment(f"{FOLDER}/attainment.png")
study["hypervolume"].plot_critical_difference(f"{FOLDER}/critical-difference.png")
