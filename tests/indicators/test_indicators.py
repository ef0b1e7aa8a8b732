"""Estimated hypervolume, and the indicators under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxsas
from experiments.quality.indicators import fronts, inclusion_exclusion

SAMPLES = 2**16


@pytest.mark.parametrize(
    ("n_obj", "size"), [(5, 200), (10, 20), pytest.param(40, 10, marks=pytest.mark.slow)]
)
def test_the_estimate_is_within_a_percent_on_fronts_of_any_shape(n_obj, size):
    point = np.full(n_obj, 1.1)
    for name, F in fronts(size, n_obj).items():
        exact = moocore.hypervolume(F, ref=point) if n_obj < 40 else inclusion_exclusion(F, point)
        assert jaxsas.hypervolume(F, point, samples=SAMPLES) / exact == pytest.approx(1, 0.01), name


def test_the_estimate_follows_units_and_signs_and_ignores_what_lies_outside():
    F, point = fronts(20, 10)["concave"], np.full(10, 1.1)
    plain = jaxsas.hypervolume(F, point, samples=SAMPLES)
    units = np.array([1e60, -1e-50, -3, 1, 1, 1, 1, 1, 1, 1e9])
    outside = np.vstack([F, np.r_[1.2, np.full(9, -50.0)], point])
    other = jaxsas.hypervolume(
        (outside + 7) * units, (point + 7) * units, maximize=units < 0, samples=SAMPLES
    )
    assert other == pytest.approx(plain * 3e19, 1e-5)
    assert jaxsas.hypervolume(outside[-2:], point, samples=SAMPLES) == 0
    assert jaxsas.hypervolume(F[:1], point, samples=SAMPLES) == pytest.approx((1.1 - F[0]).prod())


def test_a_large_set_gets_an_estimate_that_says_so():
    F, point = fronts(275, 10)["concave"], np.full(10, 1.1)
    with pytest.warns(UserWarning, match="estimate from 65,536 samples"):
        estimate = jaxsas.hypervolume(F, point)
    assert estimate == jaxsas.hypervolume(F, point, samples=SAMPLES)
    left = np.random.default_rng(0).random((100_000, 10)) * 1.1  # plain Monte Carlo, to 0.4%
    for f in F:
        left = left[(left < f).any(axis=1)]
    assert estimate == pytest.approx((1 - len(left) / 100_000) * 1.1**10, 0.01)
    assert jaxsas.hypervolume(F[:15], point) == moocore.hypervolume(F[:15], ref=point)


@pytest.mark.parametrize("n_obj", [2, 5])
def test_traced_indicators_equal_the_hosts_and_leave_out_rows_that_are_not_finite(n_obj):
    rng, up = np.random.default_rng(0), np.arange(n_obj) == 1
    F, reference = rng.random((2, 3, 31, n_obj)), rng.random((40, n_obj))
    point, samples = np.where(up, 0.1, 0.9), None if n_obj == 2 else 5000

    def scores(F, reference, point):
        return (
            jaxsas.igd(F, reference),
            jaxsas.igd_plus(F, reference, maximize=up),
            jaxsas.hypervolume(F, point, maximize=up, samples=samples),
        )

    holed = F.copy()
    holed[:, :, :3, 0], holed[1, 2] = [np.nan, -np.inf, np.inf], np.nan
    traced = np.array(jax.jit(jax.vmap(scores, (0, None, None)))(holed, reference, point))
    expected = np.array(scores(F[:, :, 3:], reference, point))
    expected[:, 1, 2] = np.inf, np.inf, 0
    np.testing.assert_allclose(traced, expected, rtol=2e-5)


def test_an_estimate_of_known_points_works_inside_jit_and_a_traced_one_warns():
    F, point = fronts(20, 10)["linear"], np.full(10, 1.1)
    inside = jax.jit(lambda x: x * jaxsas.hypervolume(F, point, samples=SAMPLES))(1.0)
    assert inside == pytest.approx(jaxsas.hypervolume(F, point, samples=SAMPLES))
    with pytest.warns(UserWarning, match="exact one cannot be traced"):
        jax.eval_shape(lambda f: jaxsas.hypervolume(f, point), F)


@pytest.mark.slow
def test_gradients_match_finite_differences_of_the_exact_values():
    F, point = fronts(4, 3)["inverted"], np.full(3, 1.1)
    reference, step = np.vstack([F[0] + 0.1, fronts(9, 3)["linear"]]), np.eye(12).reshape(12, 4, 3)
    for exact, traced in [
        (lambda f: jaxsas.igd_plus(f, reference),) * 2,
        (
            lambda f: jaxsas.hypervolume(f, point),
            lambda f: jaxsas.hypervolume(f, point, samples=SAMPLES),
        ),
    ]:
        slopes = (exact(F + 1e-6 * step) - exact(F - 1e-6 * step)) / 2e-6
        np.testing.assert_allclose(jax.jit(jax.grad(traced))(F).ravel(), slopes, atol=2e-3)


def test_traced_indicators_store_no_matrix_of_pairs():
    def scores(F, reference):
        volume = jaxsas.hypervolume(F, np.ones(3), samples=10**6)
        return jaxsas.igd(F, reference), jaxsas.igd_plus(F, reference), volume

    shapes = (jax.ShapeDtypeStruct(s, jnp.float32) for s in [(100, 10_000, 3), (10_000, 3)])
    compiled = jax.jit(jax.vmap(scores, (0, None))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6  # all pairs would take 40 GB


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda F: jaxsas.hypervolume(F, [1, 1], samples=0), "samples must be at least 1"),
        (lambda F: jaxsas.hypervolume(F, [1, 1], samples=1e9), "samples must be at most"),
        (lambda F: jaxsas.hypervolume(F, [1, 1], samples=True), "samples must be a whole number"),
        (lambda F: jaxsas.hypervolume(F, F), "one value per objective"),
        (lambda F: jaxsas.igd(F, np.eye(3)), r"F must have shape \(points, 3\)"),
        (lambda F: jaxsas.igd_plus(F, F[0]), "reference must have shape"),
        (lambda F: jaxsas.igd_plus(F, F, maximize=[True]), "maximize must have one entry"),
    ],
)
def test_bad_input_is_refused_on_the_host_and_when_traced(call, message):
    for function in (call, jax.jit(call)):
        with pytest.raises((ValueError, TypeError), match=message):
            function(np.eye(2))


@pytest.mark.parametrize("side", [1e4, 1e-5])
def test_a_traced_volume_beyond_float32_is_refused_with_remedies_that_work(side):
    def volumes(F, side):
        return jaxsas.hypervolume(F, np.full(10, side), samples=64)

    F = np.zeros((2, 1, 10)) + np.array([0, side / 100])[:, None, None]
    with pytest.raises((ValueError, RuntimeError), match="divide each objective.*enable_x64"):
        np.asarray(jax.jit(volumes, static_argnums=1)(F, side))
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(volumes, static_argnums=1)(F, side))
    np.testing.assert_allclose(found, np.array([side, 0.99 * side]) ** 10, rtol=1e-5)


def test_an_outlier_sets_no_unit_and_the_host_has_limits_too():
    F, reference = np.array([[1e-30, 0], [1e35, 1e35]]), np.array([[4e-30, 4e-30]])
    assert jax.jit(jaxsas.igd)(F, reference) / 5e-30 == pytest.approx(1)
    assert np.isfinite(jax.jit(jax.grad(jaxsas.igd))(F, reference)).all()
    assert jax.jit(jaxsas.igd_plus)(np.array([[-1e30, 3]]), np.zeros((1, 2))) == pytest.approx(3)
    for unit in (1e200, 1e-200):
        assert jaxsas.igd([[3 * unit, 4 * unit]], [[0, 0]]) / unit == pytest.approx(5)
        assert jaxsas.igd_plus([[3 * unit, -unit]], [[0, 0]]) / unit == pytest.approx(3)
        with pytest.raises(ValueError, match="too large or too small for float64"):
            jaxsas.hypervolume([[0, 0]], [unit, unit])
