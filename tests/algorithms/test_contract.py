"""What users may expect of every algorithm. An algorithm joins by being in the catalogue."""

import dataclasses
import re
import traceback

import format_1
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import (
    BUDGET,
    EVERY_ALGORITHM,
    SIZE,
    assert_resumes_format_1,
    assert_same,
    compilations,
    in_python,
    line,
    solve,
    variant,
)

CLOSE = 0.06  # an IGD that only a converged, spread front of 20 reaches
ALWAYS_RUN = (jaxsas.SASPlus, jaxsas.MOEADSAS, jaxsas.MOEADDE)


@dataclasses.dataclass(frozen=True)
class GenerationalAWA(jaxsas.MOEADAWA):
    """The generational form of the MOEA/D family, in the member that uses most of it."""

    generational: bool = True


# Settings that by default follow the budget.
SCHEDULES = {
    jaxsas.MOEADAWA: "adjust_after",
    GenerationalAWA: "adjust_after",
    jaxsas.RVEA: "horizon",
    jaxsas.LMOCSO: "horizon",
}


def grouped(kind, slow=False):
    """So that one worker compiles each algorithm."""
    marks = [pytest.mark.xdist_group(kind.__name__), *[pytest.mark.slow] * slow]
    return pytest.param(kind, marks=marks)


@pytest.fixture(
    params=[grouped(k, k not in ALWAYS_RUN) for k in [*EVERY_ALGORITHM, GenerationalAWA]]
)
def kind(request):
    return request.param


@pytest.fixture(autouse=True)
def strict_dtypes():
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "standard")


def scheduled(kind, evaluations):
    return kind(SIZE, **({SCHEDULES[kind]: evaluations} if kind in SCHEDULES else {}))


@pytest.mark.parametrize("kind", [grouped(k, k not in ALWAYS_RUN) for k in EVERY_ALGORITHM])
@pytest.mark.optimised
def test_converges_in_float32(kind):
    result = solve(variant(), kind)
    assert result.X.shape == result.F.shape == (2, SIZE, 2)
    assert result.X.dtype == result.F.dtype == np.float32
    np.testing.assert_allclose(result.F[0], variant().evaluate(result.X[0]), atol=1e-6)
    assert result.score(line()).max() < CLOSE
    assert (result.status, result.stop_reason) == (("ok",) * 2, ("budget",) * 2)


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_failed_points_lose_and_are_counted(kind, failure):
    result = solve(variant(fails_above=0.8, failure=failure), kind)
    assert result.X[:, :, 0].max() <= np.float32(0.8)
    assert result.score(line(0, 0.8)).max() < CLOSE
    assert result.failed_evaluations.min() > 0
    assert_same(result, solve(variant(fails_above=0.8), kind))


def test_a_problem_that_always_fails_leaves_the_others_alone(kind):
    with pytest.warns(jaxsas.ResultWarning, match="broken: 2 of 2 runs: Every evaluation failed"):
        broken, healthy = solve([variant(fails_above=-1, name="broken"), variant()], kind)
    assert broken.status == ("failed", "failed")
    assert broken.failed_evaluations.tolist() == broken.evaluations.tolist()
    assert np.isfinite(broken.X).all()
    assert np.isnan(broken.F).all()
    assert len(broken.front(0)[0]) == 0
    assert_same(healthy, solve(variant(), kind))


def flat(x):
    return [x[0], 1 - x[0] + x[1], 7]


@pytest.mark.slow
def test_a_constant_objective_and_a_size_that_fits_no_lattice(kind):
    result = solve(
        jaxsas.Problem(flat, [0, 0], [1, 1], traceable=False), kind(100), seeds=1, evaluations=1050
    )
    assert result.F.shape == (1, 100, 3)
    assert 950 < result.evaluations[0] <= 1050
    assert jaxsas.igd(result.F[0, :, :2], line()) < CLOSE
    assert np.median(result.X[0, :, 1]) < 0.2  # 0.5 at the start, whose IGD may already be low


