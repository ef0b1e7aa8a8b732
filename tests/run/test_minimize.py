import dataclasses
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, line, solve, variant
from experiments.measuring import read_rows
from experiments.paper import settings as paper
from jaxsas.run.programs import compiler

pytestmark = pytest.mark.xdist_group("MOEADDE")
FAST = jaxsas.MOEADDE


def test_importing_starts_no_backend_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxsas; "
        "from jax._src import xla_bridge;"
        "assert not xla_bridge.backends_are_initialized();"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_mixed_shapes_and_settings_are_one_call_and_one_program_per_shape():
    names = ["zdt1", "dtlz2", "zdt2", "uf1"]
    suite, algorithms = (
        [jaxsas.get_problem(n) for n in names],
        [FAST(12), FAST(16), FAST(12, de_scale=0.7), FAST(12)],
    )
    before = set(compiler._kept)
    results = jaxsas.minimize(suite, algorithms, seeds=2, evaluations=[120, 160, 240, 120])
    # For each shape: sample, init, advance and report. For each function: evaluate.
    assert len(set(compiler._kept) - before) == 2 * 4 + 4
    assert [(r.problem, r.F.shape, r.evaluations[0]) for r in results] == [
        ("zdt1", (2, 12, 2), 120),
        ("dtlz2", (2, 16, 3), 160),
        ("zdt2", (2, 12, 2), 240),
        ("uf1", (2, 12, 2), 120),
    ]
    for problem, result in zip(suite, results, strict=True):
        np.testing.assert_allclose(result.F[1], problem.evaluate(result.X[1]), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("association", ["exact", "cells"])
@pytest.mark.slow
@pytest.mark.optimised
def test_sas_reaches_the_igd_of_an_independent_implementation(association):
    problem = paper.problem("uf1")
    result = jaxsas.minimize(
        problem,
        paper.sas(problem, association=association),
        seeds=8,
        evaluations=paper.BUDGET,
        history=100,
    )
    row = next(
        r
        for r in read_rows(paper.DATA / "reference_runs.csv")
        if (r["problem"], r["association"]) == ("UF1", association)
    )
    error = float(row["std_igd"]) * np.sqrt(1 / 8 + 1 / 30)
    assert result.score(problem.pareto_front()).mean() == pytest.approx(
        float(row["mean_igd"]), abs=3 * error
    )
    assert (result.history.alpha[:, 0] == 600).all()
    assert 1 <= result.history.alpha[:, 1:].min() <= result.history.alpha[:, 1:].max() <= 10


@pytest.mark.parametrize("problem", [variant(), in_python()], ids=["compiled", "python"])
@pytest.mark.slow
def test_history_holds_the_populations_of_shorter_runs(problem, tmp_path):
    options = dict(history=3, checkpoint=tmp_path / "run.npz")
    solve(problem, FAST, evaluations=9 * SIZE, **options)
    history = solve(problem, FAST, evaluations=60 * SIZE, **options).history
    last = 59 if problem.traceable else history.generations[-1]  # Python's repeats are free
    assert history.generations.tolist() == [*range(0, last, 3), last]
    for record in (0, 1, 3, 18, 19):
        generation = history.generations[record]
        stop = {"callback": lambda result, at=generation: result.generations[0] == at}
        shorter = solve(problem, FAST, **(stop if record else {"evaluations": SIZE}))
        np.testing.assert_array_equal(history.evaluations[:, record], shorter.evaluations)
        np.testing.assert_array_equal(history.F[:, record], shorter.F)


def test_a_sweep_equals_separate_calls():
    results = jaxsas.sweep(
        variant(),
        FAST(SIZE),
        {"de_scale": [0.3, 0.9], "locality": [0.5]},
        seeds=2,
        evaluations=2000,
    )
    assert list(results) == [(0.3, 0.5), (0.9, 0.5)]
    assert_same(results[0.9, 0.5], solve(variant(), FAST(SIZE, de_scale=0.9, locality=0.5)))
    assert not np.array_equal(*(result.X for result in results.values()))


def test_a_result_warm_starts_each_seed_and_a_callback_can_stop():
    first = solve(variant(), FAST, callback=lambda result: result.generations[0] == 7)
    assert (first.stop_reason, first.generations.tolist()) == (("callback",) * 2, [7, 7])
    np.testing.assert_array_equal(
        solve(variant(), FAST, initial=first, evaluations=SIZE).X, first.X
    )


def test_python_runs_share_callbacks_but_meet_the_time_limit_one_by_one():
    seen = []
    solve(in_python(), FAST, evaluations=5 * SIZE, callback=seen.append, callback_every=2)
    assert [result.generations.tolist() for result in seen] == [[2, 2], [4, 4]]
    assert solve(in_python(), FAST, seeds=3, stop=jaxsas.TimeLimit(0)).generations.tolist() == [
        1,
        0,
        0,
    ]


def test_a_hypervolume_target_stops_from_below():
    result = solve(variant(), FAST, stop=jaxsas.Target(0.45, "hypervolume", [1, 1], every=1))
    assert result.stop_reason == ("target",) * 2
    assert result.score([1, 1], "hypervolume").min() >= 0.45


def test_the_bar_shows_on_request_only(capsys):
    solve(variant(), FAST)
    assert capsys.readouterr().err == ""
    solve(variant(), FAST, progress=True)
    assert "100%" in capsys.readouterr().err


class Climbers(NamedTuple):
    population: jaxsas.Population


@dataclasses.dataclass(frozen=True)
class HillClimber(jaxsas.Algorithm):
    step: float = 0.1

    def init(self, setup, population):
        return Climbers(population)

    def ask(self, setup, state, key):
        X = state.population.X
        return setup.space.snap(X + self.step * jax.random.normal(key, X.shape, X.dtype))

    def tell(self, setup, state, children, key):
        better = jnp.all(children.F <= state.population.F, axis=1)
        return Climbers(state.population.overwrite(better, children))


def test_an_edited_algorithm_does_not_get_its_old_results(tmp_path, monkeypatch):
    solve(variant(), HillClimber(SIZE, step=0.05), checkpoint=tmp_path)
    monkeypatch.setattr(HillClimber, "tell", lambda self, setup, state, children, key: state)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="algorithm code"):
        solve(variant(), HillClimber(SIZE, step=0.05), checkpoint=tmp_path)


