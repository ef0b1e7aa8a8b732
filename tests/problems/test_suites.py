"""MW, DAS-CMOP, LIR-CMOP, MaF and LSMOP: their values against peers, and their reference fronts.

A front must be attainable, feasible and nondominated. Feasible points near it must not dominate
it, and it must cover them.
"""

import functools
import json

import evomo_values
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pymoo.problems
import pytest
from matplotlib.path import Path as Polygon

import jaxsas
from jaxsas.problems.benchmarks import dascmop, mw

EVOMO = json.loads(evomo_values.STORE.read_text())
BATCH = 4000


def uniform(*shape):
    return np.random.default_rng(shape).random(shape)


def evaluator(problem):
    """Objectives and constraints from one compilation. Float32 must agree with float64."""

    def values(x):
        constraints = jnp.atleast_1d(problem.constraints(x)) if problem.constraints else x[:0]
        return problem.fn(x), constraints

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def both(X):
        return [jax.vmap(values)(points) for points in (X, X.astype(np.float32))]

    def evaluate(X):
        assert (np.clip(X, problem.lower, problem.upper) == X).all()
        with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
            outputs = both(np.resize(X, (BATCH, problem.n_var)))
            (F, G), (F32, G32) = jax.tree.map(lambda a: np.asarray(a)[: len(X)], outputs)
        assert F32.dtype == G32.dtype == np.float32
        assert np.isfinite(G32).all() and F32.min() >= -1e-6
        error = np.abs(F32 - F).max(axis=1) / np.abs(F).max(axis=1)
        assert np.median(error) < 1e-5
        return F, G

    return evaluate


def some(front, count=200):
    return np.linspace(0, len(front) - 1, min(count, len(front))).astype(int)


def check_front(front, F, G, *, reach=None, lead=1e-3):
    """No feasible row of F leads a reference point, and each is within `reach` of being matched."""
    F = F[(G <= 0).all(axis=1)]
    assert len(F) >= 20
    F = moocore.filter_dominated(F)
    assert moocore.is_nondominated(front[some(front, 2000)]).all()
    assert (F[:, None] - front[some(front, 500)]).max(axis=2).min() > -lead
    if reach:
        assert moocore.epsilon_additive(front, F) < reach


def at_distance(distance, best, worst, wanted):
    """Points between `best` and `worst` whose distance is as wanted, by bisection."""
    for _ in range(55 if len(worst) <= 200 else 22):  # the large random samples need not be exact
        middle = (best + worst) / 2
        near = (distance(middle).ravel() <= wanted)[:, None]
        best, worst = np.where(near, middle, best), np.where(near, worst, middle)
    return best


def on_simplex(F):
    """The position variables of DTLZ1 at these points."""
    sums = np.cumsum(F, axis=1)
    return (sums[:, :-1] / np.maximum(sums[:, 1:], 1e-300))[:, ::-1]


def on_sphere(F):
    """The position variables of DTLZ2."""
    return np.arctan2(F[:, 1:], np.sqrt(np.cumsum(F**2, axis=1))[:, :-1])[:, ::-1] / (np.pi / 2)


def check_against_pymoo(ours, theirs):
    np.testing.assert_array_equal([ours.lower, ours.upper], [theirs.xl, theirs.xu])
    X = uniform(40, ours.n_var) * ours.upper
    for mine, peers in zip(evaluator(ours)(X), theirs.evaluate(X), strict=True):
        np.testing.assert_allclose(mine, peers, rtol=1e-9, atol=1e-11)


def mw_points(number, peer, position, g):
    X, i = np.zeros((len(g), peer.n_var)), np.arange(peer.n_obj - 1, peer.n_var)
    X[:, : i[0]] = position.reshape(len(g), -1) ** (1 / peer.n_var if number == 10 else 1)
    if number in (1, 4, 5, 9, 12):
        distance, X[:, i] = peer.g1, (0.5 + i / 2 / peer.n_var) ** (1 / (peer.n_var - peer.n_obj))
    elif number in (2, 6, 8, 10, 13):
        distance, X[:, i] = peer.g2, i / peer.n_var
    else:
        distance = peer.g3
        for j in i:
            X[:, j] = 1 - (X[:, j - 1] - 0.5) ** 2
    far = X.copy()
    far[:, -3:] *= 0.3
    return np.where((g == 1)[:, None], X, at_distance(distance, X, far, g))


