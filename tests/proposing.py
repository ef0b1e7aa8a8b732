"""What a proposer is shown, made without a run."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsas.operators import Population
from jaxsas.proposers import Context, Feedback


def evaluated(problem, X):
    return Population.from_values(X, jax.vmap(problem.fn)(X))


def context_of(problem, algorithm):
    algorithm = algorithm.for_run(problem.n_var, None)
    setup, shape = algorithm.setup(problem), (algorithm.size, problem.n_var)
    X = jnp.asarray(
        np.random.default_rng(0).uniform(problem.lower, problem.upper, shape), "float32"
    )
    return Context.of(algorithm, setup, jax.jit(algorithm.init)(setup, evaluated(problem, X)))


def feedback_of(children):
    nothing = jnp.zeros(len(children.X))
    return Feedback(
        children, children.F, children.violation, nothing.astype(int), nothing > 0, nothing
    )
