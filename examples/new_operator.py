"""A crossover of your own, chained with a built-in mutation, swept, and set against SBX."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

import jaxsas
from jaxsas.operators import Chain, PolynomialMutation, Space, Variation


@dataclass(frozen=True)
class Blend(Variation):
    """BLX-alpha (Eshelman and Schaffer, 1993): uniform between two parents, and a little beyond."""

    alpha: float = 0.5

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = parents[:2]
        share = jax.random.uniform(key, base.shape, base.dtype, -self.alpha, 1 + self.alpha)
        return space.snap(base + share * (mate - base))


problem = jaxsas.get_problem("zdt1")
front, options = problem.pareto_front(), {"seeds": 10, "evaluations": 10_000}
blended = jaxsas.NSGA2(variation=Chain(Blend(), PolynomialMutation()))

# The float field is traced, so the three values share one compilation.
results = jaxsas.sweep(problem, blended, {"variation.0.alpha": [0.1, 0.5, 0.9]}, **options)
for (alpha,), result in results.items():
    print(f"Blend({alpha}): median IGD {np.median(result.score(front)):.4f}")

usual = jaxsas.minimize(problem, jaxsas.NSGA2(), **options)
print(f"SBX: median IGD {np.median(usual.score(front)):.4f}")
