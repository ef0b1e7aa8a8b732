"""`evolve` is the run that `minimize` makes, as a function that JAX can transform."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import EVERY_ALGORITHM, SIZE, compilations, in_python, line, variant
from jaxsas.core import settings

KEY = jax.random.key(7)


class State(NamedTuple):
    population: jaxsas.Population


@dataclass(frozen=True)
class Climb(jaxsas.Algorithm):
    """Each member takes a random step, and keeps it if that lowers the extra `cost`."""

    stride: float = 0.1

    def init(self, setup, population):
        return State(population)

    def ask(self, setup, state, key):
        return state.population.X + self.stride * jax.random.normal(key, state.population.X.shape)

    def tell(self, setup, state, children, key, outcome):
        better = outcome.extras["cost"] < state.population.X[:, 1]
        return State(state.population.overwrite(better, children))


def assert_same_members(members, result):
    for name in members._fields:
        np.testing.assert_allclose(getattr(members, name), getattr(result, name)[0], atol=1e-5)


@pytest.mark.xdist_group("MOEADDE")
def test_it_makes_the_run_of_minimize():
    problem, algorithm = variant(least_a=0.3, fails_above=0.9), jaxsas.MOEADDE(SIZE)
    members = jaxsas.evolve(problem, algorithm, KEY, evaluations=119)
    assert_same_members(members, jaxsas.minimize(problem, algorithm, seeds=[7], evaluations=119))
    first = jaxsas.evolve(problem, algorithm, KEY, evaluations=SIZE)
    assert 0 < np.isnan(first.F[:, 0]).sum() == (first.X[:, 0] > 0.9).sum()


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_noise_signs_failures_and_an_own_algorithm_are_as_in_minimize(dtype):
    def fn(x, key):
        f = jnp.array([x[0], jnp.where(x[0] > 0.6, jnp.nan, jax.random.uniform(key) - x[1])])
        return jaxsas.Outcome(f, extras={"cost": x[1]})

    problem = jaxsas.Problem(fn, [0, 0], [1, 1], maximize=[False, True], stochastic=True)
    options = dict(evaluations=5 * SIZE, dtype=dtype)
    with jax.enable_x64(True):
        run = jax.jit(lambda s: jaxsas.evolve(problem, Climb(SIZE, stride=s), KEY, **options))
        members = jax.device_get(run(0.2))
    assert members.F.dtype == dtype
    assert members.X[:, 0].max() <= 0.6  # a member whose draws all failed is not reported
    assert_same_members(
        members, jaxsas.minimize(problem, Climb(SIZE, stride=0.2), seeds=[7], **options)
    )


def test_a_grid_of_settings_and_seeds_is_one_jit_that_compiles_once():
    def score(rates, key):
        algorithm = jaxsas.GDE3(SIZE, de_scale=rates[0], crossover_rate=rates[1])
        return jaxsas.igd(jaxsas.evolve(problem, algorithm, key, evaluations=400).F, line())

    problem, keys = variant(), jax.random.split(KEY, 10)
    grid = np.array([(scale, rate) for scale in (0, 0.3, 0.6, 0.9) for rate in (0.1, 0.4, 0.7, 1)])
    scores = jax.jit(jax.vmap(jax.vmap(score, (None, 0)), (0, None)))
    with compilations() as seen:
        first, second = (np.asarray(scores(own, keys)) for own in (grid, grid[::-1]))
    assert (len(seen), first.shape, len(np.unique(first))) == (1, (16, 10), 160)
    np.testing.assert_allclose(first, second[::-1], rtol=1e-5)
    assert first[8:12].mean() < min(first[:4].mean(), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_ALGORITHM)
def test_every_rate_of_every_algorithm_may_be_traced(kind):
    def run(number, key):
        algorithm = settings.with_values(kind(SIZE), dict.fromkeys(rates, number), checked=True)
        return jaxsas.evolve(problem, algorithm, key, evaluations=50_000)

    rates = [path for path, field, _ in settings.walk(kind()) if field.metadata.get("traced")]
    variables = {"x": jaxsas.Real(0, 1), "n": jaxsas.Integer(0, 5)}
    problem = jaxsas.Problem(lambda v: jnp.array([v["x"], v["n"] - v["x"]]), variables=variables)
    members = jax.eval_shape(jax.vmap(run, (0, None)), jnp.ones(3), KEY)
    assert members.F.shape == (3, SIZE, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(problem=in_python()), "evolve needs a JAX problem"),
        (dict(problem=[in_python()]), "problem must be one Problem"),
        (dict(algorithm=jaxsas.NSGA2), "algorithm must be an instance"),
        (dict(key=0), "key must be one JAX key"),
        (dict(key=np.zeros((3, 2), np.uint32)), "for several, use jax.vmap"),
        (dict(evaluations=None), "evaluations must be a whole number"),
        (dict(evaluations=3), "evaluations must be at least 20"),
        (dict(dtype="float64"), "needs jax.enable_x64"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = dict(problem=variant(), algorithm=jaxsas.NSGA2(SIZE), key=KEY, evaluations=100)
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsas.evolve(**arguments | changes)


def test_a_rate_with_an_axis_is_refused():
    def run(rates):
        return jaxsas.evolve(variant(), jaxsas.GDE3(SIZE, de_scale=rates), KEY, evaluations=100)

    with pytest.raises(ValueError, match=r"de_scale must be one number, got shape \(2,\)"):
        jax.eval_shape(run, jnp.ones(2))
