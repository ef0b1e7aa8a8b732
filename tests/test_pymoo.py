import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymoo.problems
import pytest
from examples import assert_same, solve
from pymoo.core.problem import ElementwiseProblem

import jaxsas


class Indexing(ElementwiseProblem):
    def _evaluate(self, x, out):
        total = np.array([1, 10, 100])[x].sum()
        out["F"] = [total, -total]


@pytest.mark.parametrize(
    ("options", "upper", "total"),
    [
        (dict(vtype=bool), 1, 101),
        (dict(vtype=np.bool_, xl=0, xu=1), 1, 101),
        (dict(vtype=int, xl=0, xu=2), 2, 21),
        (dict(vtype=np.uint8, xl=0, xu=2), 2, 21),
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
    assert counts == [1] * 200


def test_processes_can_evaluate():
    theirs, X = pymoo.problems.get_problem("bnh"), np.array([[1.0, 2], [3, 1]])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        F = jaxsas.Problem.from_pymoo(theirs, executor=pool).evaluate(X)
    np.testing.assert_array_equal(F, theirs.evaluate(X)[0])
