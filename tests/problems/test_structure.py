"""Conditional variables, ordered choices and the density of bits."""

import csv
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import jaxsas
from jaxsas import Binary, Choice, Integer, Permutation, Problem, Real, Simplex
from jaxsas.core.draws import Draws
from jaxsas.operators.discrete import FlipByDensity

PROCESSES = ("cast", "mill", "print")
COOLED = {
    "cooling": Choice(["none", "fan", "water"]),
    "speed": Real(0.3, 9, when={"cooling": ["fan", "water"]}),
    "pump": {
        "spare": Binary(when={"cooling": "water"}),
        "make": Choice(["x", "y"], when={"spare": True}),
        "order": Permutation(3, when={"spare": True}),
        "mix": Simplex(2, when={"spare": True}),
    },
}


def sample(problem, count):
    draw = jax.jit(lambda space: space.sample(Draws.from_key(jax.random.key(0)), count))
    return np.asarray(draw(problem.space()))


def test_inactive_variables_have_one_value_also_down_a_chain():
    problem = Problem(None, variables=COOLED)
    X = problem.exact(sample(problem, 200))
    assert set(X[X[:, 0] == 0, 1]) == {0.3}
    assert len(set(X[X[:, 0] > 0, 1])) == (X[:, 0] > 0).sum()
    assert not X[X[:, 0] != 2, 2].any()
    assert np.unique(X[X[:, 2] == 0, 3:], axis=0).tolist() == [[0, 0, 1, 2, 0.5, 0.5]]
    assert len(np.unique(X[X[:, 2] == 1, 3:7], axis=0)) > 6


def test_given_designs_may_leave_out_inactive_variables_only():
    problem = Problem(None, variables=COOLED)
    rest = [0, 0.3, 0, 0, 0, 1, 2, 0.5, 0.5]
    for given in ({}, {"speed": 7}, {"speed": None, "pump": {"make": "", "order": None}}):
        assert problem.rows("X", {"cooling": "none"} | given).tolist() == rest
    with pytest.raises(ValueError, match=r"X\[1\]: 'speed' must have a value when"):
        problem.rows("X", pd.DataFrame({"cooling": ["none", "fan"], "speed": [1, np.nan]}))


@pytest.mark.parametrize(
    ("when", "error", "message"),
    [
        ("kind", TypeError, "must be a dict"),
        ({"sort": "a"}, ValueError, "must name a variable, got 'sort'"),
        ({"kind": "c"}, ValueError, "must be one of 'a', 'b'"),
        ({"kind": []}, ValueError, "must be one of"),
        ({"count": 1.5}, ValueError, "must be one of 0 to 3"),
        ({"size": 1}, ValueError, "must be a Choice, a single Integer or Binary"),
        ({"count": range(2)}, ValueError, "circle, got 'count' -> 'on' -> 'count'"),
    ],
)
def test_bad_conditions_are_refused(when, error, message):
    variables = {
        "kind": Choice(["a", "b"]),
        "size": Real(0, 1),
        "count": Integer(0, 3, when={"on": True}),
        "on": Binary(when=when),
    }
    with pytest.raises(error, match=message):
        Problem(None, variables=variables)


def test_the_count_of_designs_leaves_out_inactive_variables():
    variables = {
        "stages": Integer(1, 3),
        "second": Choice([(1, 2), (2, 1), None], when={"stages": range(2, 4)}),
        "gap": Real(0, 1, step=0.25, when={"second": (1, 2), "stages": 3}),
    }
    problem = Problem(None, variables=variables)
    every = np.array(list(itertools.product([1, 2, 3], range(3), np.arange(5) / 4)))
    assert problem.point_count == len(np.unique(problem.exact(every), axis=0)) == 1 + 3 + 7
    assert Problem(None, variables=COOLED).point_count is None


