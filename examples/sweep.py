"""A sweep: how do the two rates of differential evolution affect MOEA/D-DE on UF1?

Rates are inputs of the compiled program, so all 9 settings x 10 seeds share one compilation.
"""

import numpy as np

import jaxsas

problem = jaxsas.get_problem("uf1")
settings = {"de_scale": [0.3, 0.5, 0.9], "crossover_rate": [0.1, 0.5, 1.0]}
results = jaxsas.sweep(problem, jaxsas.MOEADDE(50), settings, seeds=10, evaluations=10_000)

reference = problem.pareto_front()
print("de_scale  crossover_rate  median IGD")
for (scale, rate), result in results.items():
    print(f"{scale:8}  {rate:14}  {np.median(result.score(reference)):10.4f}")