@pytest.mark.parametrize(
    ("number", "n_obj"),
    [(i, 3 if i in (4, 8, 14) else 2) for i in range(1, 15)] + [(8, 5), (14, 2)],
)
def test_mw(number, n_obj):
    size = {"n_obj": n_obj} if number in (4, 8, 14) else {}
    ours = jaxsas.get_problem(f"mw{number}", **size)
    theirs = pymoo.problems.get_problem(f"mw{number}", **size)
    check_against_pymoo(ours, theirs)
    front = ours.pareto_front()
    if size:
        position = {4: 1 - on_simplex(front), 8: on_sphere(front), 14: front[:, :-1]}[number]
        g = np.ones(len(front))
    else:
        position, g = mw.optima(number)
    at = some(front)
    F, G = theirs.evaluate(mw_points(number, theirs, position[at], g[at]))
    np.testing.assert_allclose(F, front[at], atol=1e-7)
    assert G.max() < 1e-9
    near = uniform(3000, n_obj - 1) * ours.upper[0], 1 + 0.8 * uniform(3000) ** 2
    check_front(front, *theirs.evaluate(mw_points(number, theirs, *near)), reach=0.03 * n_obj)


def dascmop_points(number, peer, position, g):
    position = position.reshape(len(g), -1)
    if number <= 3:
        distance, best = peer.g1, np.sin(np.pi / 2 * position).repeat(29, axis=1)
    elif number <= 8:
        distance, best = peer.g2, np.full((len(g), 31 - peer.n_obj), 0.5)
    else:
        distance = peer.g3
        best = np.cos(np.pi / 120 * np.arange(3, 31) * position.sum(axis=1, keepdims=True))
    best, far = np.column_stack([position, best]), np.column_stack([position, best < 0.5])
    return at_distance(distance, best, far, g)


@pytest.mark.parametrize(
    ("number", "difficulty"), [(i, None) for i in range(1, 10)] + [(2, 11), (4, 16), (8, 3)]
)
@pytest.mark.slow
def test_dascmop(number, difficulty):
    usual = (0 if number <= 2 else 0.5, 0.5, 0.5)
    ours = jaxsas.get_problem(f"dascmop{number}", difficulty=difficulty)
    theirs = pymoo.problems.get_problem(f"dascmop{number}", difficulty or usual)
    check_against_pymoo(ours, theirs)
    front = ours.pareto_front()
    at = some(front)
    position, g = dascmop.optima(number, (theirs.eta, theirs.zeta, theirs.gamma))
    F, G = theirs.evaluate(dascmop_points(number, theirs, position.T[at], g[at]))
    np.testing.assert_allclose(F, front[at], atol=1e-9)
    assert G.max() < 1e-9
    g = 0.5 * (theirs.zeta > 0) + (theirs.zeta < 1) * uniform(2000) ** 2
    near = dascmop_points(number, theirs, uniform(2000, ours.n_obj - 1), g)
    check_front(front, *theirs.evaluate(near), reach=0.03)


def lircmop_points(number, x1, g1, g2):
    X = evomo_values.lircmop_optimum(x1)
    if number <= 4:
        X[:, 2::2], X[:, 1::2] = np.sin(np.pi / 2 * x1[:, None]), np.cos(np.pi / 2 * x1[:, None])
    for group, g in ((X[:, 2::2], g1), (X[:, 1::2], g2)):
        group += np.where(group < 0.5, 1, -1) * np.sqrt(np.maximum(g, 0) / group.shape[1])[:, None]
    return X


