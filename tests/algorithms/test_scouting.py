"""The default's scouts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsas
from jaxsas.algorithms.sas_plus import scouting
from jaxsas.operators import Population, Space
from jaxsas.run.plan.job import Job
from jaxsas.run.programs.step import step_key

SPACE = Space(jnp.full((1, 5), -1.0), jnp.full((1, 5), 3.0))
SCOUTS = np.random.default_rng(0).uniform(-1, 3, (4, 5)).astype(np.float32)


def test_probes_change_each_variable_in_turn_and_by_less_and_less():
    def changes(generation):
        X = scouting.probes(jax.random.key(0), SCOUTS, jnp.int32(generation), 3, SPACE)
        assert ((X >= -1) & (X <= 3)).all()
        return np.asarray(X).reshape(4, 4, 5) - SCOUTS

    for generation, columns in ((0, [0, 1, 2]), (3, [3, 4, 0])):
        expected = np.concatenate([np.zeros((1, 5)), np.eye(5)[columns]])[:, None].repeat(4, 1)
        np.testing.assert_array_equal(changes(generation) != 0, expected)
    assert scouting.duration(3, 5) == 300
    assert np.abs(changes(297)).max() < 0.025 < 1 < np.abs(changes(0)).max()
    assert np.flatnonzero(scouting.is_due(jnp.arange(400), 3, 5)).tolist() == [*range(0, 300, 3)]


@pytest.mark.parametrize("seed", range(5))
def test_a_scout_makes_every_change_that_dominates(seed):
    rng = np.random.default_rng(seed)
    X = np.asarray(scouting.probes(jax.random.key(seed), SCOUTS, jnp.int32(0), 3, SPACE))
    F, violation = rng.integers(0, 3, (16, 2)), rng.choice([0, 0, 0, 1, np.inf], 16)
    expected = SCOUTS.copy()
    for row in range(4, 16):
        scout, column = row % 4, row // 4 - 1
        dominates = (F[row] <= F[scout]).all() and (F[row] < F[scout]).any()
        if violation[row] < violation[scout] or (violation[row] == violation[scout] and dominates):
            expected[scout, column] = X[row, column]
    told = Population(*(jnp.asarray(own, jnp.float32) for own in (X, F, violation)))
    np.testing.assert_allclose(scouting.advanced(4, 3, told.join(told)), expected, atol=1e-6)


def test_trials_that_a_repair_moved_alike_leave_a_scout_in_the_box():
    X = scouting.probes(jax.random.key(0), SCOUTS, jnp.int32(0), 3, SPACE).at[4:, 4].set(2.5)
    told = Population.from_values(X, jnp.zeros((16, 2)).at[:4].set(1))
    assert scouting.advanced(4, 3, told)[:, 4].tolist() == [2.5] * 4


def bowl(x):
    return jnp.array([x[0], 5 - x[0]]) + jnp.sum((x[1:] - 3.5) ** 2)


BOWL = jaxsas.Problem(bowl, [3] * 4, [4] * 4)  # the sum of two values is outside this box


@dataclasses.dataclass(frozen=True)
class Watched(jaxsas.SASPlus):
    def diagnostics(self, state):
        return {"lowest": state.scouts.min(), "highest": state.scouts.max()}


def test_ask_and_tell_make_the_step_that_minimize_makes():
    algorithm = jaxsas.SASPlus(12, scouts=2).for_run(BOWL.n_var, None)
    setup = algorithm.setup(BOWL)

    def evaluated(X):
        return Population.from_values(X, jax.vmap(bowl)(X))

    @jax.jit
    def both_ways(state, key):
        X, notes = algorithm.propose(setup, state, key)
        public = algorithm.tell(setup, state, evaluated(algorithm.ask(setup, state, key)), key)
        return public, algorithm.tell(setup, state, evaluated(X), key, *notes)

    X = jax.random.uniform(jax.random.key(0), (12, 4), minval=3, maxval=4)
    state = first = jax.jit(algorithm.init)(setup, evaluated(X))
    for number in range(7):
        public, state = both_ways(state, step_key(jnp.int32(0), jnp.int32(number + 1)))
        jax.tree.map(np.testing.assert_array_equal, public, state)
    assert (state.scouts != first.scouts).any()
    assert (state.credit > first.credit).any()


@pytest.mark.slow
def test_a_refinement_leaves_the_scouts_in_the_box():
    refinement = jaxsas.Refinement(optax.adam(0.05), steps=2, every=2)  # meets every other round
    result = jaxsas.minimize(
        BOWL, Watched(12, scouts=2), seeds=3, evaluations=1500, refinement=refinement, history=1
    )
    lowest, highest = (result.history.diagnostics[name] for name in ("lowest", "highest"))
    assert 3 <= lowest.min() < highest.max() <= 4


def test_only_long_runs_on_plain_problems_get_scouts():
    def scouts(problem="uf1", budget=300_000, algorithm=None, resumed=None, **size):
        problem = jaxsas.get_problem(problem, **size)
        return Job(problem, algorithm, 1, budget, np.float32, resumed=resumed).algorithm.scouts

    assert (scouts(), scouts(algorithm=jaxsas.SASPlus(300))) == (20, 30)
    assert scouts(algorithm=jaxsas.SASPlus(scouts=0)) == 0
    assert scouts(budget=600, algorithm=jaxsas.SASPlus(10, scouts=5)) == 5
    assert scouts(budget=600, resumed={"pop_size": 100, "scouts": 20}) == 20
    assert scouts(resumed={"pop_size": 100}) is None
    assert scouts(budget=100_000, n_var=10) is scouts(n_var=100) is scouts("mw1") is None
    assert scouts("dtlz2", n_obj=4) is scouts(algorithm=jaxsas.SASPlus(50)) is None
    with pytest.raises(ValueError, match="scouts"):
        scouts(algorithm=jaxsas.SASPlus(10, scouts=6))


@pytest.mark.slow
def test_scouts_keep_the_middle_of_a_front_that_the_population_loses():
    problem = jaxsas.get_problem("uf8")
    scouted, alone = (
        jaxsas.minimize(problem, jaxsas.SASPlus(600, scouts=count), seeds=4, evaluations=300_000)
        for count in (None, 0)
    )
    front = problem.pareto_front()
    assert scouted.score(front).max() < 0.0336 < alone.score(front).min()  # the best published


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"kernels": "accelerator", "dtype": "float64"}])
def test_a_run_with_scouts_resumes_exactly(options, tmp_path):
    problem, algorithm = jaxsas.get_problem("zdt4", n_var=3), jaxsas.SASPlus(12, scouts=2)
    for budget in (200, 600):
        resumed = jaxsas.minimize(
            problem, algorithm, evaluations=budget, checkpoint=tmp_path, **options
        )
    whole = jaxsas.minimize(problem, algorithm, evaluations=600, **options)
    np.testing.assert_array_equal(resumed.X, whole.X)
