"""Linear constraints are met by every point, whether they are declared or traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse, stats
from scipy.optimize import LinearConstraint

import jaxsas
from experiments.quality import structure_problems
from jaxsas import Binary, Choice, Integer, Problem, Real, Simplex
from jaxsas.core.draws import Draws
from jaxsas.core.linear import ROUNDINGS, Region
from jaxsas.core.space import Space

INF = np.inf
CUBE = {"lower": [0, 0, 0], "upper": [1, 1, 1]}
snap = jax.jit(Space.snap)


def two(x):
    return jnp.array([x[0], 1 - x[0] + x[1]])


def limited(A, low, high, upper=1.0, **more):
    n = np.shape(A)[-1]
    linear = LinearConstraint(A, low, high)
    return Problem(None, np.zeros(n), np.broadcast_to(upper, n), linear=linear, **more)


@jax.jit(static_argnums=1)
def sample(space, count):
    return space.sample(Draws.from_key(jax.random.key(0)), count)


def scattered(space, count=100):
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (count, space.lower.shape[1]))
    return (space.lower + shares * (space.upper - space.lower)).astype(space.lower.dtype)


def assert_inside(problem, X):
    """A computed sum may miss by 2 ROUNDINGS epsilons of the size of its terms.

    In any order of addition, k terms put it up to k half epsilons from the true sum. Rounding the
    coefficients and the limit adds one more each.
    """
    (A, low, high, *_), eps, X = problem.linear, np.finfo(X.dtype).eps, np.asarray(X, float)
    epsilons = 2 * ROUNDINGS + (np.count_nonzero(A, axis=1) + 2) / 2
    sums, error = X @ A.T, epsilons * eps * (np.abs(X) @ np.abs(A.T) + eps)
    assert ((low - error <= sums) & (sums <= high + error)).all()
    assert ((problem.lower <= X) & (problem.upper >= X)).all()


def margins(k):
    return np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])


def families():
    """Problems of one shape, 12 rows of 36 variables, so that they share their compilation."""
    rng, hours = np.random.default_rng(0), np.kron(np.eye(12), np.ones(3))
    dense, point = rng.normal(size=(12, 36)), rng.random(36)
    blend = rng.random((12, 36)) * 10 ** rng.uniform(-2, 2, 36)
    supply = rng.uniform(1, 10, 6)
    totals = np.r_[supply, rng.dirichlet(np.ones(6)) * supply.sum()].astype(np.float32)
    demand = np.linspace(0, 360, 12)  # the first and the last leave no freedom
    return {
        "balances": limited(hours, demand, demand, 120),
        "dense": limited(dense, dense @ point, dense @ point),
        "dense inequalities": limited(dense, -INF, dense @ point - 1),
        "blend": limited(blend, 0.99 * blend @ point, 1.01 * blend @ point),
        "transport with a repeated row": limited(margins(6), totals, totals, 1e6),
        "rising": limited(np.diff(np.eye(36)[:13], axis=0), 0, INF),
        "storage": limited(np.cumsum(hours, axis=0), np.arange(12), np.arange(12) + 0.5),
        "unequal units": limited(dense / (w := 10.0 ** rng.uniform(-9, 9, 36)), 0, 0, w),
    }


@pytest.mark.parametrize(("name", "problem"), families().items())
def test_snapped_and_sampled_points_are_inside_and_stay(name, problem):
    space = problem.space()
    for X in (snap(space, scattered(space)), sample(space, 100)):
        assert_inside(problem, X)
        # Under one point in a thousand ends at the edge of the allowance, and is moved once more.
        assert (snap(space, X) != X).any(axis=1).sum() <= 3
        assert len(np.unique(X, axis=0)) == 100


@pytest.mark.slow
def test_float64_meets_the_rows_to_its_own_rounding():
    problem = families()["dense"]
    with jax.enable_x64(True):
        space = problem.space(np.float64)
        assert_inside(problem, np.asarray(snap(space, scattered(space))))


def test_a_point_far_from_the_bounds_goes_to_the_nearest_point():
    A = np.random.default_rng(1).normal(size=(12, 36))
    b = A @ np.full(36, 0.5)
    X = np.random.default_rng(2).uniform(0.4, 0.6, (100, 36)).astype(np.float32)
    nearest = X - (X @ A.T - b) @ np.linalg.pinv(A).T
    np.testing.assert_allclose(snap(limited(A, b, b).space(), X), nearest, atol=1e-5)


def test_a_variable_leaves_its_bound_only_if_the_others_cannot_meet_the_row():
    X = np.array([[0, 0.2, 0.4], [1, 0.9, 0], [0, 0, 0], [1, 1, 1]], np.float32)
    expected = [[0, 0.65, 0.85], [1, 0.5, 0], [0.5] * 3, [0.5] * 3]
    found = np.asarray(snap(limited([1, 1, 1], 1.5, 1.5).space(), X))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert found[0, 0] == found[1, 2] == 0


def test_a_point_that_the_steps_leave_outside_retreats_inside():
    problem = families()["dense inequalities"]
    space = problem.space()
    X = np.clip(scattered(space), 0, 1)
    found = jax.jit(lambda region: Region.retreated(region, region.summed(X)))(space.kinds.region)
    assert_inside(problem, found)
    assert len(np.unique(found, axis=0)) == 100


def test_the_first_population_fills_a_region_that_is_tiny_beside_the_box():
    X = np.asarray(sample(limited([1, 1, 1], -INF, 1, 1e6).space(), 500))
    for values, law in [(X.sum(axis=1), stats.beta(3, 1)), *((x, stats.beta(1, 3)) for x in X.T)]:
        assert stats.kstest(values, law.cdf).statistic < 0.08


@pytest.mark.parametrize(
    ("A", "low", "high", "integer"),
    [
        (margins(6), 1, 1, 36),
        (np.random.default_rng(0).integers(1, 20, (12, 36)), -INF, 100, 36),
        (  # six of the amounts are 0 unless their switch is on, and then at least 0.4
            np.block([[np.kron([[-1], [-0.4]], np.eye(6)), np.tile(np.eye(6, 30), (2, 1))]]),
            np.repeat([-INF, 0], 6),
            np.repeat([0, INF], 6),
            6,
        ),
    ],
    ids=["assignment", "knapsacks", "switches"],
)
def test_whole_variables_stay_whole(A, low, high, integer):
    problem = limited(A, low, high, integer=np.arange(36) < integer)
    space = problem.space()
    X = np.asarray(snap(space, scattered(space)))
    assert_inside(problem, X)
    assert np.isin(X[:, :integer], [0, 1]).all()
    assert len(np.unique(X, axis=0)) > 80


@pytest.mark.slow
def test_named_variables_keep_their_kinds_and_a_python_function_sees_only_valid_points():
    seen = []

    def fn(design):
        seen.append(design)
        return design["shares"][0] + design["width"], design["count"] - design["shares"][1]

    variables = {
        "shares": Simplex(3),
        "kind": Choice(["a", "b"]),
        "count": Integer(0, 9),
        "width": Real(0.1, 5, step=0.1),
    }
    linear = [
        LinearConstraint(sparse.csr_array([[1.0, 1, 0, 0, 0, 0]]), 0.2, 0.3),
        LinearConstraint([0, 0, 0, 0, 1, 2], 8, 8),
    ]
    problem = Problem(fn, variables=variables, linear=linear, traceable=False)
    jaxsas.minimize(problem, jaxsas.GDE3(20), evaluations=100)
    shares = np.array([own["shares"] for own in seen])
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert (np.abs(shares[:, :2].sum(axis=1) - 0.25) < 0.05 + 1e-6).all()
    assert {own["count"] + 2 * own["width"] for own in seen} == {8}
    assert len({own["count"] for own in seen}) > 4


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        (([[1, 1, 1]], 4, 5), r"no point within the bounds meets linear\[0\];"),
        (
            ([[1, 1, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0]], [1.5, 0, 0, 0], [2, 1, 0.6, 0.6]),
            r"meets linear\[0\], linear\[2\], linear\[3\] together",
        ),
        (([[0, 0, 0]], 1, 2), r"meets linear\[0\]"),
        (([[1, 1]], 0, 1), r"linear.A must have shape \(rows, 3\)"),
        (([[1, np.nan, 1]], 0, 1), "must be finite"),
        (([[1, 1, 1]], 2, 1), r"linear\[0\] must have a number between"),
        (([[1, 1, 1]], np.nan, 1), r"linear\[0\] must have a number between"),
    ],
)
def test_bad_rows_are_refused_by_number(linear, message):
    with pytest.raises(ValueError, match=message):
        Problem(two, **CUBE, linear=LinearConstraint(*linear))


def test_rows_that_limit_nothing_are_accepted():
    for problem in (limited([1, 1, 1], -INF, INF), limited([0, 0, 0], 0, 0)):
        X = np.clip(scattered(problem.space(), 4), 0, 1)
        np.testing.assert_array_equal(snap(problem.space(), X), X)


def test_other_refusals():
    with pytest.raises(TypeError, match="LinearConstraint"):
        Problem(two, **CUBE, linear=([1, 1, 1], 0, 1))
    with pytest.raises(ValueError, match=r"no point with whole values meets linear\[0\]"):
        limited([2, 2, 2], 9, 9, 5, integer=[True] * 3)
    variables = {"on": Binary(), "a": Real(0, 1, when={"on": True}), "b": Choice([1, 5])}
    for row, name in (([1, 1, 0], "a"), ([1, 0, 1], "b")):
        with pytest.raises(ValueError, match=f"must have 0 for '{name}'"):
            Problem(None, variables=variables, linear=LinearConstraint(row, 0, 1))
    problem = Problem(two, **CUBE, linear=LinearConstraint([1, 1, 1], 1, 1))
    with pytest.raises(ValueError, match=r"initial\[1\] must meet linear\[0\].*got 1.5"):
        jaxsas.minimize(problem, initial=[[0.5, 0.5, 0], [0.5, 0.5, 0.5]])
    with pytest.raises(ValueError, match=r"meets equalities\[0\], equalities\[1\] together"):
        jaxsas.minimize(Problem(two, **CUBE, equalities=lambda x: x.sum() - jnp.array([1, 2])))


def test_only_the_equalities_that_are_linear_become_rows():
    def outcome(x):
        kinked = x[0] + jnp.maximum(x.sum() - 2.9, 0) - 0.5
        rows = [x[0] * x[1] - 0.1, x[0] + 2 * x[2] - 1, kinked, x[1] + jnp.floor(2 * x[0]) - 1]
        return jaxsas.Outcome(two(x), equalities=jnp.array(rows))

    region = Problem(outcome, **CUBE).space().kinds.region
    np.testing.assert_allclose(region.matrix / region.low.T, [[1, 0, 2]], rtol=1e-6)
    assert Problem(two, **CUBE, equalities=lambda x: x[0] - x[1] ** 2).space().kinds is None


def test_a_traced_row_follows_its_data_its_globals_and_a_wide_tolerance():
    def limits(problem):
        region = problem.space().kinds.region
        return np.r_[region.low[0], region.high[0]] / region.matrix[0, 0]

    total = [1.0]
    problem = Problem(
        lambda x, _: two(x), **CUBE, equalities=lambda x, more: x.sum() - total[0] - more, data=0.5
    )
    np.testing.assert_allclose(limits(problem), 1.5)
    np.testing.assert_allclose(limits(problem.with_data(0.25)), 1.25)
    total[0] = 2.0
    np.testing.assert_allclose(limits(problem), 2.5)
    wide = Problem(two, **CUBE, equalities=lambda x: x.sum() - 1, tolerance=0.25)
    np.testing.assert_allclose(limits(wide), [0.75, 1.25], atol=2e-4)


def test_rows_over_named_variables_are_found_also_inside_jit():
    def equalities(design):
        return design["shares"][1] + 0.1 * design["count"] - 0.6, design["shares"][2] - design["on"]

    variables = {"shares": Simplex(3), "count": Integer(0, 5), "on": Choice([0.1, 0.2])}
    problem = Problem(lambda design: design["shares"], variables=variables, equalities=equalities)
    found = []
    jax.eval_shape(lambda: found.append(problem.space().kinds.region))
    np.testing.assert_allclose(
        found[0].matrix / found[0].low.T, [[0, 1 / 0.6, 0, 1 / 6, 0], [1, 1, 1, 0, 0]], rtol=1e-6
    )


def test_gradients_pass_through_snap():
    space = limited([1, 1, 1], 1.5, 1.5).space()
    slope = jax.jit(jax.grad(lambda X: space.snap(X).sum()))(jnp.full((1, 3), 0.4))
    np.testing.assert_array_equal(slope, 1)


def test_a_problem_without_structure_has_no_extra_inputs_or_steps():
    space, X = Problem(two, **CUBE).space(), np.zeros((4, 3), np.float32)
    assert (space.integer, space.kinds) == (None, None)
    plain = jax.make_jaxpr(lambda space, X: jnp.clip(X, space.lower, space.upper))(space, X)
    assert str(jax.make_jaxpr(Space.snap)(space, X)) == str(plain)
    named = Problem(None, variables={"a": Choice(["x", "y"]), "b": Integer(0, 5)}).space()
    assert jax.tree.leaves(named.kinds) == []


@pytest.mark.slow
def test_a_sliver_of_a_front_comes_with_advice():
    def hidden(x):
        return x.reshape(2, 3).sum(axis=1) - 1.5

    problem = Problem(
        lambda x: (x[::3].sum(), x[1::3].sum() - x[::3].sum()),
        [0] * 6,
        [1] * 6,
        equalities=hidden,
        traceable=False,
    )
    with pytest.warns(jaxsas.ResultWarning, match="trapped the search.*linear="):
        result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=6000)
    assert result.status == ("ok",)


@pytest.mark.slow
def test_balances_too_large_for_the_tolerance_come_with_one_that_works():
    def solved(tolerance):
        def balances(x):
            return x.reshape(12, 3).sum(axis=1) - 15_000.5

        problem = Problem(two, [0] * 36, [12_000] * 36, equalities=balances, tolerance=tolerance)
        return jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=100, keep_evaluations=True)

    with pytest.warns(jaxsas.ResultWarning) as caught:
        solved(1e-4)
    assert any("use tolerance=0.01 or dtype='float64'" in str(own.message) for own in caught)
    assert not solved(0.01).evaluated(0).violation.any()


@pytest.mark.slow
def test_refined_points_are_moved_back_inside():
    problem = Problem(two, **CUBE, linear=LinearConstraint([1, 1, 1], 1.5, 1.5))
    refinement = jaxsas.Refinement(optax.adam(0.01), every=2)
    result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=1500, refinement=refinement)
    assert result.gradient_evaluations[0] > 0
    assert_inside(problem, result.X[0])


def on_tenths(fn, **options):
    linear = LinearConstraint([1, 1, 1], 1.5, 1.5)
    return Problem(fn, **CUBE, linear=linear, repair=lambda x: (10 * x).round() / 10, **options)


def assert_feasible_just_where_both_hold(points):
    X = points.X.astype(float)
    np.testing.assert_allclose(10 * X, (10 * X).round(), atol=1e-5)
    missed = np.abs(X.sum(axis=-1) - 1.5)
    assert ((points.violation == 0) == (missed < 0.05)).all()
    np.testing.assert_allclose(points.violation, missed, atol=2e-4)
    assert 0 < (missed < 0.05).mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize("traceable", [True, False])
def test_a_repair_and_the_rows_both_hold_or_the_point_is_infeasible(traceable):
    problem = on_tenths(two, traceable=traceable)
    result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=60, keep_evaluations=True)
    assert_feasible_just_where_both_hold(log := result.evaluated(0))
    X, F = log.X[:20], log.F[:20]
    for initial in () if traceable else (log, log.to_pandas(), (X, F)):
        again = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=20, initial=initial)
        assert ((again.violation == 0) == (np.abs(again.X.sum(axis=2) - 1.5) < 0.05)).all()


def test_a_told_point_that_its_repair_moved_off_the_rows_is_infeasible():
    run = jaxsas.AskTell(on_tenths(None), jaxsas.NSGA2(20), keep_evaluations=True)
    X = run.ask()
    run.tell(np.column_stack([X[:, 0], 1 - X[:, 0]]), X=X)
    assert_feasible_just_where_both_hold(run.result().evaluated(0))


@pytest.mark.slow
def test_rows_that_whole_values_rarely_meet_come_with_advice():
    A = np.random.default_rng(0).integers(1, 30, (2, 14)) * 3
    b = A @ (np.arange(14) % 2)
    problem = Problem(
        two, [0] * 14, [1] * 14, integer=[True] * 14, linear=LinearConstraint(A, b, b)
    )
    with pytest.warns(jaxsas.ResultWarning, match="few points with whole values"):
        result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=40)
    assert_inside(problem, result.X[0])


@pytest.mark.slow
def test_problems_with_other_rows_share_a_batch_on_the_accelerator_path(tmp_path):
    rng = np.random.default_rng(0)
    problems = [
        Problem(two, [0] * 200, [1] * 200, linear=LinearConstraint(A, b, b))
        for A in rng.normal(size=(2, 24, 200))
        for b in [A @ rng.random(200)]
    ]
    options = {"seeds": 2, "evaluations": 200, "kernels": "accelerator", "keep_evaluations": True}
    options["checkpoint"] = tmp_path / "run.npz"
    results = jaxsas.minimize(problems, jaxsas.NSGA2(20), **options)
    for problem, result in zip(problems, results, strict=True):
        assert_inside(problem, result.evaluated(1).X)
    with pytest.raises(ValueError, match="differs in linear"):
        jaxsas.minimize(problems[::-1], jaxsas.NSGA2(20), **options)


def shares_of_the_exact_front(case, result):
    return result.score(case.point, "hypervolume") / case.hypervolume(case.yardstick)


@pytest.mark.slow
@pytest.mark.optimised
def test_dispatch_with_traced_balances():
    case = structure_problems.dispatch()
    result = jaxsas.minimize(case.problem, seeds=2, evaluations=30_000, keep_evaluations=True)
    assert shares_of_the_exact_front(case, result).min() > 0.95
    assert np.abs(result.evaluated(0).equalities).max() <= 1e-4


@pytest.mark.slow
@pytest.mark.optimised
def test_200_amounts_with_a_fixed_sum():
    case = structure_problems.allocation()
    result = jaxsas.minimize(case.problem, seeds=3, evaluations=30_000)
    assert_inside(case.problem, result.X[0])
    shares = shares_of_the_exact_front(case, result)
    assert shares.min() > 0.9
    if shares.min() < 0.95:
        pytest.xfail(f"the aim is 0.95 on every seed, and the default reaches {shares.round(3)}")


def test_the_yardstick_of_the_amounts_is_what_a_linear_program_finds():
    case = structure_problems.allocation()
    values = case.problem.evaluate(np.eye(200))
    best = optimize.linprog(-values.sum(axis=1), A_eq=np.ones((1, 200)), b_eq=[60], bounds=(0, 1))
    assert case.yardstick.sum(axis=1).max() == pytest.approx(-best.fun)
    traced = structure_problems.allocation(traced=True).problem.space().kinds.region
    for found, declared in zip(traced[:6], case.problem.space().kinds.region, strict=False):
        np.testing.assert_allclose(found, declared, rtol=1e-6)
