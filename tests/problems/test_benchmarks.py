import moocore
import numpy as np
import pygmo
import pymoo.problems
import pytest
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from scipy.spatial import KDTree

import jaxsas


def anywhere(problem, count=40):
    shares = np.random.default_rng(0).random((count, problem.n_var))
    shares[0], shares[1] = 0, 1
    return problem.lower + shares * (problem.upper - problem.lower)


def uf_optimum(number, position):
    """Points of the Pareto set, from the competition's report."""
    j = np.arange(1, 31)
    a, b = position[:, :1], position[:, 1:]
    phase = 6 * np.pi * a + j * np.pi / 30
    if number >= 8:
        return np.column_stack([position, (2 * b * np.sin(2 * np.pi * a + j * np.pi / 30))[:, 2:]])
    X = np.sin(phase)
    if number == 2:
        X = (0.3 * a**2 * np.cos(4 * phase) + 0.6 * a) * np.where(
            j % 2, np.cos(phase), np.sin(phase)
        )
    if number == 3:
        X = a ** (0.5 + 1.5 * (j - 2) / 28)
    return np.column_stack([a, X[:, 1:]])


@pytest.mark.parametrize("number", range(1, 11))
def test_uf_equals_pygmos(number):
    ours, theirs = (
        jaxsas.get_problem(f"uf{number}"),
        pygmo.problem(pygmo.cec2009(number, False, 30)),
    )
    np.testing.assert_array_equal([ours.lower, ours.upper], theirs.get_bounds())
    position = np.column_stack([np.array([0.25, 0.75, 1, 0]), [0.2, 0.9, 0.5, 1]])
    X = np.concatenate([uf_optimum(number, position), anywhere(ours)])
    F = ours.evaluate(X)
    np.testing.assert_allclose(F, [theirs.fitness(x) for x in X], atol=1e-11)
    assert KDTree(ours.pareto_front()).query(F[:4])[0].max() < 0.012


def test_uf_reference_sets_keep_the_official_repeats():
    sizes = [len(jaxsas.get_problem(f"uf{i}").pareto_front()) for i in range(1, 11)]
    assert sizes == [1000] * 4 + [21, 1000, 1000] + [10_000] * 3
    assert (jaxsas.get_problem("uf6").pareto_front() == [0, 1]).all(axis=1).sum() == 333
    assert (jaxsas.get_problem("uf8").pareto_front()[:, 2] == 1).sum() == 100


@pytest.mark.parametrize("n_obj", [2, 3, 10])
@pytest.mark.parametrize("number", range(1, 8))
def test_dtlz_equals_pymoos(number, n_obj):
    ours = jaxsas.get_problem(f"dtlz{number}", n_obj=n_obj)
    theirs = pymoo.problems.get_problem(f"dtlz{number}", n_obj=n_obj, n_var=ours.n_var)
    X = anywhere(ours)
    X[20:, n_obj - 1 :] = 0 if number >= 6 else 0.5
    F = ours.evaluate(X)
    np.testing.assert_allclose(F, theirs.evaluate(X), rtol=1e-10, atol=1e-11)
    front = ours.pareto_front()
    if number <= 6:
        size = np.linalg.norm(front, 1 if number == 1 else 2, axis=1)
        np.testing.assert_allclose(size, 0.5 if number == 1 else 1)
    if number in (5, 6) or (number < 5 and n_obj <= 3):
        assert KDTree(front).query(F[20:])[0].max() < 0.012


@pytest.mark.parametrize("n_obj", [2, 3, 5, 8])
def test_dtlz7_front_is_attainable_and_nondominated(n_obj):
    problem = jaxsas.get_problem("dtlz7", n_obj=n_obj)
    front = problem.pareto_front()
    X = np.column_stack([front[:, :-1], np.zeros((len(front), 20))])
    np.testing.assert_allclose(
        pymoo.problems.get_problem("dtlz7", n_obj=n_obj, n_var=problem.n_var).evaluate(X), front
    )
    assert moocore.is_nondominated(front).all()
    assert len(np.unique(front[:, :-1] > 0.5, axis=0)) == 2 ** (n_obj - 1)


