"""Named variables, from their declaration to functions, tables, files and the command."""

import csv
import enum
import json
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsas
from jaxsas import Binary, Choice, Integer, Permutation, Real, Simplex
from jaxsas.cli.main import main

TEXTS = ["steel", "=1+1", "007", 'a,"b"', "$x$", None, (64, 64)]
ALL_KINDS = {
    "material": Choice(TEXTS),
    "thickness": Real(0.1, 2.05, step=0.1),
    "rate": Real(1e-5, 0.3, log=True),
    "net": {"width": Integer(1, 100, log=True), "w": Real(-1, 1, shape=(2, 2))},
    "on": Binary(2),
    "order": Permutation(3),
    "shares": Simplex(2),
    "size": Choice([16, 8, 32]),
}
DESIGN = {
    "material": "=1+1",
    "thickness": 0.3,
    "rate": 1e-5,
    "net": {"width": 7, "w": [[0.1, 0.2], [0.3, -1]]},
    "on": [True, False],
    "order": [2, 0, 1],
    "shares": [0.3, 0.7],
    "size": 8,
}
SIZE = 40


def trade_off(d):
    """Every point is on the front."""
    total = d["thickness"] + d["rate"] + d["net"]["width"] + d["net"]["w"][1, 0] + d["size"]
    total += 2 * d["on"][0] + d["order"][0] + d["shares"][0]
    return total, -total


def problem_of(fn=trade_off, variables=ALL_KINDS, **options):
    return jaxsas.Problem(fn, variables=variables, **{"traceable": False, **options})


def solve(problem, **options):
    return jaxsas.minimize(problem, jaxsas.NSGA2(SIZE), **{"evaluations": 2 * SIZE, **options})


def plain(design):
    if isinstance(design, dict):
        return {name: plain(value) for name, value in design.items()}
    return design.tolist() if isinstance(design, np.ndarray) else design


@pytest.fixture(scope="module")
def result():
    return solve(problem_of(), initial=[DESIGN])