def test_identical_members_spread(kind):
    result = solve(variant(), kind, initial=np.full((SIZE, 2), 0.5), evaluations=3 * BUDGET)
    assert result.score(line()).max() < CLOSE


def test_unequal_scales_are_corrected_or_reported(kind):
    stretched, algorithm = variant(stretch=1024), kind(SIZE)
    if algorithm.traits.sensitive_to_scale:
        with pytest.warns(jaxsas.ResultWarning) as warned:  # it may lose an end too
            solve(stretched, algorithm)
        assert re.search(r"range of f2 is .* times.*normalize=True", str(warned[0].message))
        algorithm = kind(SIZE, normalize=True)
    uneven = jaxsas.igd(solve(stretched, algorithm, seeds=6).F / [[[1, 1024]]], line())
    assert uneven.mean() < 1.2 * solve(variant(), algorithm, seeds=6).score(line()).mean()


def test_constraints_hold_and_nan_violates(kind):
    result = solve(variant(least_a=0.5, unknown_above=0.9), kind)
    assert 0.5 <= result.X[:, :, 0].min() <= result.X[:, :, 0].max() <= np.float32(0.9)
    assert result.score(line(0.5, 0.9)).max() < CLOSE / 2


def test_nothing_feasible_gives_the_least_violating(kind):
    with pytest.warns(jaxsas.ResultWarning, match="Nothing feasible"):
        result = solve(variant(least_a=2), kind)
    assert result.status == ("infeasible",) * 2
    assert len(result.front(0)[0]) == 0
    X, _, violation = result.least_violating(0)
    np.testing.assert_allclose([X[:, 0], violation], 1, atol=0.01)


def test_violations_lead_the_way_where_objectives_are_nan(kind):
    problem = variant(least_a=0.99, fails_below=0.99)
    result = solve(
        problem,
        kind,
        initial=np.linspace(0, 0.5, 2 * SIZE).reshape(SIZE, 2),
        evaluations=3 * BUDGET,
    )
    assert (result.status, result.failed_evaluations.min() >= SIZE) == (("ok",) * 2, True)
    with pytest.warns(jaxsas.ResultWarning, match="Every evaluation failed"):
        start = solve(problem, kind, initial=np.zeros((SIZE, 2)), evaluations=SIZE)
    assert np.isnan(start.F).all()
    np.testing.assert_allclose(start.violation, 0.99)


@pytest.mark.parametrize("penalty", [1e30, 3e38])
def test_a_penalty_is_no_scale(kind, penalty):
    algorithm = kind(SIZE, normalize=True) if kind(SIZE).traits.sensitive_to_scale else kind(SIZE)
    result = solve(variant(fails_above=0.8, failure=penalty, stretch=1024), algorithm)
    assert result.F.max() < 1e4
    assert jaxsas.igd(result.F / [[[1, 1024]]], line(0, 0.8)).max() < CLOSE


@pytest.mark.parametrize(
    "kind",
    [grouped(k, k not in ALWAYS_RUN) for k in EVERY_ALGORITHM if k.__name__ in format_1.NAMES],
)
def test_a_checkpoint_of_format_1_resumes(kind, tmp_path):
    assert_resumes_format_1(kind.__name__, tmp_path)


@pytest.mark.slow
def test_integers_are_whole_and_reach_both_ends(kind):
    seen = set()

    def fn(x):
        seen.add(x[1])
        return np.array([x[0], 1 - x[0]]) + (x[1] - 2) ** 2  # so that no other value is an end

    result = solve(
        jaxsas.Problem(fn, [0, 0], [1, 4], integer=[False, True], traceable=False), kind, seeds=1
    )
    assert seen == {0, 1, 2, 3, 4}
    assert set(result.front(0)[0][:, 1]) == {2}


def test_a_fixed_variable_stays(kind):
    calls = []
    problem = jaxsas.Problem(in_python(calls).fn, [0, 0.3], [1, 0.3], traceable=False)
    assert (solve(problem, kind, evaluations=200).X[:, :, 1] == np.float32(0.3)).all()
    assert {b for _, b in calls} == {0.3}


