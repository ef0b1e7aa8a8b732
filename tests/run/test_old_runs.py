"""A table of earlier evaluations as `initial`: nothing is paid for twice, and every row counts."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsas
from examples import SIZE, assert_same, given_rows, solve
from jaxsas.algorithms.sas_plus import screening
from jaxsas.core.rows import to_population
from jaxsas.run.plan.job import Job
from jaxsas.run.programs import compiler

pytestmark = pytest.mark.xdist_group("NSGA2")
NAMES = dict(variable_names=["a", "b"], objective_names=["cost", "loss"])
LIMITS = dict(constraint_names=["heat", "mass"])


def simulate(x):
    a, b = x
    return jaxsas.Outcome([a, 1 - a + b], {"mass": b - 6.5, "heat": 1.5 - a})


def grid(calls=None, **options):
    def fn(x):
        (calls if calls is not None else []).append(tuple(x))
        return simulate(x)

    options = NAMES | LIMITS | options
    return jaxsas.Problem(fn, [0, 0], [7, 7], integer=[True, True], traceable=False, **options)


def old_table(count=40):
    """A fifth of its rows failed."""
    a, b = np.divmod(np.random.default_rng(0).permutation(64)[:count], 8)
    values = {"mass": b - 6.5, "loss": 1.0 - a + b, "heat": 1.5 - a, "cost": 1.0 * a}
    table = pd.DataFrame({"note": "x", "b": b, "a": a} | values)
    table.loc[::5, list(values)] = np.nan
    return table


@pytest.mark.parametrize("form", ["frame", "path", "frame in capitals"])
def test_no_row_is_evaluated_again_not_even_a_failed_one(form, tmp_path):
    calls, table = [], old_table()
    table.to_csv(path := tmp_path / "old.csv")
    initial = {"frame": table, "path": str(path)}.get(form, table.rename(columns=str.upper))
    result = solve(grid(calls), jaxsas.NSGA2, seeds=1, initial=initial)
    assert sorted([*calls, *zip(table.a, table.b, strict=True)]) == list(np.ndindex(8, 8))
    assert (result.evaluations[0], result.failed_evaluations[0]) == (24, 0)
    found = result.to_pandas("all")
    assert (found.heat.tolist(), found.mass.tolist()) == ([*(1.5 - found.a)], [*(found.b - 6.5)])
    assert result.front(0)[0][:, 0].min() == 2


CLEAN = "a,b,cost,loss,heat,mass\n2,0,2,-1,-0.5,-6.5\n3,1,,,,\n1,4,1,4,0.5,-2.5\n"
FORMS = {
    "clean": CLEAN,
    "semicolons, capitals and decimal commas": CLEAN.upper().replace(",", ";").replace(".", ","),
    "title and empty rows": "Runs of 2024,,\n\n" + CLEAN.replace("\n3", "\n,,,,,\n\n3"),
    "short failed row": CLEAN.replace("3,1,,,,", "3,1"),
    "words for a failure": CLEAN.replace(",,,,", ",failed,#DIV/0!,n/a,-"),
    "spaces": CLEAN.replace(",,,,", ",nan,inf,nan,nan").replace(",", " "),
    "text in every row": (
        "run;a;b;cost;loss;heat;mass;note\nfirst;2;0;2;-1;-0,5;-6,5;ok\n"
        'second;3;1;;;;;"mesh; 1, 2\n3 4"\nthird;1;4;1;4;0,5;-2,5;ok, 1 2\n'
    ),
    "default names": CLEAN.replace("cost,loss,heat,mass", "f1,f2,g1,g2"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_is_read_as_people_save_it(form, tmp_path):
    (path := tmp_path / "old.csv").write_text(FORMS[form])
    found = given_rows(path, grid())
    np.testing.assert_array_equal(found["X"], [[2, 0], [3, 1], [1, 4]])
    np.testing.assert_array_equal(found["F"], [[2, -1], [np.nan] * 2, [1, 4]])
    np.testing.assert_array_equal(found["violation"], [0, np.inf, 0.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace(",-1,", ",1 kg,"), "line 2: column 4 must be a plain finite number"),
        (CLEAN.replace("3,1", "3,"), "line 3: column 2 must be a plain finite number"),
        (CLEAN.replace("1,4,1", "1,9,1"), "line 4: b must be within the bounds"),
        (CLEAN.replace("mass", "weight"), r"of numbers for each of \['heat', 'mass'\]"),
        (CLEAN.replace("-6.5", "yes").replace("-2.5", "no"), "line 2: column 6 .* got 'yes'"),
        (CLEAN.replace("mass", "cost"), "one column 'cost', got 2"),
        (CLEAN.replace("2,0,2", "2,0,").replace(",", " "), "line 2: has 5 values.*write nan"),
        (CLEAN.partition("\n")[2], "expected 2 values, got 6.*name them in a header"),
    ],
)
def test_a_doubtful_file_is_refused(text, cause, tmp_path):
    (path := tmp_path / "old.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        given_rows(path, grid())


def test_an_empty_cell_of_a_named_variable_is_refused_by_line(tmp_path):
    (path := tmp_path / "old.csv").write_text("k,metal,f1,f2\n1,tin,1,2\n2,,1,2\n")
    variables = {"k": jaxsas.Integer(0, 3), "metal": jaxsas.Choice(["tin", "zinc"])}
    with pytest.raises(ValueError, match="line 3: metal is empty"):
        given_rows(path, jaxsas.Problem(None, variables=variables))


def test_a_frame_may_have_empty_rows_and_words_but_no_damaged_numbers():
    table = old_table(3).astype({"cost": object}).reindex([0, 9, 1, 2])
    table.loc[1, "cost"] = "crashed"
    assert np.isnan(given_rows(table, grid())["F"][:, 0]).tolist() == [True, True, False]
    table.loc[1, "cost"] = "1,5"
    with pytest.raises(ValueError, match=r"initial\['cost'\] must hold numbers.*'1,5'"):
        given_rows(table, grid())


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t.rename(columns={"cost": "cost (EUR)"}), {}, r"objectives \['cost', 'loss'\]"),
        (lambda t: t, {"objective_names": None}, "objective_names="),
        (lambda t: t.assign(cost=np.nan), {}, "no row of initial has all its objectives"),
    ],
)
def test_paying_again_is_warned_of(change, options, cause):
    with pytest.warns(jaxsas.ResultWarning, match=f"{cause}.*evaluated again"):
        job = Job(grid(**options), jaxsas.NSGA2(SIZE), 1, 99, "f4", initial=change(old_table(9)))
    assert (len(job.start(0).bare), job.known) == (9, 0)


def test_rows_never_pass_for_feasible_because_the_table_lacks_their_constraints():
    def fn(x):
        return jaxsas.Outcome([x[0], 1 - x[0] + x[1]], 1.5 - x[0])

    def least_a(fn, **options):
        problem = jaxsas.Problem(fn, [0, 0], [7, 7], **NAMES, **options)
        result = solve(problem, jaxsas.NSGA2, initial=old_table(), evaluations=SIZE)
        return result.front()[0][:, 0].min()

    with pytest.raises(ValueError, match="initial has 0 columns of constraints.*gave 1"):
        least_a(fn, traceable=False)
    own_function = dict(constraints=lambda x: 1.5 - x[0], traceable=False)
    assert least_a(lambda x: fn(x).objectives, **own_function) >= 1.5
    with pytest.warns(jaxsas.ResultWarning, match="lacks the constraints' values g1"):
        traced = jaxsas.Problem(fn, [0, 0], [7, 7], **NAMES)
        assert given_rows(old_table(), traced) is None


def test_the_values_of_a_table_are_trusted():
    def costly(x):
        return simulate(jax.pure_callback(pytest.fail, x, x, vmap_method="sequential"))

    for fn in (lambda x: simulate(x * 1.1), costly):
        found = given_rows(old_table(), jaxsas.Problem(fn, [0, 0], [7, 7], **NAMES, **LIMITS))
        np.testing.assert_array_equal(found["F"], old_table()[["cost", "loss"]])


@pytest.mark.parametrize("later", [[0.3, 0.7, 0.3], [np.nan] * 3], ids=["infeasible", "failed"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_values_of_a_design_that_was_run_twice_stay_together(later, order):
    lines = [[0.3, 0, 0.3, 0.7, -0.1], [0.3, 0, *later]][::order]
    table = pd.DataFrame(lines, columns=["x1", "x2", "f1", "f2", "g1"])
    problem = jaxsas.Problem(
        lambda x: jaxsas.Outcome([x[0], 2 - x[0]], -1), [0, 0], [1, 1], traceable=False
    )
    result = solve(problem, jaxsas.NSGA2, initial=table, evaluations=3 * SIZE)
    assert (result.feasible == (result.constraints[..., 0] <= 0)).all()
    assert np.float32(-0.1) in result.to_pandas().g1.values


def test_what_we_export_is_read_back(tmp_path):
    calls = []
    variables = {"h1": jaxsas.Real(0, 0.3), "metal": jaxsas.Choice(["=tin", "zinc, hot"])}

    def fn(design):
        calls.append(h := design["h1"])
        if h > 0.25:
            raise ValueError('Total, "or"\n1;2')
        return jaxsas.Outcome([h, h - len(design["metal"])], 0.05 - h, h * 1e-6)

    options = dict(maximize=[False, True], traceable=False, catch=ValueError)
    problem = jaxsas.Problem(fn, variables=variables, constraint_names=["-thin"], **options)
    first = solve(problem, jaxsas.NSGA2, evaluations=2 * SIZE, keep_evaluations=True)
    first.to_csv(path := tmp_path / "all.csv", "evaluated")
    logs = [first.evaluated(i) for i in range(2)]
    for table in (path, first.to_pandas("evaluated")):
        found = given_rows(table, problem)
        for name in ("X", "F", "violation", "constraints", "equalities"):
            expected = np.concatenate([getattr(log, name) for log in logs])
            np.testing.assert_array_equal(np.float32(found[name]), expected)
    assert np.isnan(expected).any()
    before = len(calls)
    solve(problem, jaxsas.NSGA2, initial=path, evaluations=SIZE)
    assert not set(calls[before:]) & set(calls[:before])


def test_constraint_names_are_matched_and_checked():
    for traceable in (True, False):
        with pytest.raises(ValueError, match=r"one value for each of \['heat'\], got 2"):
            options = dict(constraints=lambda x: x, constraint_names=["heat"], traceable=traceable)
            solve(jaxsas.Problem(lambda x: x, [0, 0], [1, 1], **options), jaxsas.NSGA2)
    table = old_table().dropna()
    start = Job(grid(), jaxsas.NSGA2(40), 1, 99, "f4", initial=(table, table, table)).start(0)
    np.testing.assert_array_equal(start.given["given"], table[["heat", "mass"]])
    with pytest.raises(ValueError, match="'cost' names both an objective and a constraint"):
        grid(constraint_names=["cost"])


def test_a_checkpoint_knows_its_table(tmp_path):
    def run(table, evaluations, **options):
        return solve(grid(), jaxsas.NSGA2, initial=table, evaluations=evaluations, **options)

    run(old_table(15), 15, checkpoint=tmp_path)
    assert_same(run(old_table(15), 40, checkpoint=tmp_path), run(old_table(15), 40))
    with pytest.raises(jaxsas.CheckpointMismatchError, match="differs in initial"):
        run(old_table(16), 40, checkpoint=tmp_path)  # one more row, which failed


def test_a_checkpoint_of_a_release_that_evaluated_a_table_again_resumes(tmp_path):
    """Commit 586e12c wrote the file with this call, and 2 * SIZE evaluations."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "586e12c-table.npz", tmp_path)
    problem = jaxsas.Problem(lambda x: [x[0], 1 - x[0] + x[1]], [0, 0], [7, 7], **NAMES)
    table = pd.DataFrame({"a": (a := np.arange(30) / 5), "b": 1, "cost": a, "loss": 2 - a})
    result = jaxsas.minimize(
        problem, jaxsas.NSGA2(SIZE), initial=table, evaluations=2 * SIZE, checkpoint=path
    )
    assert_same(result, jaxsas.load(Path(__file__).parents[1] / "data" / "586e12c-table.npz"))


