"""One algorithm tunes another: NSGA-II searches for the two rates of GDE3.

`evolve` and `igd_plus` are JAX functions, so a whole run of GDE3 can be part of an objective. The
two objectives are GDE3's mean IGD+ on ZDT1 and on ZDT4, and the result shows how far the best rates
for one suit the other. The tuned rates are then scored on seeds that the tuning never saw.
"""

import jax
import jax.numpy as jnp

import jaxsas

PROBLEMS = [jaxsas.get_problem(name, front_size=100) for name in ("zdt1", "zdt4")]


def mean_scores(rates, key, seeds):
    algorithm = jaxsas.GDE3(20, de_scale=rates[0], crossover_rate=rates[1])

    def score(problem, key):
        members = jaxsas.evolve(problem, algorithm, key, evaluations=3000)
        return jaxsas.igd_plus(members.F, problem.pareto_front())

    keys = jax.random.split(key, seeds)
    return jnp.stack([jax.vmap(score, (None, 0))(problem, keys).mean() for problem in PROBLEMS])


tuning = jaxsas.Problem(lambda rates: mean_scores(rates, jax.random.key(0), 4), [0.05, 0], [1, 1])
tuned, _ = jaxsas.minimize(tuning, jaxsas.NSGA2(12), evaluations=120).front()

usual = jaxsas.GDE3()
rates = jnp.vstack([jnp.array([usual.de_scale, usual.crossover_rate]), tuned])
scores = jax.jit(jax.vmap(lambda own: mean_scores(own, jax.random.key(1), 20)))(rates)
print("         de_scale  crossover_rate  IGD+ on ZDT1  IGD+ on ZDT4")
for row, ((scale, rate), (first, second)) in enumerate(zip(rates, scores, strict=True)):
    print(f"{'tuned' if row else 'default':7}{scale:10.2f}{rate:16.2f}{first:14.3f}{second:14.3f}")