@pytest.mark.parametrize("with_values", [False, True])
def test_initial_rows_start_and_known_values_are_not_evaluated(kind, with_values):
    calls, X = [], np.array([[0, 0], [0.25, 0.5], [1, 1]])
    initial = (X, in_python().evaluate(X)) if with_values else X
    result = solve(in_python(calls), kind, seeds=1, initial=initial, evaluations=SIZE)
    assert {tuple(x) for x in X} < {tuple(x) for x in result.X[0].tolist()}
    assert len(np.unique(result.X[0], axis=0)) == SIZE
    assert len(calls) == result.evaluations[0] == SIZE - 3 * with_values
    np.testing.assert_allclose(result.F[0], in_python().evaluate(result.X[0]), atol=1e-6)


def test_a_resumed_and_extended_run_is_the_uninterrupted_one(kind, tmp_path):
    algorithm = scheduled(kind, 300)
    path = tmp_path / "run.npz"
    solve(variant(), algorithm, evaluations=16 * SIZE, checkpoint=path)
    stored = path.read_bytes()
    for problem, other in (
        (variant(stretch=2), algorithm),
        (variant(), dataclasses.replace(algorithm, mutation_index=5)),
    ):
        with pytest.raises(jaxsas.CheckpointMismatchError):
            solve(problem, other, checkpoint=path)
    assert path.read_bytes() == stored
    seen = []
    resumed = solve(
        variant(), algorithm, evaluations=41 * SIZE, checkpoint=path, callback=seen.append
    )
    assert len(seen) == 25
    assert_same(resumed, solve(variant(), algorithm, evaluations=41 * SIZE))


def test_a_seed_is_the_same_run_in_any_batch_and_under_any_memory_limit(kind):
    batch = solve(variant(), kind, seeds=(3, 7, 9))
    assert_same(solve(variant(), kind, seeds=[7]), batch, slice(1, 2))
    assert not np.array_equal(batch.X[0], batch.X[1])
    assert_same(solve(variant(), kind, seeds=(3, 7, 9), memory_limit="150kB"), batch)
    with pytest.raises(ValueError, match=r"needs about [\d.]+ MB.*memory_limit.*pop_size"):
        solve(variant(), kind(600), memory_limit="1MB")


def test_the_budget_is_never_exceeded(kind):
    calls = []
    used = solve(in_python(calls), kind, seeds=1, evaluations=119).evaluations[0]
    assert 100 <= used == len(calls) == len(set(calls)) <= 119
    assert solve(variant(), kind, evaluations=119).evaluations.tolist() == [100, 100]
    with pytest.raises(ValueError, match="evaluations must be at least 20"):
        solve(variant(), kind, evaluations=19)


def test_each_run_stops_for_its_own_reason_and_stays_frozen(kind):
    algorithm = scheduled(kind, 1e6)
    rules = [
        jaxsas.Target(0.1, reference=line(), every=1),
        jaxsas.Stagnation(25, 0.01),
        jaxsas.TimeLimit(600),
    ]
    near, far = solve(
        [variant(), variant(offset=1)], algorithm, seeds=4, stop=rules, evaluations=50 * BUDGET
    )
    assert (near.stop_reason, far.stop_reason) == (("target",) * 4, ("stagnation",) * 4)
    assert near.score(line()).max() <= 0.1
    assert near.generations.max() < far.generations.min()
    assert_same(
        solve(variant(), algorithm, seeds=[2], evaluations=near.evaluations[2]), near, slice(2, 3)
    )
    timed = solve(variant(), algorithm, stop=jaxsas.TimeLimit(0), evaluations=10**9)
    assert timed.stop_reason == ("time_limit",) * 2


def test_callbacks_come_during_the_run_and_change_nothing(kind):
    seen = []
    result = solve(variant(), kind, evaluations=51 * SIZE, callback=seen.append, callback_every=10)
    assert [r.generations.tolist() for r in seen] == [[g, g] for g in (10, 20, 30, 40, 50)]
    assert seen[0].stop_reason == ("unfinished",) * 2
    assert_same(result, solve(variant(), kind, evaluations=51 * SIZE))