pytestmark = pytest.mark.xdist_group("variables")


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (Real(2, 1), "low must not exceed high, got 2.0 > 1.0"),
        (Real(0, np.inf), "high must be finite"),
        (Real(None, 1), "low must be a number"),
        (Real(0, 1, log=True), "low must be above 0 on a log scale"),
        (Real(0, 1, step=0), "step must be above 0"),
        (Real(0, 1, step=2), "at most high - low"),
        (Real(0, 1, shape=(2, 0)), "shape must be at least 1"),
        (Real(0, 1, shape=(10**4, 10**4)), "at most 1,000,000"),
        (Integer(0.5, 3), "low must be a whole number"),
        (Choice([]), "number of options must be at least 1"),
        (Choice("abc"), "options must be a list"),
        (Choice({"a", "b"}), "options must be a list"),
        (Choice(["a", "b", "a"]), "must all differ.*'a'"),
        (Choice([1, "1"]), "also as text"),
        (Binary(0), "n must be at least 1"),
        (Permutation(["a", "b"]), "n must be a whole number"),
        (Simplex(1), "n must be at least 2"),
        ((0, 1), "must be one of Real, Integer"),
        (Real, "must be one of Real, Integer"),
        ({}, "at least one variable"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(kind, cause):
    with pytest.raises((ValueError, TypeError), match=f"variable 'wing.span'.*{cause}"):
        jaxsas.Problem(None, variables={"a": Real(0, 1), "wing": {"span": kind}})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "lower and upper, or variables="),
        ({"lower": {"a": Real(0, 1)}}, "write variables="),
        ({"variables": [Real(0, 1)]}, "variables must be a dict"),
        ({"variables": {1: Real(0, 1)}}, "must be non-empty strings"),
        ({"variables": {"a": Real(0, 1)}, "integer": [True]}, "integer cannot be given"),
        ({"variables": {"a.b": Binary(), "a": {"b": Binary()}}}, "'a.b' is declared twice"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jaxsas.Problem(None, **arguments)


@pytest.mark.parametrize(
    "kind", [Integer(0, 10**8), Real(0, 1e6, step=0.01), Real(1e-50, 1, log=True)]
)
def test_values_that_float32_cannot_hold_are_refused_by_name(kind):
    problem = jaxsas.Problem(None, variables={"n": kind})
    with pytest.raises(ValueError, match="variable 'n' has values that float32 .*dtype='float64'"):
        jaxsas.AskTell(problem)
    assert problem.space(np.float64).upper.tolist() == [[kind.high]]


def test_python_gets_each_value_exactly_and_in_its_natural_type():
    seen = []
    solve(problem_of(lambda d: seen.append(d) or trade_off(d)), initial=[DESIGN])
    assert plain(seen[0]) == DESIGN
    for d in seen:
        scalars = (d["thickness"], d["rate"], d["net"]["width"], d["size"])
        assert list(map(type, scalars)) == [float, float, int, int]
        assert [d[name].dtype.kind for name in ("on", "order", "shares")] == ["b", "i", "f"]
        assert d["thickness"] in [n / 10 for n in range(1, 21)]
        assert 1e-5 <= d["rate"] <= 0.3
        assert (sorted(d["order"]), d["shares"].sum()) == ([0, 1, 2], pytest.approx(1, abs=1e-14))
    assert {d["material"] for d in seen} == set(TEXTS)


@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.parametrize("vectorized", [True, False])
def test_functions_get_dicts_with_data_and_in_batches(traceable, vectorized):
    def fn(d, prices):
        position = d["material"] if traceable else np.equal(d["material"], "oak") * 1
        values = [prices[position] * d["size"], d["order"][..., 0] + d["on"]]
        return (jnp if traceable else np).stack(values, axis=-1)

    variables = {"material": Choice(["ash", "oak"]), "size": Choice([16, 2.5])}
    variables |= {"order": Permutation(3), "on": Binary()}
    if not traceable:
        variables["material"] = Choice(np.array(["ash", "oak"]))
    options = dict(traceable=traceable, vectorized=vectorized, data=np.array([10.0, 100]))
    problem = problem_of(fn, variables, **options)
    one = {"material": "oak", "size": 2.5, "order": [2, 0, 1], "on": True}
    assert problem.evaluate(one).tolist() == [250, 3]
    assert problem.evaluate([one, [0, 0, 1, 0, 2, 0]]).tolist() == [[250, 3], [160, 1]]


def test_a_traced_function_that_takes_a_position_for_its_option_is_told():
    def traced(price):
        variables = {"m": Choice(["ash", "oak"]), "a": Real(0, 1)}
        return jaxsas.Problem(lambda d: (d["a"], price(d["m"])), variables=variables)

    with pytest.raises(TypeError, match="variable 'm' is compared with 'oak'"):
        traced(lambda m: jnp.array([1, 2])[m] + jnp.where(m != "oak", 1, 5))
    for price in (lambda m: {"ash": 1, "oak": 2}[m], lambda m: np.array([1, 2])[m]):
        with pytest.raises(TypeError, match=r"jnp.asarray\(table\)\[position\]"):
            traced(price)
    problem = traced(lambda m: jnp.where(m == 1, 5, 1) + m.astype(float))
    assert problem.evaluate({"m": "oak", "a": 0}).tolist() == [0, 6]


def test_designs_follow_the_front_row_for_row(result):
    designs, (X, F) = result.designs(0), result.front(0)
    assert len(designs) == len(F) > 30
    np.testing.assert_allclose([trade_off(d) for d in designs], F, rtol=1e-6)
    assert plain(result.decode(X[3])) == plain(designs[3])


def test_tables_hold_real_values_and_text_stays_text(result, tmp_path):
    result.to_csv(tmp_path / "front.csv")
    with open(tmp_path / "front.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:7] == [
        "seed", "material", "thickness", "rate", "net.width", "net.w[0][0]", "net.w[0][1]",
    ]  # fmt: skip
    texts = {"steel", "'=1+1", "007", 'a,"b"', "$x$", "None", "(64, 64)"}
    assert {row["material"] for row in rows} == texts
    assert {row["size"] for row in rows} == {"8", "16", "32"}
    assert {row["thickness"] for row in rows} <= {str(n / 10) for n in range(1, 21)}
    table, designs = result.to_pandas(), result.designs(0)
    assert table["material"].tolist() == [str(d["material"]) for d in designs]
    assert table["rate"].tolist() == [d["rate"] for d in designs]


def test_the_plot_shows_names_options_and_log_scales(result, tmp_path):
    figure = result.plot_variables(tmp_path / "v.png", names=["material", "rate"])
    material, rate = figure.axes
    labels = [label.get_text().replace("\\$", "$") for label in material.get_yticklabels()]
    shown = [labels[int(y)] for y in material.collections[0].get_offsets()[:, 1]]
    assert shown == [str(d["material"]) for d in result.designs()]
    assert (rate.get_title(), rate.get_yscale()) == ("rate", "log")
    with pytest.raises(ValueError, match="did you mean 'rate'"):
        result.plot_variables(names=["rat"])


def test_every_form_of_a_result_starts_a_run_whose_variables_are_in_another_order(result, tmp_path):
    result.save(tmp_path / "r.npz")
    result.to_csv(tmp_path / "r.csv", "all")
    turned = dict(reversed((ALL_KINDS | {"material": Choice(TEXTS[::-1])}).items()))
    problem, expected = problem_of(variables=turned), result.decode(result.X[0])
    for initial in (
        jaxsas.load(tmp_path / "r.npz"),
        result.to_pandas("all"),
        pd.read_csv(tmp_path / "r.csv"),
        tmp_path / "r.csv",
        expected,
        (expected, result.F[0]),
    ):
        valued = isinstance(initial, tuple | pd.DataFrame | Path)
        start = solve(problem, initial=initial, evaluations=1 if valued else SIZE)
        found = start.decode(start.X[0])
        assert [d["material"] for d in found] == [d["material"] for d in expected]
        np.testing.assert_allclose([trade_off(d) for d in found], result.F[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"material": "tin"}, "'material' must be one of 'steel', .*got 'tin'"),
        ({"size": 1}, "'size' must be one of 16, 8, 32, got 1"),
        ({"thickness": 0.35}, "'thickness' must be 0.1 plus steps of 0.1, got 0.35"),
        ({"rate": 0}, "'rate' must be within the bounds"),
        ({"rate": np.nan}, "'rate' must be within the bounds"),
        ({"rate": "fast"}, "'rate' must be .*numbers"),
        ({"net": {"width": 2.5, "w": np.eye(2)}}, "'net.width' must be a whole number"),
        ({"net": {"width": 2, "w": [1, 0, 0, 1]}}, r"'net.w' must have shape \(2, 2\)"),
        ({"net": {"w": np.eye(2)}}, "one value for variable 'net.width'"),
        ({"order": [0, 1, 1]}, r"'order\[2\]' must not repeat"),
        ({"shares": [0.5, 0.6]}, "must sum to 1"),
    ],
)
def test_a_bad_start_is_refused_by_row_and_name(change, cause):
    with pytest.raises((ValueError, TypeError), match=rf"initial\[1\].*{cause}"):
        solve(problem_of(), initial=[DESIGN, DESIGN | change])


