"""Every column of a table survives its export, and is read back as what it is."""

import dataclasses

import numpy as np
import pytest

import jaxsas
from examples import given_rows

X = np.array([[0.25, 0.5], [0.5, 0.75], [0.75, 0.125]])
F, G, H = 20 + X * [1, -1], np.array([[-1.0], [-2], [3]]), np.zeros((3, 1))


def told(extras, **names):
    problem = jaxsas.Problem(None, [0, 0], [1, 1], **names)
    run = jaxsas.AskTell(problem, jaxsas.NSGA2(20), keep_evaluations=True)
    extras = {name: np.full(3, 7.0) for name in extras}
    run.tell(F, X=X, constraints=G, equalities=H, extras=extras)
    return problem, run.result()


@pytest.mark.parametrize(
    ("names", "extras"),
    [
        ({"objective_names": ["violation", "seed"]}, ["run_seed", "violation_"]),
        ({"variable_names": ["violation", "g1"]}, []),
        ({"variable_names": ["seed", "run_seed"], "constraint_names": ["violation"]}, []),
        ({"variable_names": ["H2", "G2"], "objective_names": ["Violation", "t"]}, ["T"]),
        ({"constraint_names": ["h1"]}, []),
        ({}, ["violation", "g2", "H2", "f3", "x3", "f1"]),
    ],
)
def test_no_name_overwrites_a_column_or_is_read_as_another(names, extras, tmp_path):
    problem, result = told(extras, **names)
    for members, count in (("evaluated", 3), ("fronts", 2)):
        result.to_csv(path := tmp_path / "table.csv", members)
        frame = result.to_pandas(members)
        assert len(set(frame)) == 7 + (members == "evaluated") + len(extras)
        for table in (path, frame):
            found = given_rows(table, problem)
            expected = {"X": X, "F": F, "constraints": G, "equalities": H}
            for name, values in (expected | {"violation": np.array([0, 0, 3])}).items():
                np.testing.assert_array_equal(found[name], values[:count])


@pytest.mark.parametrize(
    "names",
    [
        {"variable_names": ["a", "b"], "objective_names": ["a", "c"]},
        {"variable_names": ["f1", "b"]},
        {"objective_names": ["x2", "c"]},
        {"constraint_names": ["f2"]},
    ],
)
def test_a_name_with_two_meanings_is_refused(names):
    with pytest.raises(ValueError, match="names both"):
        jaxsas.Problem(None, [0, 0], [1, 1], **names)


def test_a_stored_result_with_a_shared_name_loads_and_keeps_both_columns(tmp_path):
    dataclasses.replace(told([])[1], objective_names=("x1", "cost")).save(tmp_path / "old.npz")
    frame = jaxsas.load(tmp_path / "old.npz").to_pandas("evaluated")
    np.testing.assert_array_equal(frame[["x1", "x1_"]], np.column_stack([X[:, 0], F[:, 0]]))