@pytest.mark.parametrize("number", range(1, 15))
def test_lircmop(number):
    problem = jaxsas.get_problem(f"lircmop{number}")
    evaluate, front = evaluator(problem), problem.pareto_front()
    values = np.hstack(evaluate(evomo_values.points(30)))
    np.testing.assert_allclose(values, EVOMO[problem.name], rtol=1e-9)
    wanted = front[some(front)]
    if number >= 13:

        def points(position, g):
            return np.column_stack([position, 0.5 + np.sqrt(g / 280)[:, None] * np.ones(28)])

        X = points(on_sphere(wanted), np.full(len(wanted), 1.75 - 1.7057) * (number == 14))
        near = points(uniform(BATCH, 2), uniform(BATCH) / 5)
    else:
        power = 2 if number in (1, 3, 6, 8, 9, 12) else 0.5
        origin = 0.5 if number <= 4 else 0.7057 if number <= 8 else 0
        u, v = (wanted - origin).T / (1.7057 if number > 8 else 1)
        x1 = at_distance(
            lambda x: x[:, 0] * v - (1 - x[:, 0] ** power) * u, 0, 1 + 0 * u[:, None], 0
        )
        x1 = np.where(v > 0, x1[:, 0], 1)
        height = 1 - x1**power
        excess = (u + v) / (x1 + height) - 1
        if number <= 4:
            X = lircmop_points(number, x1, excess + 0.5, excess + 0.5)
        elif number <= 8:
            X = lircmop_points(number, x1, excess * x1 / 10, excess * height / 10)
        else:
            X = lircmop_points(number, x1, excess / 10, excess / 10)
        g = uniform(2, BATCH) ** 2
        near = lircmop_points(number, uniform(BATCH), *(0.5 + g / 50 if number <= 4 else g / 6))
    F, G = evaluate(X)
    np.testing.assert_allclose(F, wanted, atol=1e-7)
    assert G.max() < 1e-6
    check_front(front, *evaluate(near), reach=0.04)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("mw5", [[0, 1], [0.3922, 0.9199], [0.6969, 0.7174], [0.8739, 0.4862]]),
        ("mw11", [[1, 1]]),
        ("lircmop9", [[0, 2.182], [1.856, 0]]),
        ("lircmop11", [[1.3965, 0.1591], [0.6894, 0.8662], [0.0106, 1.6016], [0, 2.191]]),
        ("lircmop12", [[1.6794, 0.4419], [0.9723, 1.149], [0.2652, 1.8562], [2.569, 0]]),
        ("dascmop3", [[0.5, 1.5], [0.7, 1.0528], [1.5, 0.5]]),
    ],
)
def test_isolated_optima_are_in_the_reference_set(name, published):
    assert jaxsas.igd(jaxsas.get_problem(name).pareto_front(), published) < 0.007


def lsmop_points(number, n_obj, n_var, parts, position):
    """The optimum, where each linked variable is 0, or 1 in a group with Rosenbrock's function."""
    chaos = [0.342]
    for _ in range(n_obj - 1):
        chaos.append(3.8 * chaos[-1] * (1 - chaos[-1]))
    share = np.arange(n_obj, n_var + 1) / n_var
    ends = np.cumsum(parts * np.floor(np.divide(chaos, sum(chaos)) * len(share) / parts))
    group = np.searchsorted(ends, np.arange(len(share)), side="right")
    rosenbrock = (group % 2 == {3: 1, 6: 0, 7: 1}.get(number)) & (group < n_obj)
    link = 1 + (share if number <= 4 else np.cos(np.pi / 2 * share))
    return np.column_stack([position, (10 * position[:, :1] + rosenbrock) / link])