class Colour(enum.StrEnum):
    RED, BLUE = "red", "blue"


def test_files_hold_plain_options_themselves_and_others_by_position(result, tmp_path):
    result.save(tmp_path / "r.npz")
    loaded = jaxsas.load(tmp_path / "r.npz")
    assert list(map(plain, loaded.designs())) == list(map(plain, result.designs()))

    variables = {"f": Choice([np.sin, np.cos]), "colour": Choice(Colour), "seed": Real(0, 1)}
    problem = problem_of(lambda d: (d["f"](d["seed"]), -d["f"](d["seed"])), variables)
    run = jaxsas.AskTell(problem, jaxsas.NSGA2(4), initial={"f": np.cos, "colour": 1, "seed": 0})
    run.tell(problem.evaluate(run.ask()))
    assert run.result().designs()[-1] == {"f": np.cos, "colour": Colour.BLUE, "seed": 0}
    assert list(run.result().to_pandas()) == ["run_seed", "f", "colour", "seed", "f1", "f2"]
    run.result().save(tmp_path / "r.npz")
    assert jaxsas.load(tmp_path / "r.npz").designs()[-1] == {"f": 1, "colour": 1, "seed": 0}
    with zipfile.ZipFile(tmp_path / "r.npz") as archive:
        stored = json.loads(archive.read("jaxsas.json"))["results"][0]["variables"]
    assert stored[0] == {"path": ["f"], "kind": "Choice", "options": [0, 1]}


