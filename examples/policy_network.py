"""A small policy network, as a nested dict, that steers a puck home through gusts of wind.

The two objectives are the distance from home and the effort spent. The wind differs in each
evaluation, so the front that the search reports is flattered by luck, and is evaluated again.
"""

import jax
import jax.numpy as jnp

import jaxsas

STEPS, DT, EPISODES = 40, 0.1, 4


def layer(inputs, outputs):
    return {
        "w": jaxsas.Real(-2, 2, shape=(inputs, outputs)),
        "b": jaxsas.Real(-1, 1, shape=outputs),
    }


def force(policy, state):
    hidden = jnp.tanh(state @ policy["hidden"]["w"] + policy["hidden"]["b"])
    return policy["gain"] * jnp.tanh(hidden @ policy["out"]["w"] + policy["out"]["b"])[0]


def episode(policy, start, gusts):
    def step(state, gust):
        push = force(policy, state)
        speed = state[1] + DT * (push + gust)
        position = state[0] + DT * speed
        return jnp.array([position, speed]), jnp.array([jnp.abs(position), jnp.abs(push)])

    return jax.lax.scan(step, jnp.array([start, 0]), gusts)[1].mean(axis=0)


def distance_and_effort(policy, key):
    gusts = 0.5 * jax.random.normal(key, (EPISODES, STEPS))
    starts = jnp.linspace(-1, 1, EPISODES)
    return jax.vmap(episode, (None, 0, 0))(policy, starts, gusts).mean(axis=0)


problem = jaxsas.Problem(
    distance_and_effort,
    variables={"hidden": layer(2, 4), "out": layer(4, 1), "gain": jaxsas.Real(0.01, 5, log=True)},
    stochastic=True,
    objective_names=["distance", "effort"],
)
result = jaxsas.minimize(problem, jaxsas.NSGA2(40), evaluations=8000)
averaged = jaxsas.reevaluate(problem, result, repeats=50)

print("As the search saw it:", result, "Averaged over 50 evaluations:", averaged, sep="\n")
policy = averaged.decode(averaged.compromise()[0])
print(
    f"At rest 1 m to the right, the compromise pushes with {force(policy, jnp.array([1, 0])):.2f}"
)