def maf_points(number, problem, F):
    """Decision vectors that should give the rows of F, for five objectives."""
    scales = 2.0 ** np.arange(1, 6)
    if number in (8, 9):  # the objectives, or their squares, are affine in x
        angle = np.pi / 2 - 2 * np.pi / 5 * (np.arange(1, 6) + (number == 9) / 2)
        directions = np.column_stack([np.cos(angle), np.sin(angle)])
        return -0.4 * (F**2 / 2 if number == 8 else F) @ directions
    if number == 13:
        a, b = on_sphere(F[:, 2::-1]).T[:, :, None]
        return np.hstack([a, b, 2 * b * np.sin(2 * np.pi * a + np.pi * np.arange(3, 6) / 5)])
    position = {
        1: lambda: on_simplex(1 - F),
        2: lambda: np.clip(2 * on_sphere(F) - 0.5, 0, 1),
        3: lambda: on_sphere(F ** np.array([0.25] * 4 + [0.5])),
        4: lambda: on_sphere(1 - F / scales),
        5: lambda: on_sphere(F / scales[::-1]) ** 0.01,
        6: lambda: on_sphere(F),
        7: lambda: F[:, :-1],
        14: lambda: on_simplex(F),
        15: lambda: on_sphere(1 - F),
    }[number]()
    if number >= 14:
        return lsmop_points(3 if number == 14 else 8, 5, problem.n_var, 2, position)
    return np.column_stack([position, np.full((len(F), problem.n_var - 4), 0.5 * (number != 7))])


def check_unconstrained(problem, evaluate, X, wanted, tolerance=1e-7):
    """X gives the wanted part of the front, and nothing near X leads the front."""
    F, G = evaluate(X)
    np.testing.assert_allclose(F, wanted, atol=tolerance)
    assert (G <= 0).all()
    steps = (uniform(1000, problem.n_var) - 0.5) * 10 ** (-3 * uniform(1000, 1))
    near = np.clip(np.resize(X, steps.shape) + steps, problem.lower, problem.upper)
    check_front(problem.pareto_front(), *evaluate(near), lead=1e-6)


def check_against_evomo(problem, evaluate, tolerance=1e-9):
    lower, upper = evomo_values.bounds(problem.name, problem.n_obj, problem.n_var)
    np.testing.assert_array_equal([problem.lower, problem.upper], [lower, upper])
    F, _ = evaluate(lower + evomo_values.points(problem.n_var) * (upper - lower))
    np.testing.assert_allclose(F, EVOMO[problem.name], rtol=tolerance)


@pytest.mark.parametrize("number", [*range(1, 10), 13, 14, 15])
@pytest.mark.slow
def test_maf(number):
    problem = jaxsas.get_problem(f"maf{number}", n_obj=5)
    evaluate, front = evaluator(problem), problem.pareto_front()
    check_against_evomo(problem, evaluate)
    wanted = front[some(front)]
    check_unconstrained(problem, evaluate, maf_points(number, problem, wanted), wanted)


@pytest.mark.parametrize(("number", "wfg"), [(10, "wfg1"), (11, "wfg2"), (12, "wfg9")])
@pytest.mark.slow
def test_maf_from_wfg(number, wfg):
    problem = jaxsas.get_problem(f"maf{number}", n_obj=5)
    check_against_evomo(problem, evaluator(problem))
    same = jaxsas.get_problem(wfg, n_obj=5, n_var=14, k=4)
    assert (problem.fn is same.fn) == (number != 10)
    assert jaxsas.get_problem(f"maf{number}")._front is jaxsas.get_problem(wfg)._front


