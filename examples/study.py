"""A full study: three algorithms on three constrained problems, with statistics and pictures.

Everything is written to `results/study`. Run it again and it resumes: after an interruption, with
a larger budget, or with more algorithms or problems. The budget here is small, so some runs find
nothing feasible, and the table counts them.
"""

import jaxsas

FOLDER = "results/study"

algorithms = {  # the first is the one that the others are tested against
    "NSGA-II": jaxsas.NSGA2(50),
    "NSGA-II, more mutation": lambda problem: jaxsas.NSGA2(50, mutation_rate=3 / problem.n_var),
    "MOEA/D-DE": jaxsas.MOEADDE(50),
}
problems = [jaxsas.get_problem(name) for name in ("mw1", "mw2", "mw3")]

study = jaxsas.compare(
    algorithms, problems, seeds=15, evaluations=10_000, indicator="igd_plus", out=FOLDER
)
print(study.table(holm=True))
study.save(FOLDER, holm=True)  # scores.csv, table.csv, table.md, table.tex and two pictures
study.results["mw3", "NSGA-II"].plot(f"{FOLDER}/mw3.png", reference=problems[2].pareto_front())