def test_a_users_own_algorithm_runs():
    result = solve(variant(), HillClimber(SIZE, step=0.05), evaluations=10_000)
    assert (result.algorithm, result.settings["step"]) == ("HillClimber", 0.05)
    assert jaxsas.igd_plus(result.F[0], line()) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": [1, -1]}, r"seeds\[1\] must be at least 0"),
        ({"seeds": [4, 4]}, "seeds must all differ"),
        ({"seeds": range(10**12)}, "number of seeds must be at most"),
        ({"evaluations": 10.5}, "evaluations must be a whole number"),
        ({"dtype": "float16"}, "dtype must be float32 or float64"),
        (
            {"initial": [[0, 0], [0.5, 1.5]]},
            r"initial\[1, 1\] must be within the bounds.*row 1, column 1",
        ),
        ({"initial": [[np.nan, 0]]}, r"initial\[0, 0\] must be finite.*row 0, column 0"),
        ({"initial": np.zeros((21, 2))}, "at most pop_size = 20 rows"),
        ({"initial": (np.zeros((2, 2)), np.zeros((2, 2)))}, r"\(X, F, G\)"),
        ({"stop": 5}, "stop must be Target"),
        ({"stop": jaxsas.Target(0.1)}, "no known front"),
        ({"memory_limit": "lots"}, "memory_limit must be bytes"),
        ({"devices": 2}, "devices must be a list"),
        ({"generations": 5}, "generations"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(variant(), FAST, **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pop_size": 10**9}, "pop_size must be at most 1,000,000"),
        ({"pop_size": 10, "neighbors": 11}, "neighbors must be at most pop_size = 10"),
        ({"crossover_rate": 1.5}, r"crossover_rate must be finite and in \[0, 1\]"),
        ({"decomposition": "chebycheff"}, "did you mean 'tchebycheff'"),
        ({"weights": np.ones((5, 2)), "pop_size": 6}, "weights must have pop_size = 6 rows"),
        ({"weights": -np.ones((5, 2))}, r"weights\[0, 0\] must not be negative"),
        ({"weights": np.ones((5, 3))}, r"weights must have shape \(rows, 2\)"),
        ({"neighbours": 3}, "neighbours"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(variant(), jaxsas.MOEADSAS(**settings))


def test_settings_print_compare_and_hash():
    one, other = (jaxsas.MOEADSAS(weights=jaxsas.weight_vectors(10, 3)) for _ in range(2))
    assert len({one, other, dataclasses.replace(one, penalty=3)}) == 2
    assert "weights=<10 weight vectors>" in repr(one)


def test_a_result_that_the_machine_cannot_hold_is_refused_at_once():
    problem = jaxsas.Problem(lambda x: x[:2], np.zeros(10_000), np.ones(10_000))
    with pytest.raises(ValueError, match=r"result would take 4,001.2 GB.*fewer seeds"):
        jaxsas.minimize(problem, jaxsas.NSGA2(5000), seeds=20_000)


def test_a_call_traces_the_users_function_once():
    traces = []
    problem = jaxsas.Problem(lambda x: traces.append(1) or x, [0, 0], [1, 1])
    traces.clear()
    solve(problem, jaxsas.NSGA2, evaluations=60)
    assert len(traces) == 1


@pytest.mark.parametrize("kernels", ["cpu", "accelerator"])
@pytest.mark.slow
def test_problems_that_differ_only_in_their_number_of_objectives_share_a_call(kernels):
    problems = [jaxsas.get_problem("dtlz2", n_obj=n_obj, n_var=5) for n_obj in (2, 3)]
    results = jaxsas.minimize(problems, jaxsas.NSGA2(8), evaluations=80, kernels=kernels)
    for problem, result in zip(problems, results, strict=True):
        expected = jax.vmap(problem.fn)(result.X[0])
        np.testing.assert_allclose(result.F[0], expected, atol=1e-6)