def test_maf10_rounds_its_flat_bias_as_platemo_does():
    """PlatEMO takes a distance variable that is 1e-5 off its optimum to be on it."""
    problem = jaxsas.get_problem("maf10")
    x = np.array([[0.5**50] * 2 + [0.35 + 1e-5] * 10]) * problem.upper
    bend = 1 - 0.5**0.5
    np.testing.assert_allclose(problem.evaluate(x), [[2 * bend**2, 4 * bend**2, 3]], atol=1e-6)


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_no_optimal_point_dominates_the_front_of_maf11(n_obj):
    k = 2 * max(2, n_obj - 1)  # pymoo needs four or more; the front is the same
    peer = pymoo.problems.get_problem("wfg2", n_obj=n_obj, n_var=k + 2, k=k)
    position = uniform(20_000, n_obj - 1).repeat(k // (n_obj - 1), axis=1)
    F = peer.evaluate(peer._positional_to_optimal(position))
    front = jaxsas.get_problem("maf11", n_obj=n_obj).pareto_front()
    both = np.concatenate([front[some(front, 500)], F + 1e-6])
    assert moocore.is_nondominated(both)[: -len(F)].all()


def test_maf9_forbids_the_other_optimal_regions():
    problem = jaxsas.get_problem("maf9")
    angle = np.pi / 2 - 2 * np.pi / 10 * np.arange(1, 11)
    vertices, X = np.column_stack([np.cos(angle), np.sin(angle)]), 10 * uniform(BATCH, 2) - 5
    forbidden = np.zeros(BATCH, bool)
    for start, sides in np.ndindex(10, 3):
        before, *run, after = vertices[np.arange(start - 1, start + sides + 3) % 10]
        towards = np.column_stack([run[0] - before, after - run[-1]])
        crossing = run[0] + np.linalg.solve(towards, run[-1] - run[0])[0] * towards[:, 0]
        forbidden |= Polygon([*run, *(2 * crossing - run)]).contains_points(X)
    forbidden &= ~Polygon(vertices).contains_points(X)
    F, G = evaluator(problem)(X)
    np.testing.assert_array_equal(G[:, 0] > 0, forbidden)
    assert 0.1 < forbidden.mean() < 0.9
    check_front(problem.pareto_front(), F, G, reach=0.03, lead=1e-9)


@pytest.mark.parametrize("number", range(1, 10))
def test_lsmop(number):
    problem = jaxsas.get_problem(f"lsmop{number}")
    evaluate, front = evaluator(problem), problem.pareto_front()
    check_against_evomo(problem, evaluate)
    wanted = front[some(front)]
    position = on_simplex(wanted) if number <= 4 else on_sphere(wanted)
    X = lsmop_points(number, 3, 300, 5, wanted[:, :-1] if number == 9 else position)
    inside = (problem.upper >= X).all(axis=1)
    assert inside[X[:, 0] <= 0.9].all() and inside.all() == (number != 6)
    check_unconstrained(problem, evaluate, X[inside], wanted[inside])


@pytest.mark.parametrize("n_obj", [5, 10])
@pytest.mark.parametrize("number", [1, 2, 7])
def test_large_reference_sets(number, n_obj):
    problem = jaxsas.get_problem(f"dtlz{number}", n_obj=n_obj, front_size=50_000)
    front = problem.pareto_front()
    assert 50_000 <= len(np.unique(front, axis=0)) < 70_000
    position = {1: on_simplex(front), 2: on_sphere(front), 7: front[:, :-1]}[number]
    tail = np.full((len(front), problem.n_var - n_obj + 1), 0.5 * (number != 7))
    peer = pymoo.problems.get_problem(problem.name, n_obj=n_obj, n_var=problem.n_var)
    np.testing.assert_allclose(peer.evaluate(np.hstack([position, tail])), front, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mw1", {"n_obj": 3}, "n_obj must be 2 for mw1"),
        ("mw1", {"difficulty": 1}, "difficulty applies to the DAS-CMOP"),
        ("dascmop1", {"difficulty": 17}, "difficulty must be at most 16"),
        ("dascmop1", {"difficulty": (0.5, 0.5)}, "or a triplet"),
        ("dascmop1", {"difficulty": (0, 2, 0)}, r"difficulty\[1\]"),
        ("maf8", {"n_var": 3}, "n_var must be 2 for maf8"),
        ("maf9", {"n_obj": 2}, "n_obj must be at least 3"),
        ("maf11", {"n_var": 11}, "must be odd for maf11"),
        ("lsmop1", {"n_var": 20}, "n_var must be at least 27"),
        ("uf1", {"front_size": 500}, "official reference sets"),
    ],
)
def test_bad_requests_are_explained(name, options, message):
    with pytest.raises(ValueError, match=message):
        jaxsas.get_problem(name, **options)
