"""The default's fit to its budget, and the surrogate that screens its children."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsas
from jaxsas.algorithms.sas_plus.screening import Judge, screened
from jaxsas.algorithms.sas_plus.surrogate import Surrogate
from jaxsas.operators import Population, Space, nondominated
from jaxsas.run.plan.job import Job

ZDT1 = jaxsas.get_problem("zdt1", n_var=8)
SPACE = Space(jnp.zeros((1, 2)), jnp.full((1, 2), 100.0))


def planned(budget, algorithm=None, problem=ZDT1, **options):
    return Job(problem, algorithm, 1, budget, np.float32, **options)


def test_nearly_all_of_any_budget_is_used():
    noisy = jaxsas.Problem(lambda x, key: x, [0, 0], [1, 1], stochastic=True)
    for budget in [*range(100, 3000, 7), 4999, 10_001, 30_050]:
        for problem, least in ((ZDT1, 0.97), (noisy, 0.95)):
            job = planned(budget, problem=problem)
            assert least * budget <= job.evaluations(job.last_generation()) <= budget
            assert job.last_generation() >= 2
    assert [planned(budget).algorithm.size for budget in (4, 30_000)] == [4, 100]
    with pytest.raises(ValueError, match="at least 4"):
        planned(3)


def test_a_long_run_of_ordinary_python_gets_the_batch_of_the_same_jax_function():
    for n_obj in (2, 3, 10):
        traced = jaxsas.get_problem("dtlz2", n_obj=n_obj)
        hosted = jaxsas.Problem(traced.fn, traced.lower, traced.upper, traceable=False)
        plans = [planned(200_000, problem=problem).algorithm for problem in (traced, hosted)]
        assert [(plan.size, plan.batch_size) for plan in plans] == [(100, 200)] * 2


def test_what_the_user_gives_is_kept():
    def shape(*arguments, **options):
        algorithm = planned(*arguments, **options).algorithm
        return algorithm.size, algorithm.batch_size, algorithm.screening or 0

    assert shape(300, jaxsas.SASPlus(20)) == (20, 20, 0)
    assert shape(300, jaxsas.SASPlus(20, batch=5, screening=3)) == (20, 5, 3)
    assert shape(300, jaxsas.SASPlus(weights=jaxsas.weight_vectors(12, 2))) == (12, 12, 0)
    size, batch, rounds = shape(300, jaxsas.SASPlus(screening=0))
    assert (size, rounds) == (batch, 0)
    assert shape(300, jaxsas.SASPlus(neighbors=80))[0] == 80
    assert shape(300, initial=np.full((90, 8), 0.5))[0] == 90
    assert shape(300, jaxsas.SASPlus(batch=70))[1] == 70
    assert shape(300, jaxsas.SASPlus(20, batch=21)) == (20, 21, 0)
    with pytest.raises(ValueError, match="batch"):
        shape(300, jaxsas.SASPlus(weights=jaxsas.weight_vectors(20, 2), batch=21))
    with pytest.raises(ValueError, match="whole population at once"):
        shape(9000, jaxsas.SASPlus(20, batch=15), refinement=jaxsas.Refinement(optax.adam(0.01)))
    job = planned(300, jaxsas.SASPlus(batch=11))
    assert job.evaluations(job.last_generation()) >= 294


def test_starting_points_size_the_population_but_leave_a_budget_to_search():
    assert planned(30_000, initial=np.full((200, 8), 0.5)).algorithm.size == 200
    with pytest.raises(ValueError, match="at most pop_size = 200 rows, got 201"):
        planned(30_000, initial=np.full((201, 8), 0.5))
    earlier = jaxsas.load(Path(__file__).parents[1] / "data" / "format-1-result.npz")
    many = {name: np.tile(getattr(earlier, name)[:1], (1, 10, 1)) for name in ("X", "F")}
    earlier = dataclasses.replace(
        earlier,
        seeds=earlier.seeds[:1],
        violation=np.tile(earlier.violation[:1], 10),
        **many,
    )
    box = jaxsas.Problem(None, earlier.X.min(axis=(0, 1)), earlier.X.max(axis=(0, 1)))
    assert planned(150, problem=box, initial=earlier).algorithm.size <= 37


@pytest.mark.slow
def test_ask_and_tell_keeps_each_batch_through_a_restart(tmp_path):
    def turn(run):
        X = run.ask()
        run.tell([[a, 1 - a + b] for a, b in X])
        return X

    def start(algorithm=None, **options):
        problem = jaxsas.Problem(None, [0, 0], [1, 1])
        return jaxsas.AskTell(problem, algorithm, evaluations=100, **options)

    whole, path = start(), tmp_path / "run.npz"
    for _ in range(4):
        np.testing.assert_array_equal(turn(start(checkpoint=path)), turn(whole))

    # The default takes over the settings that a budget chose, and none that a user did.
    for number, other in enumerate([jaxsas.SASPlus(20), jaxsas.SASPlus(screening=0)]):
        turn(start(other, checkpoint=(path := tmp_path / f"{number}.npz")))
        with pytest.raises(jaxsas.CheckpointMismatchError, match=r"pop_size|screening"):
            start(checkpoint=path)


@pytest.mark.slow
def test_a_budget_of_190_beats_an_unfitted_run_and_resumes_at_its_own_size(tmp_path):
    path, front = tmp_path / "run.npz", ZDT1.pareto_front()
    short = jaxsas.minimize(ZDT1, seeds=4, evaluations=190, checkpoint=path)
    assert short.evaluations.min() >= 185
    unfitted = jaxsas.minimize(ZDT1, jaxsas.SASPlus(19), seeds=4, evaluations=190)
    assert short.score(front).mean() < 0.5 * unfitted.score(front).mean()

    longer = jaxsas.minimize(ZDT1, seeds=4, evaluations=600, checkpoint=path)
    same = jaxsas.SASPlus(**{n: short.settings[n] for n in ("pop_size", "batch", "screening")})
    np.testing.assert_array_equal(longer.X, jaxsas.minimize(ZDT1, same, seeds=4, evaluations=600).X)


@pytest.mark.slow
def test_failures_and_penalties_do_not_mislead_the_model():
    def hostile(x):
        F = np.array([x[0], 1 - x[0] + ((x[1:] - 0.4) ** 2).sum()])
        return F * np.nan if x[1] > 0.6 else F + 1e30 * (x[2] < 0.2)

    problem = jaxsas.Problem(hostile, [0] * 3, [1] * 3, traceable=False)
    result = jaxsas.minimize(problem, seeds=3, evaluations=300)
    line = np.linspace([0, 1], [1, 0], 100)
    assert result.score(line).max() < 0.03
    assert result.failed_evaluations.max() < 60


def evaluated(X):
    F = jnp.stack([X[:, 0], 100 - X[:, 0] + (X[:, 1] - 50) ** 2 / 25], axis=1)
    return Population.from_values(X, F, X[:, :1] - 80)


@jax.jit
def fitted(X):
    """The rows after the first 50 hold rubbish, and are not counted."""
    memory = evaluated(X)
    return Surrogate.fit(memory._replace(F=memory.F.at[50:].set(-1e9)), 50, SPACE)


def test_the_surrogate_predicts_values_and_feasibility():
    rng = np.random.default_rng(0)
    X, new = (jnp.asarray(rng.uniform(a, 100 - a, (64, 2)), jnp.float32) for a in (0, 10))
    model, truth = fitted(X), evaluated(new)
    found = model.predict(new, SPACE)
    np.testing.assert_allclose(found.F, truth.F, atol=3)
    assert np.mean((found.violation < 0) == truth.feasible) > 0.9
    assert model.predict(X, SPACE).known.tolist() == [True] * 50 + [False] * 14


def test_the_surrogate_is_solved_although_its_points_coincide():
    X = jnp.asarray(np.random.default_rng(0).uniform(0, 100, (16, 2)).repeat(4, 0), jnp.float32)
    np.testing.assert_allclose(fitted(X).predict(X[:50], SPACE).F, evaluated(X[:50]).F, atol=0.5)


def test_penalties_on_most_points_leave_the_rest_distinct():
    X = jnp.asarray(np.random.default_rng(0).uniform(0, 100, (64, 2)), jnp.float32)
    memory, real = evaluated(X), np.asarray(X[:, 1] < 30)
    memory = memory._replace(F=jnp.where(real[:, None], memory.F, 1e30))
    found = jax.jit(lambda own: Surrogate.fit(own, 64, SPACE).predict(X, SPACE))(memory)
    assert np.corrcoef(found.F[real, 0], X[real, 0])[0, 1] > 0.9


@pytest.mark.slow
def test_screening_picks_feasible_children_that_nothing_dominates_and_that_lie_apart():
    def anywhere(key, bases):
        return 100 * jax.random.uniform(jax.random.wrap_key_data(key), bases.shape)

    X = jnp.asarray(np.random.default_rng(0).uniform(0, 100, (64, 2)), jnp.float32)
    archive = evaluated(X[:50])
    judge = Judge(fitted(X), archive, archive.F.min(axis=0), SPACE)
    children = screened(jax.random.key(0), anywhere, X[:4], 200, judge)
    everything = evaluated(children).join(archive)
    assert nondominated(everything.F, everything.feasible)[:4].all()
    assert np.diff(np.sort(children[:, 0])).min() > 2