def test_75_real_designs_take_75_calls_and_their_tables_read_back(tmp_path):
    calls = []

    def fn(design):
        own, place = design[design["process"]], PROCESSES.index(design["process"])
        calls.append((place, own["heat"], own["time"]))
        return own["heat"] + place / 3, own["time"] - own["heat"] - place / 3

    variables = {"process": Choice(PROCESSES)} | {
        name: {
            "heat": Integer(1, 5, when={"process": name}),
            "time": Choice([1, 2, 4, 8, 16], ordered=True, when={"process": name}),
        }
        for name in PROCESSES
    }
    problem = Problem(fn, variables=variables, traceable=False)
    result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=300)
    assert len(calls) == len(set(calls)) == 75
    assert result.stop_reason == ("exhausted",)

    result.save(tmp_path / "result.npz")
    loaded = jaxsas.load(tmp_path / "result.npz")
    assert loaded.variables.describe() == problem.variables.describe()
    loaded.to_csv(tmp_path / "front.csv")
    for row in csv.DictReader((tmp_path / "front.csv").read_text().splitlines()):
        assert [name for name in PROCESSES if row[f"{name}.time"]] == [row["process"]]
    for table in (pd.read_csv(tmp_path / "front.csv"), result.to_pandas()):
        np.testing.assert_array_equal(problem.rows("X", table), result.front(0)[0])


def test_the_first_bits_cover_all_densities():
    for declared in (
        {"variables": {"bits": Binary(300)}},
        {"lower": [0] * 300, "upper": [1] * 300, "integer": [True] * 300},
    ):
        counts = sample(Problem(None, **declared), 200).sum(axis=1)
        np.testing.assert_allclose(np.sort(counts), np.linspace(0, 300, 200), atol=15)
        assert (counts.min(), counts.max()) == (0, 300)


def test_half_full_rows_get_three_flips_and_empty_or_full_ones_get_one():
    space = Problem(None, variables={"bits": Binary(100)}).space()
    X = np.repeat(np.arange(100) < np.array([[0], [50], [100]]), 2000, axis=0).astype(np.float32)
    children = jax.jit(FlipByDensity().__call__)(jax.random.key(0), (X,), space)
    flips = np.abs(children - X).sum(axis=1).reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(flips, [1, 3, 1], rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["constraints", "linear", None])
def test_few_of_300_bits_help(limit):
    def count_and_error(design):
        bits = design["bits"].astype(float)
        return bits.sum(), 1 - 0.1 * bits[::38].sum() + 0.001 * bits.sum()

    limits = {
        "constraints": lambda design: design["bits"].sum() - 10,
        "linear": LinearConstraint(np.ones(300), ub=10),
    }
    given = {limit: limits[limit]} if limit else {}
    problem = Problem(count_and_error, variables={"bits": Binary(300)}, **given)
    result = jaxsas.minimize(problem, jaxsas.NSGA2(), seeds=5, evaluations=2000)
    assert max(result.front(i)[1][0, 0] for i in range(5)) <= 1
    assert result.front()[1][:, 0].max() <= (10 if limit else 300)


@pytest.mark.slow
def test_a_catalogue_with_an_order_reaches_both_ends():
    sizes = [25, 50, 75, 100, 150, 200, 250, 300, 350, 400, 450, 500, 550, 600]
    lengths = np.random.default_rng(0).uniform(100, 1000, 12)

    def cost_and_loss(design):
        metres = jnp.array(list(design.values())) / 1000
        return lengths @ metres**1.5, lengths @ metres**-4.87

    variables = {f"pipe{i}": Choice(sizes, ordered=True) for i in range(12)}
    problem = Problem(cost_and_loss, variables=variables)
    cheapest, dearest = problem.evaluate([[0] * 12, [13] * 12])[:, 0]
    result = jaxsas.minimize(problem, seeds=3, evaluations=30_000)
    for i in range(3):
        shares = (result.front(i)[1][[0, -1], 0] - cheapest) / (dearest - cheapest)
        np.testing.assert_allclose(shares, [0, 1], atol=0.02)
    assert set(result.designs(0)[0].values()) <= set(sizes)