class Recalled(NamedTuple):
    population: jaxsas.Population
    seen: jax.Array


@dataclass(frozen=True)
class Recalling(jaxsas.Algorithm):
    """It does not search, and shows what it was given to recall."""

    def init(self, setup, population):
        return Recalled(population, jnp.zeros(4))

    def recall(self, setup, state, earlier):
        seen = [setup.recalled, earlier.failed.sum(), earlier.X.sum(), earlier.violation[0]]
        return state._replace(seen=jnp.array(seen, jnp.float32))

    def ask(self, setup, state, key):
        return state.population.X / 2

    def tell(self, setup, state, children, key):
        return state

    def diagnostics(self, state):
        return {str(at): own for at, own in enumerate(state.seen)}


@pytest.mark.parametrize("kernels", [None, "cpu", "accelerator"])
@pytest.mark.parametrize("count", [40, 10])
def test_an_algorithm_recalls_the_rows_that_do_not_start(kernels, count):
    table = old_table(count)
    problem = jaxsas.Problem(simulate, [0, 0], [7, 7], traceable=bool(kernels), **NAMES, **LIMITS)
    result = solve(
        problem, Recalling(12), initial=table, evaluations=12, history=1, kernels=kernels
    )
    started = min(12, count * 4 // 5)
    rest = table[["a", "b"]].values.sum() - result.X[1, :started].sum()
    seen = [own[1, 0] for own in result.history.diagnostics.values()]
    assert seen == [count - started, count // 5, rest, 0 if count == 40 else np.inf]


def test_the_surrogate_gets_every_old_row_that_has_values():
    algorithm, table = jaxsas.SASPlus(12, screening=3), old_table()
    job = Job(grid(), algorithm, 1, 99, "f4", initial=table)
    X = job.starting_rows(0)["X"]
    members = jaxsas.Population(X, X, X[:, 0])
    memory = screening.with_earlier(
        screening.first_memory(members), 12, to_population(job.recalled_rows(0), np.ones(2))
    )
    assert job.recalled == 28
    assert sorted(memory.X[:32].tolist()) == sorted(table.dropna()[["a", "b"]].values.tolist())
    assert not memory.failed.any()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_default_searches_better_for_the_rows_that_do_not_start():
    def fn(x):
        return [x[0] + np.sum((x[1:] - 0.3) ** 2), 1 - x[0] + np.sum((x[1:] - 0.3) ** 2)]

    problem = jaxsas.Problem(fn, [0] * 8, [1] * 8, traceable=False)
    X = np.random.default_rng(0).random((120, 8))
    F = problem.evaluate(X)
    best = Job(problem, jaxsas.NSGA2(12), 1, 99, "f4", initial=(X, F)).starting_rows(0)

    def distance(initial):
        algorithm = jaxsas.SASPlus(12, batch=4, screening=30)
        result = jaxsas.minimize(problem, algorithm, seeds=8, evaluations=16, initial=initial)
        return np.median(result.F.sum(axis=2).min(axis=1) - 1)

    assert distance((X, F)) < 0.6 * distance((best["X"], best["F"]))


def test_a_run_without_old_rows_compiles_nothing_for_them(monkeypatch):
    compiled, compile_for = [], compiler.compile_for

    def recording(function, arguments, *others, **named):
        compiled.append(compiler.name_of(function))
        if compiler.name_of(function) != "sample":
            assert arguments[0].setup.recalled is None
        return compile_for(function, arguments, *others, **named)

    monkeypatch.setattr(compiler, "compile_for", recording)
    solve(grid(), Recalling(12), evaluations=12)
    solve(grid(), jaxsas.NSGA2, initial=old_table(), evaluations=12)
    assert ("init" in compiled, "recall" in compiled) == (True, False)