def test_ask_gives_designs_and_tell_takes_them(result):
    run = jaxsas.AskTell(problem_of(None), jaxsas.NSGA2(SIZE), initial=[DESIGN])
    for _ in range(2):
        run.tell([trade_off(d) for d in run.ask()])
    np.testing.assert_array_equal(run.result().X, result.X)
    designs = run.ask()
    designs[0]["net"]["width"] = 100 if designs[0]["net"]["width"] < 100 else 1
    F = [(-1e3, -1e3), *map(trade_off, designs[1:])]
    with pytest.raises(ValueError, match="changed in place"):
        run.tell(F)
    run.tell(F, X=designs)
    assert run.result().designs()[0]["net"]["width"] == designs[0]["net"]["width"]


def test_a_checkpoint_resumes_and_knows_its_variables(result, tmp_path):
    options = dict(initial=[DESIGN], checkpoint=tmp_path / "c.npz")
    solve(problem_of(), evaluations=SIZE, **options)
    np.testing.assert_array_equal(solve(problem_of(), **options).X, result.X)
    for change in ({"size": Choice([16, 8, 64])}, {"rate": Real(1e-5, 0.3)}):
        with pytest.raises(jaxsas.CheckpointMismatchError, match="differs in variables"):
            solve(problem_of(variables=ALL_KINDS | change), **options)


def test_the_command_starts_from_its_own_table(result, tmp_path, capsys):
    (tmp_path / "named.py").write_text("from test_variables import problem_of as problem")
    start, out = tmp_path / "start.csv", tmp_path / "out"
    result.to_csv(start, "all")
    command = ["run", str(tmp_path / "named.py"), "--algorithm", "nsga2", "--seeds", "1"]
    command += ["--pop-size", str(SIZE), "--evaluations", "1", "--initial", str(start)]
    assert main([*command, "--out", str(out)]) == 0
    again = jaxsas.load(out / "trade_off.npz")
    np.testing.assert_allclose(again.X, result.X, rtol=1e-6)
    assert ",steel," in (out / "trade_off-fronts.csv").read_text()
    assert (out / "trade_off-variables.png").stat().st_size
    start.write_text(start.read_text().replace("steel", "stell"))
    assert main(command) == 2
    assert "material must be exactly one of 'steel'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        (
            {"m": Choice(TEXTS), "t": Real(0, 1, step=0.25), "p": Permutation(4), "b": Binary(2)},
            3360,
        ),
        ({"k": Integer(-2, 2, shape=2), "fixed": Real(1, 1)}, 25),
        ({"k": Integer(0, 1), "s": Simplex(2)}, None),
        ({"p": Permutation(500)}, None),
    ],
)
def test_the_points_of_a_discrete_space_are_counted(variables, count):
    assert jaxsas.Problem(None, variables=variables).point_count == count


@pytest.mark.slow
def test_refinement_moves_the_real_leaves_of_a_nested_dict():
    def fn(d):
        net = d["net"]
        error = ((net["w"] - 0.3) ** 2).sum() + (jnp.log10(d["rate"]) + 4) ** 2
        error += ((d["shares"] - jnp.array([0.7, 0.3, 0])) ** 2).sum()
        return net["b"] + error, 1 - net["b"] + error + 0.01 * d["t"]

    variables = {"net": {"w": Real(-1, 1, shape=(2, 3)), "b": Real(0, 1)}, "shares": Simplex(3)}
    variables |= {"rate": Real(1e-6, 1, log=True), "t": Real(0, 1, step=0.25), "p": Permutation(3)}
    problem = jaxsas.Problem(fn, variables=variables)
    rough = solve(problem)
    fine = jaxsas.refine(problem, rough, jaxsas.Refinement(optax.adam(0.03), steps=200))
    turned = jaxsas.Problem(fn, variables=dict(reversed(variables.items())))
    with pytest.raises(ValueError, match="must have the problem's variables"):
        jaxsas.refine(turned, rough, jaxsas.Refinement(optax.adam(0.03)))
    np.testing.assert_array_equal(fine.X[..., -4:], rough.X[..., -4:])
    design = problem.variables.decode(fine.X[0])
    assert np.median(design["rate"]) == pytest.approx(1e-4, rel=0.1)
    assert np.median(design["shares"], axis=0) == pytest.approx([0.7, 0.3, 0], abs=0.03)
    assert np.median(design["net"]["w"]) == pytest.approx(0.3, abs=0.02)
    assert np.median(fine.F.sum(axis=2)) < 1.05 < rough.F.sum(axis=2).min()