@pytest.mark.parametrize("n_obj", [2, 4])
@pytest.mark.parametrize("number", range(1, 10))
def test_wfg_equals_pymoos(number, n_obj):
    ours = jaxsas.get_problem(f"wfg{number}", n_obj=n_obj, n_var=14, k=6)
    theirs = pymoo.problems.get_problem(f"wfg{number}", n_obj=n_obj, n_var=14, k=6)
    np.testing.assert_array_equal(ours.upper, theirs.xu)
    X = anywhere(ours)
    X[20:] = theirs._positional_to_optimal(X[20:, :6] / ours.upper[:6])
    F = ours.evaluate(X)
    # WFG1 raises the distance to the power 0.02, so rounding decides its value at the optimum.
    np.testing.assert_allclose(
        F[: 20 if number == 1 else 40], theirs.evaluate(X)[: 20 if number == 1 else 40], atol=1e-7
    )
    if number > 1:
        assert jaxsas.igd_plus(ours.pareto_front(), F[20:]) < 0.02 * n_obj


@pytest.mark.parametrize("number", range(1, 7))
def test_zdt_equals_pymoos(number):
    ours = jaxsas.get_problem(f"zdt{number}")
    theirs = pymoo.problems.get_problem(
        f"zdt{number}", **({"normalize": False} if number == 5 else {})
    )
    X = np.where(ours.integer, anywhere(ours).round(), anywhere(ours))
    X[20:, 30 if number == 5 else 1 :] = number == 5
    np.testing.assert_allclose(ours.evaluate(X), theirs.evaluate(X), atol=1e-10)
    if number == 5:  # pymoo samples the curve, on which only whole values of f1 can be reached
        np.testing.assert_allclose(
            ours.pareto_front().prod(axis=1), theirs.pareto_front()[0].prod()
        )
    else:
        assert jaxsas.igd(ours.pareto_front(), theirs.pareto_front()) < 2e-3


def test_bad_benchmark_requests_are_explained():
    for name, options, message in [
        ("dltz2", {}, "did you mean 'dtlz2'"),
        ("uf1", {"n_obj": 3}, "n_obj must be 2 for uf1"),
        ("dtlz2", {"n_obj": 5, "n_var": 4}, "n_var must be at least 5"),
        ("dtlz2", {"n_obj": 65}, "n_obj must be at most 64"),
        ("wfg2", {"n_var": 9}, "must be even"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxsas.get_problem(name, **options)


def test_indicators_equal_pymoos_for_each_seed():
    rng = np.random.default_rng(0)
    F, reference = rng.random((2, 30, 3)), rng.random((50, 3))
    np.testing.assert_allclose(jaxsas.igd(F, reference), [IGD(reference)(f) for f in F])
    np.testing.assert_allclose(jaxsas.igd_plus(F, reference), [IGDPlus(reference)(f) for f in F])
    np.testing.assert_allclose(jaxsas.hypervolume(F, [1, 1, 1]), [HV(np.ones(3))(f) for f in F])


def test_igd_plus_counts_a_shortfall_in_a_maximised_objective():
    assert jaxsas.igd_plus([[0, 1]], [[2, 4]], maximize=[False, True]) == 3


def test_hypervolume_edge_cases():
    assert jaxsas.hypervolume([[-1, -1, -1]], [0, 0, 0]) == 1
    assert jaxsas.hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5]) == 9.25
    assert jaxsas.hypervolume([], [1, 1]) == jaxsas.hypervolume(np.zeros((0, 2)), [1, 1]) == 0
    assert jaxsas.hypervolume([[1, 3]], [2, 0], maximize=[False, True]) == 3
    for indicator, reference in (
        (jaxsas.hypervolume, [9, 9]),
        (jaxsas.igd, [[0, 0]]),
        (jaxsas.igd_plus, [[0, 0]]),
    ):
        with pytest.raises(ValueError, match=r"F\[1, 0\] must be finite"):
            indicator([[1, 1], [np.nan, 1]], reference)
