"""The proposers of the default, and the rule that shares the generations among them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from proposing import context_of, evaluated, feedback_of

import jaxsas
from examples import SIZE, assert_same, line, solve, variant
from experiments.quality import generated
from jaxsas import proposers
from jaxsas.algorithms.sas_plus import schedule
from jaxsas.operators import Population
from jaxsas.proposers import Breeding, Covariance, Diagonal, Proposer, Retrials, Scouts, Slopes
from jaxsas.run.plan.job import Job
from jaxsas.run.programs.step import sample, step_key

PARTS = [Breeding, Scouts, Covariance, Diagonal, Retrials, Slopes]
# Retrials are left out of whole runs that check F, since they report means.
TOGETHER = jaxsas.SASPlus(SIZE, proposers=[part(floor=0.25) for part in PARTS[:4]])
together = pytest.mark.xdist_group("proposers")


def bowl(x):
    return jnp.array([x[0], 5 - x[0]]) + jnp.sum((x[1:] - 3.5) ** 2)


BOWL = jaxsas.Problem(bowl, [3, 3, 3, 3.5], [4, 4, 4, 3.5])  # the last variable is fixed


def test_every_exported_part_is_tested():
    exported = {getattr(proposers, name) for name in proposers.__all__}
    assert {own for own in exported if issubclass(own, Proposer)} == {Proposer, *PARTS}


@pytest.mark.parametrize("kind", PARTS)
@pytest.mark.slow
def test_a_part_keeps_its_form_and_stays_finite_whatever_its_children_give(kind):
    context, part = context_of(BOWL, jaxsas.SASPlus(SIZE, proposers=[Breeding()])), kind()

    @jax.jit
    def turn(state, key, failing):
        X = part.ask(context, state, key)
        F = jnp.where(failing[:, None], jnp.nan, jax.vmap(bowl)(X))
        told = feedback_of(Population.from_values(context.space.snap(X), F))
        return X, part.tell(context, state, told, key)

    first = state = part.init(context)
    for number, every in enumerate((SIZE, 1, 1, 2, SIZE, 3)):
        failing = jnp.asarray(np.arange(1, SIZE + 1) % every == 0)
        with jax.numpy_dtype_promotion("strict"):
            X, state = turn(state, jax.random.key(number), failing)
        assert (X.shape, X.dtype) == ((SIZE, 4), np.float32)
        assert np.isfinite(X).all()
    forms = [jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), own) for own in (first, state)]
    assert forms[0] == forms[1]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@together
@pytest.mark.parametrize(
    ("changes", "front"),
    [({}, line()), ({"fails_above": 0.8}, line(0, 0.8)), ({"least_a": 0.5}, line(0.5))],
)
@pytest.mark.slow
def test_all_parts_together_converge_despite_failures_and_constraints(changes, front):
    result = solve(variant(**changes), TOGETHER, evaluations=4000)
    assert result.status == ("ok", "ok")
    assert result.score(front).max() < 0.06


@together
def test_all_parts_together_depend_on_the_seed_alone():
    assert_same(solve(variant(), TOGETHER, seeds=[1]), solve(variant(), TOGETHER), slice(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"kernels": "accelerator", "dtype": "float64"}])
def test_a_run_with_every_part_and_a_large_batch_resumes_exactly(options, tmp_path):
    algorithm = jaxsas.SASPlus(12, batch=20, proposers=[part(floor=0.15) for part in PARTS])
    for budget in (200, 900):
        resumed = jaxsas.minimize(
            BOWL, algorithm, evaluations=budget, checkpoint=tmp_path, **options
        )
    whole = jaxsas.minimize(BOWL, algorithm, evaluations=900, **options)
    assert whole.X.shape == (1, 12, 4)
    assert_same(resumed, whole)


@pytest.mark.slow
def test_a_larger_batch_returns_points_as_evenly_spread_as_its_weights():
    problem = jaxsas.get_problem("dtlz2", n_var=5)
    W = jaxsas.weight_vectors(100, 3)
    even = jaxsas.igd(W / np.linalg.norm(W, axis=1, keepdims=True), problem.pareto_front())
    result = jaxsas.minimize(problem, jaxsas.SASPlus(100, batch=200), seeds=6, evaluations=60_000)
    assert result.score(problem.pareto_front()).mean() < 1.03 * even


@pytest.mark.slow
def test_a_loop_of_ask_and_tell_makes_the_run_that_minimize_makes():
    algorithm, seed = jaxsas.SASPlus(40).for_run(BOWL.n_var, None), jnp.int32(3)
    setup = algorithm.setup(BOWL)

    @jax.jit
    def step(state, key):
        return algorithm.tell(setup, state, evaluated(BOWL, algorithm.ask(setup, state, key)), key)

    first = evaluated(BOWL, sample(40, setup.space, seed, jnp.int32(0)))
    state = jax.jit(algorithm.init)(setup, first)
    for number in range(1, 13):
        state = step(state, step_key(seed, jnp.int32(number)))
    assert (np.asarray(state.schedule.credit) > 1e-9).all()  # each part has had a turn
    result = jaxsas.minimize(BOWL, algorithm, seeds=[3], evaluations=13 * 40)
    np.testing.assert_allclose(
        jax.jit(algorithm.population)(setup, state).X, result.X[0], atol=1e-5
    )


@dataclasses.dataclass(frozen=True)
class Watched(jaxsas.SASPlus):
    def diagnostics(self, state):
        return {"turns": sum(own.turns for own in state.proposers.values())}


@pytest.mark.slow
def test_no_part_learns_from_a_refinement():
    refinement = jaxsas.Refinement(optax.adam(0.05), steps=2, every=2)
    result = jaxsas.minimize(
        BOWL, Watched(12, scouts=2), evaluations=600, refinement=refinement, history=1
    )
    turns = result.history.diagnostics["turns"][0]
    assert turns.tolist() == [(at + 1) // 2 for at in range(len(turns))]


def test_turns_follow_the_floors_and_then_the_progress():
    ones, none = jnp.ones(2), jnp.zeros(1, bool)

    def point(value):
        return Population.from_values(jnp.zeros((1, 1)), jnp.full((1, 2), value))

    @jax.jit
    def after(state, value):  # the second proposer keeps improving, and the others never do
        made = point(jnp.where(state.turn == 1, value, 200.0))
        floors = jnp.array([0.1, 0.0, 0.25])
        return schedule.after_turn(state, made, none, 0 * ones, ones, jnp.int32(0), floors)

    state, turns = schedule.first_schedule(3, point(100.0), 0 * ones, ones), []
    for number in range(200):
        turns.append(int(state.turn))
        state = after(state, 100 * 0.99**number)
    np.testing.assert_allclose(np.bincount(turns), [20, 130, 50], atol=2)
    np.testing.assert_array_equal(state.turns, np.bincount(turns))


def test_covariance_learns_the_inverse_of_the_hessian():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    root = (np.logspace(0, 2, 6)[:, None] * rotation).astype(np.float32)
    problem = jaxsas.Problem(
        lambda x: 1e9 * jnp.sum((root @ x) ** 2) * jnp.ones(2), [-1] * 6, [2] * 6
    )
    context, part = context_of(problem, jaxsas.SASPlus(50, proposers=[Breeding()])), Covariance()

    @jax.jit
    def turn(state, key):
        children = evaluated(problem, part.ask(context, state, key))
        return part.tell(context, state, feedback_of(children), key)

    state = part.init(context)
    for number in range(45):
        state = turn(state, jax.random.key(number))
    assert np.linalg.cond(root @ np.asarray(state.shape)) < 3  # it began at 100
    np.testing.assert_allclose(state.centre, 1 / 3, atol=1e-3)


def names(problem, algorithm=None, budget=300_000):
    algorithm = Job(problem, algorithm, 1, budget, np.float32).algorithm
    parts = algorithm._parts(algorithm.setup(problem))
    return [type(part).__name__ for part in parts], algorithm.size, algorithm.batch_size


def test_the_parts_and_the_batch_suit_the_problem_and_the_budget():
    uf1, usual = jaxsas.get_problem("uf1"), ["Breeding", "Scouts", "Covariance"]
    noisy = jaxsas.Problem(lambda x, key: x, [0, 0], [1, 1], stochastic=True)
    assert names(uf1) == (usual, 100, 400)
    assert names(uf1, budget=30_000) == names(uf1, jaxsas.SASPlus(100)) == (usual, 100, 100)
    assert names(jaxsas.get_problem("dtlz2", n_obj=10)) == (usual, 100, 400)
    assert names(uf1, budget=10**6) == (usual, 100, 600)
    assert names(jaxsas.get_problem("uf1", n_var=1000))[0][2] == "Diagonal"
    assert names(noisy) == (["Breeding", "Covariance", "Retrials"], 100, 100)
    assert names(uf1, jaxsas.SASPlus(scouts=0))[0] == ["Breeding", "Covariance"]
    assert names(uf1, budget=300)[0] == names(variant(integer=[True, False]))[0] == ["Breeding"]
    assert names(uf1, jaxsas.SASPlus(variation=jaxsas.DE()))[0] == ["Breeding"]


@dataclasses.dataclass(frozen=True)
class Misshapen(Proposer):
    def ask(self, context, state, key):
        return context.population.X[:3]


@dataclasses.dataclass(frozen=True)
class Paired(Proposer):
    def ask(self, context, state, key):
        return context.population.X, state


@dataclasses.dataclass(frozen=True)
class Growing(Proposer):
    def ask(self, context, state, key):
        return context.population.X

    def tell(self, context, state, feedback, key):
        return feedback.gain


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"proposers": Breeding()}, TypeError, "proposers must be a list"),
        ({"proposers": []}, ValueError, "at least one"),
        ({"proposers": [Breeding]}, TypeError, r"write Breeding\(\)"),
        ({"proposers": [Breeding(), "cma"]}, TypeError, r"proposers\[1\] must be a"),
        ({"proposers": [Misshapen()]}, ValueError, r"Misshapen must give shape \(20, 2\)"),
        ({"proposers": [Paired()]}, TypeError, "the next state comes from tell"),
        ({"proposers": [Growing()]}, TypeError, "tell of Growing must return a state of the form"),
        ({"proposers": [Covariance()], "batch": 3}, ValueError, "batch of at least 5"),
        ({"proposers": [Scouts()], "batch": 1}, ValueError, "batch of at least 2"),
        ({"proposers": [Retrials()]}, ValueError, "children that compete"),
        ({"proposers": [Scouts()], "scouts": 0}, ValueError, "scouts=0"),
        ({"proposers": [Breeding()], "scouts": 3}, ValueError, "scouts=3 .* no Scouts"),
        ({"proposers": [Scouts()], "variation": jaxsas.DE()}, ValueError, "no Breeding"),
        ({"aspiration": [[0, 0, 0]]}, ValueError, "aspiration"),
        ({"aspiration": [[0, np.nan]]}, ValueError, "aspiration"),
        ({"aspiration": np.zeros((21, 2))}, ValueError, "number of aspiration points"),
        ({"aspiration": [0, 0], "weights": jaxsas.weight_vectors(20, 2)}, ValueError, "one or the"),
        ({"aspiration": [0, 0], "batch": 40}, ValueError, "batch"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, error, message):
    with pytest.raises(error, match=message):
        solve(variant(), jaxsas.SASPlus(SIZE, **settings))


@pytest.mark.slow
@pytest.mark.parametrize(("n_var", "condition", "budget"), [(30, 1e6, 100_000), (400, 1, 40_000)])
def test_the_default_solves_a_narrow_valley_and_many_variables(n_var, condition, budget):
    result = jaxsas.minimize(generated.valley(n_var, condition, 7), seeds=3, evaluations=budget)
    assert result.score([1, 1], "hypervolume").min() > 0.9 * generated.EXACT_HYPERVOLUME


@pytest.mark.slow
def test_the_default_leaves_no_seed_on_a_local_front():
    problem = generated.shifted_rastrigin(10, 7)
    result = jaxsas.minimize(problem, seeds=20, evaluations=30_000)
    assert result.score(problem.pareto_front()).max() < 0.01  # the nearest local front has 0.1


@pytest.mark.slow
@pytest.mark.parametrize("top", [1e6, 1e9])
def test_a_variable_leaves_a_bound_however_wide_the_box(top):
    def spheres(x):
        return jnp.stack([(x**2).mean(), ((x - 1) ** 2).mean()])

    result = jaxsas.minimize(
        jaxsas.Problem(spheres, [0] * 5, [top] * 5), seeds=20, evaluations=30_000
    )
    assert result.score([1, 1], "hypervolume").min() > 0.95 * generated.EXACT_HYPERVOLUME


@pytest.mark.slow
def test_both_ends_are_found_in_the_corner_of_a_wide_box():
    def spheres(x):
        return jnp.stack([((x - 2) ** 2).sum(), ((x - 5) ** 2).sum()])

    problem = jaxsas.Problem(spheres, [0] * 8, [1e7] * 8)
    result = jaxsas.minimize(problem, seeds=20, evaluations=30_000)
    assert result.F.min(axis=1).max() < 0.5


@pytest.mark.slow
def test_a_noisy_front_is_reported_as_it_is():
    result = jaxsas.minimize(generated.noisy_curve(0.1), seeds=8, evaluations=30_000)
    reported, true = generated.reported_and_true(result).mean(axis=0)
    assert abs(reported / true - 1) < 0.05
    assert true > 0.79  # keeping the lucky draws gives 0.78, and reports 1.4


@pytest.mark.slow
def test_aspiration_points_gather_the_result_in_the_users_signs():
    def flipped(x):
        return jnp.array([x[0], x[0] - 1 - x[1]])

    problem = jaxsas.Problem(flipped, [0, 0], [1, 1], maximize=[False, True])
    beyond, behind = [0.1, -0.7], [0.9, -0.3]  # the nearest points of the front have a = 0.2, 0.8
    F = solve(problem, jaxsas.SASPlus(SIZE, aspiration=[beyond, behind]), seeds=40).F
    near = np.abs(F[..., :1] - [0.2, 0.8]) < 0.06  # [seed, member, aspiration point]
    assert near.any(axis=2).mean() >= 0.98  # one run in fifteen has a stray member
    assert near.mean(axis=(0, 1)).min() >= 0.45
    assert np.mean(near.sum(axis=1).min(axis=1) >= 8) >= 0.9  # each run shares its members
    assert np.mean(np.abs(F[..., 0] - F[..., 1] - 1) < 0.005) >= 0.93
