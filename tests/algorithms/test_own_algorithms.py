"""The contract that a user's algorithm is run under."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import SIZE, compilations, in_python, solve, variant
from jaxsas.core.traces import Trace

pytestmark = pytest.mark.xdist_group("own algorithms")
GLOBAL = {"shift": np.zeros(300, np.float32)}


def shift():
    return GLOBAL["shift"]


class State(NamedTuple):
    population: jaxsas.Population
    total: Any


@dataclasses.dataclass(frozen=True)
class Drift(jaxsas.Algorithm):
    """Every member moves by `step` x `weights`, and the state sums what `ask` notes."""

    step: float = 0.125
    weights: Any = None

    def init(self, setup, population):
        return State(population, 0.0)

    def ask(self, setup, state, key):
        move = self.step * self.weights + (state.total * 0 + shift()).mean()
        return state.population.X + move[None], {"move": move}

    def tell(self, setup, state, children, key, note):
        return State(children, state.total + note["move"][0])

    def diagnostics(self, state):
        return {"total": state.total}


def drifted(problem=None, weights=(1, 0), **settings):
    algorithm = Drift(4, weights=np.array(weights, float), **settings)
    options = dict(history=1, callback=lambda result: result.generations[0] == 2)
    return solve(problem or variant(), algorithm, initial=np.zeros((4, 2)), **options)


@pytest.mark.parametrize("problem", [variant(), in_python()], ids=["compiled", "python"])
def test_notes_arrive_fields_are_free_and_points_stay_in_the_space(problem):
    result = drifted(problem)
    assert (result.X == [0.25, 0]).all()
    assert result.history.diagnostics["total"].tolist() == [[0, 0.125, 0.25]] * 2
    with compilations() as seen:
        assert (drifted(problem, (3, -np.inf), step=0.25).X == [1, 0]).all()
    assert not seen


def test_a_global_that_an_algorithm_reads_is_read_afresh(monkeypatch):
    drifted()
    monkeypatch.setitem(GLOBAL, "shift", np.full(300, 0.25, np.float32))
    assert (drifted().X == [0.75, 0.5]).all()


def test_array_fields_are_leaves_under_a_users_vmap():
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), Drift(4, weights=np.ones(2)))
    assert jax.vmap(lambda algorithm: algorithm.weights.sum())(batch).tolist() == [2, 4]


def test_a_float_whose_value_the_code_needs_stays_a_float():
    @dataclasses.dataclass(frozen=True)
    class Partial(Drift):
        def ask(self, setup, state, key):
            return state.population.X.at[: int(self.step * 4)].set(1), {"move": jnp.zeros(1)}

    for share in (0.25, 0.75):
        result = solve(variant(), Partial(4, step=share), initial=np.zeros((4, 2)), evaluations=8)
        assert result.X.mean() == share


def test_an_ask_of_the_wrong_shape_is_named():
    @dataclasses.dataclass(frozen=True)
    class Short(Drift):
        def ask(self, setup, state, key):
            return state.population.X[1:]

    with pytest.raises(ValueError, match=r"ask of Short must give shape \(4, 2\), got \(3, 2\)"):
        solve(variant(), Short(4))


@pytest.mark.parametrize("kind", [jaxsas.MOEADDE, jaxsas.SASPlus])
@pytest.mark.parametrize("problem", [variant(), in_python()], ids=["compiled", "python"])
@pytest.mark.slow
def test_an_overridden_tell_is_honoured_on_every_path(kind, problem):
    @dataclasses.dataclass(frozen=True)
    class Deaf(kind):
        def tell(self, setup, state, children, key):
            return state

    start, end = (solve(problem, Deaf(SIZE), evaluations=n * SIZE) for n in (1, 3))
    np.testing.assert_array_equal(end.X, start.X)


def test_the_default_credits_no_operator_for_a_refinement():
    problem, algorithm, key = variant(), jaxsas.SASPlus(SIZE), jax.random.key(0)
    setup = algorithm.setup(problem)

    @jax.jit
    def credits(X):
        def evaluate(X):
            return jaxsas.Population.from_values(X, jnp.stack([X[:, 0], 1 - X[:, 0] + X[:, 1]], 1))

        state = algorithm.init(setup, evaluate(X))
        better = evaluate(X.at[:, 1].multiply(0.5))
        notes = (None, algorithm.unasked(None))
        return [
            algorithm.tell(setup, state, better, key, own).proposers["Breeding"].credit
            for own in notes
        ]

    noted, refined = credits(jax.random.uniform(key, (SIZE, 2)))
    np.testing.assert_array_equal(refined, np.float32(1e-9))  # what they all start with
    assert noted.max() > 1e-5


@dataclasses.dataclass(frozen=True)
class Lookout(jaxsas.Algorithm):
    """Asks for three points per member, and keeps those whose second constraint is least."""

    batch_size = property(lambda self: 3 * self.size)

    def init(self, setup, population, outcome):
        return State(population, outcome.extras["twice"].max())

    def ask(self, setup, state, key):
        return jax.random.uniform(key, (self.batch_size, 2))

    def tell(self, setup, state, children, key, outcome):
        kept = jnp.argsort(outcome.constraints[:, 1])[: self.size]
        return State(children.pick(kept), outcome.extras["twice"][kept].max())

    def diagnostics(self, state):
        return {"total": state.total}


@pytest.mark.parametrize("traceable", [True, False])
def test_an_algorithm_may_ask_for_more_points_than_members_and_see_their_outcome(
    traceable, tmp_path
):
    def fn(x):
        return jaxsas.Outcome(x, [-x[0], x[1] - 1], extras={"twice": 2 * x[1]})

    problem = jaxsas.Problem(fn, [0, 0], [1, 1], traceable=traceable)
    options = dict(seeds=1, history=1, keep_evaluations=True, checkpoint=tmp_path)
    for budget in (16, 35):
        result = solve(problem, Lookout(4), evaluations=budget, **options)
    assert result.evaluations.tolist() == [4 + 2 * 12]
    b = result.evaluated(0).X[:, 1]
    np.testing.assert_array_equal(result.X[0, :, 1], np.sort(b[-12:])[:4])
    expected = [2 * b[:4].max(), 2 * np.sort(b[4:16])[3], 2 * np.sort(b[16:])[3]]
    np.testing.assert_allclose(result.history.diagnostics["total"][0], expected)


def test_attributes_that_follow_from_the_fields_reach_the_compiled_code():
    @dataclasses.dataclass(frozen=True)
    class Doubled(Drift):
        def __post_init__(self):
            super().__post_init__()
            object.__setattr__(self, "twice", 2 * self.step)

        def ask(self, setup, state, key):
            return state.population.X + self.twice, {"move": jnp.zeros(1)}

    algorithms = [Doubled(4, step=0.125), Doubled(4, step=0.25)]
    results = solve([variant()] * 2, algorithms, initial=np.zeros((4, 2)), evaluations=8)
    assert [result.X.mean() for result in results] == [0.25, 0.5]


def test_after_an_upgrade_that_changes_its_trace_an_algorithm_resumes_with_a_warning(
    tmp_path, monkeypatch
):
    def run(evaluations):
        algorithm = Drift(4, weights=np.ones(2))
        return solve(variant(), algorithm, evaluations=evaluations, checkpoint=tmp_path)

    run(12)
    monkeypatch.setattr(jax, "__version__", "99")
    digest = Trace.digest.func
    monkeypatch.setattr(Trace, "digest", property(lambda self: digest(self) + " of another JAX"))
    with pytest.warns(jaxsas.ResultWarning, match="does not say what code Drift had"):
        assert run(16).evaluations.tolist() == [16, 16]
    monkeypatch.setitem(GLOBAL, "shift", GLOBAL["shift"] + 1)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="algorithm code"):
        run(20)


def test_a_corrected_helper_does_not_get_its_old_results(tmp_path, monkeypatch):
    rivals, options = [Drift(4, weights=np.ones(2))], dict(seeds=2, evaluations=12, out=tmp_path)
    problem = variant()
    study = jaxsas.compare(rivals, [problem], **options)
    assert jaxsas.compare(rivals, [problem], **options).scores == study.scores
    monkeypatch.setitem(globals(), "shift", lambda: GLOBAL["shift"] + 0.5)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="algorithm code"):
        jaxsas.compare(rivals, [problem], **options)
