import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymoo.problems
import pytest
from pymoo.core import variable
from pymoo.core.problem import ElementwiseProblem

import jaxsas
from examples import assert_same, solve


class Indexing(ElementwiseProblem):
    def _evaluate(self, x, out):
        total = np.array([1, 10, 100])[x].sum()
        out["F"] = [total, -total]


@pytest.mark.parametrize(
    ("options", "upper", "total"),
    [
        (dict(vtype=bool), 1, 101),
        (dict(vtype=np.bool_, xl=0, xu=1), 1, 101),
        (dict(vtype=int, xl=0, xu=1), 1, 21),
        (dict(vtype=np.uint8, xl=0, xu=1), 1, 21),
    ],
)
def test_the_function_gets_the_type_that_pymoo_gives_it(options, upper, total):
    problem = jaxsas.Problem.from_pymoo(Indexing(n_var=3, n_obj=2, **options))
    assert problem.integer.all()
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0] * 3, [upper] * 3)
    assert problem.evaluate([1, 0, 1]).tolist() == [total, -total]


@pytest.mark.xdist_group("NSGA2")
def test_threads_evaluate_each_point_once_with_its_own_constraints():
    theirs, counts = pymoo.problems.get_problem("tnk"), []
    options = dict(seeds=1, evaluations=200)
    alone = solve(jaxsas.Problem.from_pymoo(theirs, front=None), jaxsas.NSGA2, **options)
    theirs.callback = lambda X, out: counts.append(len(X))
    with ThreadPoolExecutor(4) as pool:
        problem = jaxsas.Problem.from_pymoo(theirs, executor=pool, front=None)
        assert_same(solve(problem, jaxsas.NSGA2, **options), alone)
    assert counts == [1] * alone.evaluations[0]


def test_processes_can_evaluate():
    theirs, X = pymoo.problems.get_problem("bnh"), np.array([[1.0, 2], [3, 1]])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        F = jaxsas.Problem.from_pymoo(theirs, executor=pool).evaluate(X)
    np.testing.assert_array_equal(F, theirs.evaluate(X)[0])


class Mixed(ElementwiseProblem):
    def __init__(self):
        kinds = {"on": variable.Binary(), 7: variable.Choice(options=["add", "=multiply"])}
        kinds |= {"k": variable.Integer(bounds=(0, 3)), "z": variable.Real(bounds=(0.01, 5))}
        super().__init__(vars=kinds, n_obj=2, n_ieq_constr=1)

    def _evaluate(self, x, out):
        assert [type(own) for own in x.values()] == [bool, str, int, float]
        out["F"] = [x["z"], (x["k"] + 1 if x[7] == "add" else x["k"] * 2) + x["on"] - x["z"]]
        out["G"] = [1 - x["z"]]


def test_a_mixed_variable_problem_keeps_its_names_types_and_options():
    problem = jaxsas.Problem.from_pymoo(Mixed(), variables={"z": jaxsas.Real(0.01, 5, log=True)})
    assert problem.variables.leaves[3].kind.log
    assert problem.evaluate({"on": True, "7": "add", "k": 3, "z": 2}).tolist() == [2, 3]
    designs = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=800).designs(0)
    assert {(d["on"], d["7"], d["k"], d["z"] >= 1) for d in designs} == {
        (False, "=multiply", 0, True)
    }
    with pytest.raises(ValueError, match="unknown variable 'zz'; did you mean 'z'"):
        jaxsas.Problem.from_pymoo(Mixed(), variables={"zz": jaxsas.Real(0, 1)})


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)])
def test_a_tour_can_be_declared_a_permutation(executor):
    theirs = Indexing(n_var=3, n_obj=2, vtype=int, xl=0, xu=2)
    problem = jaxsas.Problem.from_pymoo(theirs, variables=jaxsas.Permutation(3), executor=executor)
    assert problem.evaluate([{"x": [2, 0, 1]}, {"x": [0, 1, 2]}]).tolist() == [[111, -111]] * 2
    with pytest.raises(ValueError, match="must not repeat"):
        problem.evaluate([1, 1, 2])
    with pytest.raises(ValueError, match="3 values, got 4"):
        jaxsas.Problem.from_pymoo(theirs, variables=jaxsas.Permutation(4))


@pytest.mark.parametrize("upper", [2, 3])
def test_integers_that_could_be_a_permutation_must_be_declared(upper):
    theirs = Indexing(n_var=3, n_obj=2, vtype=int, xl=0, xu=upper)
    with pytest.raises(ValueError, match=r"variables=Permutation\(3\).*integer=\[True\] \* 3"):
        jaxsas.Problem.from_pymoo(theirs)
    for declared in ({"integer": [True] * 3}, {"variables": jaxsas.Integer(0, 2, shape=3)}):
        problem = jaxsas.Problem.from_pymoo(theirs, **declared)
        assert problem.evaluate([1, 1, 2]).tolist() == [120, -120]
