"""Every reference set reaches the extent of its front, and covers it about evenly.

The truth comes from the problems' own functions, with the distance variables at their optimum.
The fronts of fixed size, constrained ones included, are covered beside their functions' tests.
"""

import functools

import jax
import moocore
import numpy as np
import pymoo.problems
import pytest
from scipy.spatial.distance import cdist

import jaxsas
from jaxsas.problems.benchmarks.suites import is_scalable

# These have the front of another, which a test below checks.
SAME_FRONT = {
    "dtlz2": ["dtlz3", "dtlz4", "lsmop5", "lsmop6", "lsmop7", "lsmop8"],
    "dtlz5": ["dtlz6", "maf6"],
    "dtlz7": ["maf7", "lsmop9"],
    "mw4": ["maf14", "lsmop1", "lsmop2", "lsmop3", "lsmop4"],
    "wfg1": ["maf10"],
    "wfg2": ["maf11"],
    "wfg4": ["wfg5", "wfg6", "wfg7", "wfg8", "wfg9", "maf12"],
}
COPIES = {name for names in SAME_FRONT.values() for name in names}
DISTINCT = [name for name in jaxsas.problem_names() if is_scalable(name) and name not in COPIES]


@functools.cache
def positions(count):
    """Random ones, of which many lie on bounds, and all corners that have at most one change."""
    rng, steps = np.random.default_rng(count), np.tri(count + 1, count, -1)
    inside, bound = rng.random((2, 500, count))
    pinned = rng.random((500, count)) < rng.random((500, 1))
    return np.vstack([steps, 1 - steps, np.where(pinned, bound < rng.random((500, 1)), inside)])


def values(problem, X):
    with jax.enable_x64(True):
        quick = {"xla_backend_optimization_level": 0}
        return np.asarray(jax.jit(jax.vmap(problem.fn), compiler_options=quick)(X))


def optimal_values(name, n_obj):
    """Objectives on the front, found without the code that makes its reference set."""
    problem, P = jaxsas.get_problem(name, n_obj=n_obj), positions(n_obj - 1)

    def pymoos(peer, P, best):
        peer = pymoo.problems.get_problem(peer, n_obj=n_obj, n_var=n_obj + 1)
        return peer.evaluate(np.hstack([P, np.full((len(P), 2), best)]), return_values_of=["F"])

    if name.startswith("wfg"):  # its shape functions, at a distance of 0
        peer = pymoo.problems.get_problem(name, n_obj=n_obj, k=4 * n_obj - 4, n_var=4 * n_obj - 2)
        peer._post = lambda *_: np.hstack([P, np.zeros((len(P), 1))])
        if name == "wfg3":
            P = np.hstack([P[:, :1], np.full_like(P[:, 1:], 0.5)])
        if name == "wfg2":
            P = np.hstack([unbeaten(lambda x: -x * np.cos(5 * np.pi * x) ** 2, P[:, :1]), P[:, 1:]])
        return peer.evaluate(np.ones((len(P), peer.n_var)))
    if name == "dtlz7":
        return pymoos(name, unbeaten(lambda x: -x * (1 + np.sin(3 * np.pi * x)), P), 0)
    if name == "mw14":

        def height(x):
            return 6 - np.exp(1.5 * x) - 1.5 * np.sin(1.1 * np.pi * (1.5 * x) ** 2)

        return np.column_stack([1.5 * (P := unbeaten(height, P)), height(P).mean(axis=1)])
    if name in ("mw4", "dtlz1"):
        return pymoos("dtlz1", P, 0.5) * (2 if name == "mw4" else 1)
    if name in ("mw8", "maf15", "dtlz2", "dtlz5"):
        F = pymoos("dtlz5" if name == "dtlz5" else "dtlz2", P, 0.5)
        feasible = np.sin(3 * np.pi * P[:, 0]) ** 2 <= 0.5
        return {"mw8": F[feasible], "maf15": 1 - F}.get(name, F)
    if name in ("maf8", "maf9"):
        angle = np.pi / 2 - 2 * np.pi / n_obj * np.arange(n_obj)
        mixes = np.vstack([np.eye(n_obj), np.random.default_rng(0).dirichlet([0.2] * n_obj, 500)])
        return values(problem, mixes @ np.column_stack([np.cos(angle), np.sin(angle)]))
    if name == "maf13":
        a, b = np.mgrid[0:1:41j, 0:1:41j].reshape(2, -1, 1)  # one minimum lies inside
        linked = 2 * b * np.sin(2 * np.pi * a + np.pi * np.arange(3, 6) / 5)
        return values(problem, np.hstack([a, b, linked]))
    P = P ** (0.01 if name == "maf5" else 1)
    return values(problem, np.hstack([P, np.full((len(P), 10), 0.5)]))


def unbeaten(height, shares):
    """Positions in [0, 1] at which no smaller one has a smaller height."""
    x = np.linspace(0, 1, 20_001)
    x = x[moocore.is_nondominated(np.column_stack([x, height(x)]))]
    return x[np.rint(shares * (len(x) - 1)).astype(int)]


def check(name, n_obj, size):
    truth = optimal_values(name, n_obj)
    front = jaxsas.get_problem(name, n_obj=n_obj, front_size=size).pareto_front()
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    truth, front = (truth - low) / span, (front - low) / span
    np.testing.assert_allclose(front.min(axis=0), 0, atol=0.005)
    np.testing.assert_allclose(front.max(axis=0), 1, atol=0.005)
    # The distance to the fourth neighbour measures how dense the set is around a point.
    spacing = np.partition(cdist(front[:: 1 + len(front) // 200], front), 4)[:, 4]
    dense, usual, sparse = np.percentile(spacing, [10, 50, 90])
    assert sparse < 5 * dense
    assert cdist(truth, front).min(axis=1).max() < 4 * usual


@pytest.mark.parametrize("name", ["wfg1", "wfg2", "maf2", "dtlz7"])
def test_the_usual_set_for_ten_objectives(name):
    check(name, 10, None)


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTINCT)
def test_every_set_reaches_the_extent_of_its_front_and_covers_it_evenly(name):
    for n_obj in (2, 3, 5, 10, 15)[name in ("maf8", "maf9", "maf13") :]:
        check(name, n_obj, 1000)


@pytest.mark.parametrize("name", SAME_FRONT)
def test_problems_of_one_shape_share_their_set(name):
    first, *others = (
        jaxsas.get_problem(own, n_obj=7, front_size=100).pareto_front()
        for own in (name, *SAME_FRONT[name])
    )
    np.testing.assert_array_equal(others, [first] * len(others))


@pytest.mark.parametrize("name", ["wfg1", "wfg2", "maf3"])
def test_a_thinned_set_lies_on_its_front(name):
    """Were it off the front, it would dominate some of the truth, or be dominated."""
    front, truth = jaxsas.get_problem(name, n_obj=3).pareto_front(), optimal_values(name, 3)
    for leading, trailing in ((front, truth), (truth, front)):
        both = np.vstack([trailing, leading + 1e-4])
        assert moocore.is_nondominated(both, keep_weakly=True)[: len(trailing)].all()