def test_an_exception_keeps_its_traceback_and_the_work(kind, tmp_path):
    options = dict(seeds=1, evaluations=400)
    with pytest.raises(ZeroDivisionError) as caught:
        solve(in_python(fail_at=300), kind, checkpoint=tmp_path / "run.npz", **options)
    assert traceback.extract_tb(caught.tb)[-1].name == "simulate"
    assert 280 <= caught.value.partial_result.evaluations[0] < 300
    assert_same(jaxsas.load(tmp_path / "run.npz"), caught.value.partial_result)
    assert_same(
        solve(in_python(), kind, checkpoint=tmp_path / "run.npz", **options),
        solve(in_python(), kind, **options),
    )


def test_ask_and_tell_by_hand_match_minimize(kind):
    run = jaxsas.AskTell(jaxsas.Problem(None, [0, 0], [1, 1]), kind(SIZE), seed=4, evaluations=200)
    while not run.done:
        F = in_python().evaluate(run.ask())
        with pytest.raises(ValueError, match=rf"F must have shape \({len(F)}, "):
            run.tell(F[1:])
        run.tell(F)
        with pytest.raises(ValueError, match="tell needs an ask"):
            run.tell(F)
    assert_same(run.result(), solve(in_python(), kind, seeds=[4], evaluations=200))


@pytest.mark.slow
def test_a_large_offset_needs_float64(kind):
    with pytest.warns(jaxsas.ResultWarning, match="collapsed in float32"):
        solve(variant(offset=1e8), kind)
    result = solve(variant(offset=1e8), kind(10), dtype="float64")
    assert (result.F.dtype, result.F.shape) == (np.float64, (2, 10, 2))
    assert result.score(line() + 1e8).max() < 2 * CLOSE
    assert not jax.config.jax_enable_x64


def test_other_seeds_budgets_and_rates_compile_nothing(kind):
    solve(variant(), kind)
    with compilations() as seen:
        solve(
            variant(),
            kind(SIZE, mutation_rate=0.3, mutation_index=7),
            seeds=[5, 6, 8],
            evaluations=700,
        )
        assert not seen
        jax.jit(lambda x: x + 1)(1)
        assert seen


def test_maximising_changes_only_the_sign(kind):
    plain, flipped = (
        solve(variant(), kind),
        solve(variant(stretch=-1, maximize=[False, True]), kind),
    )
    np.testing.assert_array_equal(flipped.X, plain.X)
    np.testing.assert_array_equal(flipped.front(0)[1], plain.front(0)[1] * [1, -1])
    assert (
        flipped.score([2, -2], "hypervolume").tolist()
        == plain.score([2, 2], "hypervolume").tolist()
    )
    assert (
        flipped.score(line() * [1, -1], "igd_plus").tolist()
        == plain.score(line(), "igd_plus").tolist()
    )


@pytest.mark.slow
def test_pure_functions_work_under_a_users_jit_and_vmap(kind):
    problem, algorithm = variant(), kind(SIZE)
    setup = algorithm.setup(problem, kernels="accelerator")

    def evaluate(X):
        return jaxsas.Population.from_values(X, jnp.stack([X[:, 0], 1 - X[:, 0] + X[:, 1]], axis=1))

    def run(algorithm, key):
        def step(state, key):
            return algorithm.tell(
                setup, state, evaluate(algorithm.ask(setup, state, key)), key
            ), None

        state = algorithm.init(setup, evaluate(jax.random.uniform(key, (SIZE, 2))))
        state = jax.lax.scan(step, state, jax.random.split(key, 100 * algorithm.steps))[0]
        return algorithm.population(setup, state).F

    F = jax.jit(jax.vmap(run, (None, 0)))(algorithm, jax.random.split(jax.random.key(0), 2))
    assert jaxsas.igd(F, line()).max() < CLOSE
